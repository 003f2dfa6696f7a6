"""Learning the noise and the misfit from the standards' residuals."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.lowrank import complete
from jaxchem_kernels.algebra.spectral import singular_values, svd
from jaxchem_kernels.batching import either, map_samples
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, lengths, matmul, ratio, root

from ..core import thresholds
from ..core.method import Context
from ..separation.residual import Noise, sound_residuals, structure
from ..separation.rivals.hidden import one_more_term, smooth_part, white_floor


def learn_noise(
    X: Array,
    residuals: Array,
    fitted: Array | int,
    context: Context,
    per_sample: Array | int,
) -> Noise:
    """From the standards `X` and their `residuals`, NaN where not measured or not used.

    The model spent `fitted` standards' worth of freedom, and `per_sample` scores on each.
    """
    blanks = context.blanks
    standards = jnp.sum(jnp.any(~jnp.isnan(residuals.reshape(len(X), -1)), axis=1))
    spare = (standards - fitted).astype(X.dtype)
    residuals = either(spare >= thresholds.LEAST_SPARE, sound_residuals(residuals, X), residuals)
    # A standard helped to fit the model, so its residual is smaller than a new sample's.
    residuals = residuals * jnp.sqrt(ratio(standards.astype(X.dtype), spare))
    if blanks is not None:
        scatter = blanks - jnp.nanmean(blanks, axis=0, keepdims=True)
        scatter *= (len(blanks) / (len(blanks) - 1)) ** 0.5
        residuals = jnp.concatenate([jnp.where(spare > 0, residuals, jnp.nan), scatter])
    elif not isinstance(fitted, int) or fitted > 0:
        needed = jnp.where(spare > 0, 0, X)  # gaps would take seconds to fill
        residuals = jnp.where(spare > 0, residuals, _beyond_structure(needed))
    flat = residuals.reshape(len(residuals), -1)
    freedom = jnp.maximum(jnp.sum(~jnp.isnan(flat), axis=1) - per_sample, 0).astype(X.dtype)
    deviation = root(ratio(jnp.sum(jnp.nan_to_num(flat) ** 2, axis=1), freedom))
    size = jnp.max(lengths(jnp.nan_to_num(constant(X))))  # which is only a unit
    rounding = thresholds.ROUNDING * epsilon(X) * size
    # A new sample also meets the errors in the calibrated signals.
    inflation = jnp.sqrt(1 + jnp.minimum(fitted / standards.astype(X.dtype), 1))
    misfit = rounding
    largest_term = jnp.asarray(sum(size**0.5 for size in X.shape[1:]) ** 2, X.dtype)
    residuals = jnp.nan_to_num(residuals)
    if X.ndim > 2 and (context._coloured or context._treated_noise is not None):
        largest_term = jnp.maximum(
            largest_term, _coloured_floor(*constant((residuals, deviation, context._treated_noise)))
        )
    largest_term *= thresholds.NOISE_FLOOR_MARGIN
    carried, smooth = jnp.zeros_like(size), None
    if X.ndim > 2:
        excess = map_samples(
            lambda residual, one: structure(residual, largest_term * one**2), residuals, deviation
        )
        misfit = jnp.maximum(inflation * jnp.max(excess), rounding)
        unreplicated = (standards <= jnp.maximum(fitted, per_sample)) & (misfit > rounding)
        misfit = jnp.where(
            unreplicated, jnp.maximum(misfit, thresholds.UNREPLICATED * size), misfit
        )
        carried = jnp.where(unreplicated, 0, misfit - rounding)
        smooth = _smooth_floor(residuals, deviation)
    typical = jnp.sort(jnp.where(freedom > 0, deviation, jnp.inf))[jnp.sum(freedom > 0) // 2]
    typical = jnp.where(jnp.isinf(typical), 0, typical)
    leverage = jnp.minimum(per_sample / standards.astype(X.dtype), 1)
    least = rounding / flat.shape[1] ** 0.5
    worst = inflation * jnp.max(deviation)
    typical, worst = jnp.maximum(typical, least), jnp.maximum(worst, least)
    return Noise(
        typical=typical,
        worst=worst,
        misfit=misfit,
        size=size,
        largest_term=largest_term,
        leverage=leverage,
        measured=typical * jnp.any(freedom > 0),
        carried=carried,
        smooth=smooth,
        height=_height(*constant((X, worst))),
    )


def _smooth_floor(residuals: Array, deviation: Array) -> Array:
    parts = jax.vmap(smooth_part)(jax.vmap(ratio)(residuals, deviation))
    nothing = jnp.zeros((1, parts[0].size), parts.dtype)
    terms = lengths(jax.vmap(one_more_term, (0, None))(parts, nothing)) ** 2
    white = white_floor(residuals.shape[1:])
    return jnp.maximum(thresholds.FAINT * ratio(jnp.sum(terms), jnp.sum(jnp.sign(terms))), white)


def _height(X: Array, deviation: Array) -> Array:
    highest = jnp.nanmax(X)
    dips = -jnp.nanmin(X) > thresholds.CRITICAL_Z * deviation + thresholds.MEASURED_MISFIT * highest
    return jnp.where(dips, jnp.inf, highest)


def _coloured_floor(residuals: Array, deviation: Array, noise: Array | None) -> Array:
    """The most that one term takes from correlated noise, as after a derivative, in variances."""
    if noise is None:
        # Turning each row by its own amount keeps the noise, and breaks up any structure.
        turns = jnp.arange(residuals.shape[1]) ** 2 * 7
        noise = jax.vmap(jax.vmap(jnp.roll), (0, None))(residuals, turns)
    else:
        deviation = jnp.sqrt(jnp.nanmean(noise.reshape(len(noise), -1) ** 2, axis=1))
    if noise.ndim == 3:
        largest = jax.vmap(singular_values)(jnp.nan_to_num(noise))[:, 0]
    else:
        largest = map_samples(lambda one: structure(one, 0 * deviation[0]), jnp.nan_to_num(noise))
    return jnp.max(ratio(largest, deviation) ** 2)


def _beyond_structure(X: Array) -> Array:
    """A stand-in for residuals, where the model uses up all the standards.

    For spectra it is second differences. For arrays it is what follows the largest gap in each
    standard's singular values.
    """
    if X.ndim == 2:
        rough = jnp.diff(X, 2) / 6**0.5 if X.shape[1] > 2 else X[:, :0]
        return jnp.pad(rough, ((0, 0), (0, X.shape[1] - rough.shape[1])), constant_values=jnp.nan)
    filled = map_samples(complete, X.reshape(*X.shape[:2], -1))
    left, values, right = jax.vmap(svd)(filled)
    leading = values[:, : values.shape[1] // 2 + 1] + epsilon(X) * values[:, :1]
    rank = jnp.argmax(ratio(leading[:, :-1], leading[:, 1:]), axis=1, keepdims=True) + 1
    tail = jnp.where(jnp.arange(values.shape[1])[None] < rank, 0, values)
    return jnp.where(jnp.isnan(X), X, matmul(left * tail[:, None], right).reshape(X.shape))


def looks_nonnegative(X: Array, components: int) -> Array:
    """Whether negative cells are noise: no more than that many components leave unexplained."""
    flat = jnp.nan_to_num(constant(X)).reshape(len(X), -1)
    values = singular_values(flat)
    # With no standard to spare nothing is left over, and a thousandth of the signal stands in.
    unexplained = (
        jnp.sum(values[components:] ** 2) if components < len(values) else 1e-3 * values[0] ** 2
    )
    return jnp.sum(jnp.minimum(flat, 0) ** 2) <= unexplained
