"""What a calibration knows of its signals, in the form that every method hands to `separate`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.lowrank import column_space
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import anywhere
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, length, lengths, matmul, ratio
from jaxchem_kernels.solvers.follow import influence
from jaxtyping import Float

from ..core import thresholds
from .residual import Noise
from .rivals.hidden import one_more_term

_ROUNDINGS = 16  # of the first singular value; a profile with a smaller one is only rounding


class CalibratedSignals(NamedTuple):
    """What a calibration knows of signals. A sample is `origin + scores · signals + ...`."""

    signals: Float[Array, "k *cells"]  # unused rows are zero, as are cells that nothing is known of
    origin: Float[Array, "*cells"]  # NaN in cells that no standard measured
    spans: tuple[Array, ...]  # for each mode, the leading profiles of the signals
    frames: tuple[Array, ...] | None  # all of them, where the signals are multilinear
    noise: Noise
    readout: Float[Array, "analytes k"]  # from the scores to each result, as a share of its range
    alone: Float[Array, "analytes"]  # how far a unit of noise moves that share, with no others
    direct: Array | None  # (analytes, cells): what the residual adds to that share, if anything
    # How far one more interferent would move each share in a standard; zero if that is not known.
    usual_moves: Float[Array, "analytes"] | None

    def estimators(self) -> Float[Array, "analytes *cells"]:
        """The gradient of each share in a complete standard."""
        measured = jnp.where(jnp.isnan(self.origin)[None], 0, self.signals)
        return influence(measured, None, None, self.readout, self.direct)


def calibrated_signals(
    signals: Float[Array, "k *cells"],
    origin: Float[Array, "*cells"],
    noise: Noise,
    readout: Float[Array, "analytes k"],
    residuals: Float[Array, "standards *cells"] | None,
    terms: int | None = None,
) -> CalibratedSignals:
    """`terms` is how many multilinear terms make up all the signals, if that is known."""
    signals = jnp.nan_to_num(signals)

    def profiles(mode: int) -> Array:
        vectors, values = column_space(unfold(constant(signals), mode), terms)
        real = values > _ROUNDINGS * epsilon(values) * values[0]
        return (vectors * real[None])[:, : terms or 2 * len(signals)]

    frames = tuple(profiles(mode) for mode in range(1, signals.ndim) if signals.ndim > 2)
    spans = tuple(frame[:, : len(frame) // 2] for frame in frames)  # leaves room for interferents
    sizes = lengths(jnp.where(jnp.isnan(origin)[None], 0, signals))
    alone = length(ratio(readout, sizes[None]), axis=1)
    return CalibratedSignals(
        signals=signals,
        origin=origin,
        spans=spans,
        frames=frames if terms else None,
        noise=noise,
        readout=readout,
        alone=alone,
        direct=None,
        usual_moves=_usual_moves(*constant((signals, readout, residuals, noise))),
    )


def with_frames(stack: CalibratedSignals) -> CalibratedSignals:
    """Calibrations along a first axis, with `frames` if their signals have few enough profiles.

    Samples then get a smaller core, which is several times faster for cubes. The numbers of
    profiles set shapes, so they must be known, and are made even to compile fewer programs.
    """
    signals, frames = np.asarray(constant(stack.signals)), []
    if not np.isfinite(signals).all():
        return stack
    for axis in range(2, signals.ndim):
        wide = np.moveaxis(signals, axis, 1).reshape(len(signals), signals.shape[axis], -1)
        vectors, values, _ = np.linalg.svd(wide, full_matrices=False)
        real = values > _ROUNDINGS * np.finfo(values.dtype).eps * values[:, :1]
        count = max(np.max(np.sum(real, axis=1)), 1)
        if count > 2 * signals.shape[1]:
            return stack
        frames.append((vectors * real[:, None])[..., : count + count % 2])
    spans = tuple(frame[..., : frame.shape[1] // 2] for frame in frames)
    return stack._replace(spans=jax.device_put(spans), frames=jax.device_put(tuple(frames)))


def _usual_moves(
    signals: Array, readout: Array, residuals: Array | None, noise: Noise
) -> Float[Array, "analytes"] | None:
    """The root mean square over the standards, whose `residuals` are NaN where not known."""
    if residuals is None or signals.ndim < 3:
        return None
    standards = jnp.sum(jnp.any(~jnp.isnan(residuals.reshape(len(residuals), -1)), axis=1))
    spare = (standards - jnp.sum(lengths(signals) > 0)).astype(signals.dtype)
    shown = (spare >= thresholds.LEAST_SPARE) & (noise.misfit > noise.typical)

    def usual() -> Array:
        basis, to_scores = orthonormal(signals.reshape(len(signals), -1))
        terms = jax.vmap(one_more_term, (0, None))(jnp.nan_to_num(residuals), basis)
        moves = matmul(matmul(terms.reshape(len(terms), -1), basis.T), matmul(to_scores, readout.T))
        return shown * length(moves, axis=0) / jnp.sqrt(jnp.maximum(spare, 1))

    return lax.cond(anywhere(shown), usual, lambda: 0 * readout[:, 0])


def zero_where_measured(signals: Array, X: Array) -> Array:
    """The origin of an additive model: NaN in cells that its `signals`, or all standards, lack."""
    unknown = jnp.any(jnp.isnan(signals), axis=0) | jnp.all(jnp.isnan(X), axis=0)
    return jnp.where(unknown, jnp.nan, jnp.zeros_like(X[0]))
