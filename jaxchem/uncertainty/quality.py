"""Whether the standards bear out their references."""

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.products import einsum, ratio, root, unit

from ..core import batch_lines, thresholds


def calibration_error(predicted: Array, Y: Array, parameters: Array | int) -> Array:
    """RMSEC, (analytes,), over the known references; zero where no freedom is left."""
    referenced = ~jnp.isnan(Y) & ~jnp.isnan(predicted)
    freedom = jnp.maximum(jnp.sum(referenced, axis=0) - parameters, 0).astype(Y.dtype)
    return root(ratio(jnp.sum(jnp.where(referenced, predicted - Y, 0) ** 2, axis=0), freedom))


def is_tolerable(error: Array, Y: Array) -> Array:
    return jnp.all(error <= thresholds.CALIBRATION_ERROR * jnp.nanmax(jnp.abs(Y), axis=0))


def follows(error: Array, Y: Array) -> Array:
    """For a calibration with an intercept, which must also beat the mean concentration."""
    return is_tolerable(error, Y) & jnp.all(
        error <= thresholds.BEATS_THE_MEAN * jnp.nanstd(Y, axis=0)
    )


def follows_through_zero(predicted: Array, Y: Array, error: Array) -> Array:
    """For one without, which the standards must not contradict by an intercept of their own."""
    offset = batch_lines.fit_lines(predicted, Y, jnp.ones((len(Y), 1), bool))[1][0]
    spans = jnp.nanmax(Y, axis=0) - jnp.nanmin(Y, axis=0) >= jnp.nanmax(jnp.abs(Y), axis=0) / 2
    offset = jnp.where(spans & ~jnp.isnan(offset), jnp.abs(offset), 0)
    return is_tolerable(jnp.maximum(error, offset), Y)


def cosines(scores: Array, Y: Array) -> Array:
    """(analytes, components) for `scores` (components, samples), over the known references."""
    scores = jnp.where(jnp.isnan(Y).T[:, None], 0, scores[None])
    return einsum("an,akn->ak", unit(jnp.nan_to_num(Y).T, axis=1), unit(scores, axis=2))


def line_through_zero(scores: Array, Y: Array) -> tuple[Array, Array, Array]:
    """The slope of each analyte's `scores` (analytes, samples), its RMSEC and whether it holds."""
    references = jnp.nan_to_num(Y)
    slope = jnp.sum(references * jnp.where(jnp.isnan(Y), 0, scores.T), axis=0) / jnp.sum(
        references**2, axis=0
    )
    predicted = scores.T / slope[None]
    rmsec = calibration_error(predicted, Y, 1)
    return slope, rmsec, follows_through_zero(predicted, Y, rmsec)
