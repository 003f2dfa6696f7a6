"""How many species of each analyte the standards show.

An analyte's signal at unit concentration is S = Σ_i β_i X_i, with β a row of Y⁺. It has one
singular term for each species. It also holds ‖β‖ times whatever differs from run to run, such as
noise, shifts and drift, and the residuals X − Y S show how much of each term that can make.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.spectral import singular_values, svd
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import einsum, length, matmul, median, ratio, root
from jaxchem_kernels.signals.warp import centre_and_width
from jaxchem_kernels.student import widening
from jaxtyping import Float, Int

from ..core import thresholds
from ..separation.linear import least_squares
from ..separation.moving.baselines import polynomials

_MOST = 5  # species of one analyte


def unit_signals(X: Array, Y: Array, missing: bool | None) -> Float[Array, "analytes *cells"]:
    """Y⁺X over the measured cells."""
    cells = X.reshape(len(X), -1)
    signals = least_squares(Y.T, cells.T, missing)[0].T
    # A cell says nothing of an analyte unless a standard that holds it was measured there.
    measured = matmul((Y != 0).T.astype(X.dtype), (~jnp.isnan(cells)).astype(X.dtype)) > 0
    return jnp.where(measured, signals, jnp.nan).reshape(-1, *X.shape[1:])


@compiled("missing", brief=True)
def species_shown(X: Array, Y: Array, missing: bool | None) -> Int[Array, "analytes"]:
    analytes = Y.shape[1]
    if len(Y) > analytes + 1:  # a background that all the standards share is no species
        Y = jnp.pad(Y, ((0, 0), (0, 1)), constant_values=1)
    signals, (design, to_design) = unit_signals(X, Y, missing), orthonormal(Y.T)
    residuals = jnp.nan_to_num(X - tucker.along(jnp.nan_to_num(signals), Y, 0))
    unfitted = 1 - jnp.sum(design**2, axis=0)
    spare, scales = jnp.sum(unfitted), ratio(1, root(unfitted * (unfitted > thresholds.UNCHECKED)))
    margins = thresholds.MISFIT_MARGIN * widening(spare) * length(to_design, axis=0)
    # A term that replicates bear out may be smaller than one that may be a single run's misfit.
    replicated = (spare > thresholds.LEAST_SPARE - 0.5).astype(X.dtype)
    least = thresholds.LEAST_COMPOUND / (1 + 2 * replicated)

    def count(signal: Array, margin: Array) -> Array:
        if missing is not False:
            signal = lowrank.complete(unfold(signal, 0)).reshape(signal.shape)
        size, signal, ranks = length(signal), _without_baselines(signal), []
        for mode in range(1 if signal.ndim == 2 else signal.ndim):
            left, values, right = svd(matrix := unfold(signal, mode))
            runs = jax.vmap(unfold, (0, None))(residuals, mode)
            along = einsum("ps,npq,sq->ns", left[:, :_MOST], runs, right[:_MOST])
            usual = jnp.max(jnp.abs(along) * scales[:, None], axis=0)
            # Noise that is not white has a largest term of its own in each run.
            largest = jax.vmap(singular_values)(runs)[:, 0] * scales
            usual = jnp.maximum(
                usual,
                jnp.nan_to_num(median(jnp.where(scales > 0, largest, jnp.nan), skip_nan=True)),
            )
            clear = values[:_MOST] > jnp.maximum(margin * usual, least * size)
            further = jnp.sum(jnp.cumprod(clear[1:], dtype=jnp.int32), dtype=jnp.int32)
            ranks.append(jnp.minimum(1 + further, lowrank.signal_rank(values, matrix.shape, 0)))
        return jnp.minimum(jnp.max(jnp.stack(ranks)), sorted(signal.shape)[-2])

    return lax.map(lambda each: count(*each), (signals[:analytes], margins[:analytes]))


def _without_baselines(signal: Array) -> Array:
    """Along each mode in which a peak is narrow enough to be told from one."""
    for mode, points in enumerate(signal.shape):
        energy, basis = (
            jnp.sum(unfold(signal, mode) ** 2, axis=1),
            polynomials((points,), signal.dtype),
        )
        narrow = centre_and_width(energy[None])[1][0] < thresholds.NARROW * points
        signal -= narrow * tucker.along(tucker.along(signal, basis, mode), basis.T, mode)
    return signal
