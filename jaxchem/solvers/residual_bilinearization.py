"""RBL and RTL on given signals, with no calibration."""

import math

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.spectral import singular_values
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, length, lengths, median, outside
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..calibration.samples import with_interferents
from ..core import thresholds, validation
from ..core.frozen import Frozen
from ..core.meshes import placed
from ..core.method import Context
from ..core.status import Status, first_of
from ..core.validation import Counts
from ..separation.calibrated import calibrated_signals
from ..separation.gaps import first_filling
from ..separation.residual import Noise
from ..separation.separate import separate


class RBLFit(Frozen):
    """The result of `rbl`."""

    amounts: Array  #: (analytes,)
    interferents: Array  #: their summed signal, shaped like the sample
    status: Array


@placed
def rbl(signals: ArrayLike, sample: ArrayLike, *, interferents: Counts = 1) -> RBLFit:
    """Minimise ‖sample − Σ amounts · signals − L‖ over the amounts and an L of low rank.

    This is residual bilinearization, or for a cube, where L is a
    Tucker model, residual trilinearization. It is the solver of `predict`, which knows the noise
    from the standards. Here the sample must show it, so most of its singular values must be noise.

    Args:
        signals: (analytes, J, K) or (analytes, J, K, L), each at unit amount.
        sample: (J, K) or (J, K, L), with NaN in missing cells.
        interferents: their number, or a Tucker rank for each mode.
    """
    signals = validation.real_array(signals, "signals", missing=False)
    sample, missing = validation.inspected(sample, "sample")
    if sample.ndim < 2 or signals.shape[1:] != sample.shape or 1 in sample.shape:
        raise ValueError(
            "sample must be a matrix or a cube, and signals one such for each analyte, but their "
            f"shapes are {sample.shape} and {signals.shape}"
        )
    ranks = validation.counts(interferents, "interferents", 0)
    return _rbl(
        signals, sample, with_interferents(Context(missing=missing), sample[None], ranks, 0)
    )


@compiled()
def _rbl(
    signals: Float[Array, "analytes *cells"], sample: Float[Array, "*cells"], context: Context
) -> RBLFit:
    signals, origin = signals.astype(sample.dtype), jnp.zeros_like(sample)
    noise = _noise_in(*constant((signals, sample)), context)
    # An amount's range is that at which its signal would make up the whole sample.
    readout = jnp.diag(constant(lengths(signals)) / noise.size)
    calibrated = calibrated_signals(signals, origin, noise, readout, None)
    # Nothing is known of the signals' ranks, so the frames leave no room to compress a mode.
    spans = tuple(jnp.pad(span, ((0, 0), (0, len(span)))) for span in calibrated.spans)
    separation = separate(calibrated._replace(spans=spans), sample[None], context)
    summed = origin
    if (model := separation.model) is not None:
        summed = tucker.compose(model.core[0], [basis[0] for basis in model.bases])
    independent = jnp.all(
        jnp.any(orthonormal(constant(signals).reshape(len(signals), -1))[1] != 0, axis=1)
    )
    status = first_of(
        (~jnp.isfinite(noise.size + jnp.sum(separation.scores)), Status.NOT_FINITE),
        (~independent, Status.AMBIGUOUS),
        separation.status[0],
    )
    return RBLFit(amounts=separation.scores[0], interferents=summed, status=status)


def _noise_in(
    signals: Float[Array, "analytes *cells"], sample: Float[Array, "*cells"], context: Context
) -> Noise:
    """The median singular value of white noise is near its deviation times √(the longer side)."""
    if context.missing is not False:
        sample = first_filling(signals, (), jnp.zeros_like(sample), sample)[0]
    rest = outside(sample.ravel(), orthonormal(signals.reshape(len(signals), -1))[0])
    matrix = unfold(
        rest.reshape(sample.shape), max(range(sample.ndim), key=sample.shape.__getitem__)
    )
    size = jnp.where((size := length(sample)) == 0, 1, size)
    rounding = thresholds.ROUNDING * epsilon(size) * size
    shorter, longer = sorted(matrix.shape)
    deviation = median(singular_values(matrix)) / math.sqrt(longer - shorter / 3)
    deviation = jnp.maximum(deviation, rounding / math.sqrt(sample.size))
    largest_term = thresholds.NOISE_FLOOR_MARGIN * sum(map(math.sqrt, sample.shape)) ** 2
    return Noise(
        typical=deviation,
        worst=deviation,
        misfit=rounding,
        size=size,
        largest_term=jnp.full_like(size, largest_term),
        leverage=0 * size,
        measured=deviation,
        carried=None,
        smooth=None,
        height=None,
    )
