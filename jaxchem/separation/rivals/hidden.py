"""Two things that a good fit can hide: an interferent too faint to count, and one below zero."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.lowrank import power_sweep
from jaxchem_kernels.batching import anywhere
from jaxchem_kernels.products import coordinates, length, matmul, outside, ratio

from ...core import thresholds
from ..residual import Noise

# A faint interferent is sought in the slowest cosines. More hold narrower peaks, and more noise.
_POINTS_A_WAVE, _MOST_WAVES = 4, 16
_SWEEPS = 16


def _waves(points: int) -> int:
    return min(max(points // _POINTS_A_WAVE, min(points, 3)), _MOST_WAVES)


def cosines(points: int, dtype: DTypeLike) -> Array:
    """The slowest ones, as orthonormal columns."""
    basis = np.cos(np.pi * np.outer(np.arange(points) + 0.5, np.arange(_waves(points))) / points)
    return jnp.asarray(basis / np.linalg.norm(basis, axis=0), dtype)


def smooth_part(array: Array) -> Array:
    """Its slowest cosines in each mode. A compound keeps its size there, and white noise little."""
    return tucker.contract(array, [cosines(points, array.dtype) for points in array.shape])


def white_floor(shape: tuple[int, ...]) -> float:
    """The noise floor of a smooth term in white noise of this shape, in variances."""
    return sum(_waves(points) ** 0.5 for points in shape) ** 2


def smooth_variance(noise: Noise, variance: Array, shape: tuple[int, ...]) -> Array:
    """The variance of the noise's smooth part, which correlation raises above `variance`."""
    if noise.smooth is None:
        return variance
    return variance * jnp.maximum(noise.smooth / (thresholds.FAINT * white_floor(shape)), 1)


def one_more_term(residual: Array, basis: Array) -> Array:
    """The one term L of min ‖residual + t · basis − L‖, for orthonormal rows `basis`.

    This is RBL with one more interferent. Smooth parts have so little noise that a faint one shows.
    """

    def sweep(_: int, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        profiles, term = state
        whole = residual + matmul(coordinates(term, basis), basis).reshape(term.shape)
        profiles = power_sweep(profiles, whole)
        return profiles, tucker.compose(tucker.contract(whole, profiles), profiles)

    start = [1 / jnp.arange(1, size + 1, dtype=residual.dtype)[:, None] for size in residual.shape]
    return lax.fori_loop(0, _SWEEPS, sweep, (start, jnp.zeros_like(residual)))[1]


def faint_bias(
    residual: Array,
    basis: Array,
    estimators: Array,
    limit: Array,
    deviation: Array,
    largest: Array,
) -> Array:
    """(analytes,): how far a faint interferent has moved each result.

    There is one if a term passes `limit`, in variances of noise of this `deviation`. It may have a
    second species, which then need not. All are smooth parts: `basis` spans the calibrated signals,
    and `estimators` are ∂ŷ/∂x. `largest` bounds the squares of any term in the residual.
    """
    residual = ratio(residual, deviation)

    def biases() -> Array:
        def take(residual: Array, _: None) -> tuple[Array, Array]:
            term = one_more_term(residual, basis).ravel()
            return residual - outside(term, basis).reshape(residual.shape), term

        terms = lax.scan(take, residual, length=2)[1]
        detected = (jnp.sum(terms[0] ** 2) > limit) & suspect
        return detected * deviation * length(matmul(estimators, terms.T), axis=1)

    # A smaller residual cannot hold such a term, so the search is skipped.
    suspect = (jnp.sum(residual**2) > residual.size + limit / 3) & (largest > limit * deviation**2)
    return lax.cond(anywhere(suspect), biases, lambda: 0 * estimators[:, 0])


def regions(signals: Array) -> tuple[Array, Array]:
    """The cells under the analytes, and the weights of a mean over those beside them."""
    shapes = jax.vmap(lambda signal: ratio(jnp.abs(signal), jnp.max(jnp.abs(signal))))(signals)
    reach = jnp.max(shapes, axis=0)
    clear = (reach < thresholds.UNDER_A_PEAK**2).astype(reach.dtype).ravel()
    return reach > thresholds.UNDER_A_PEAK, ratio(clear, jnp.sum(clear))


def dip(interferents: Array, under: Array, clear: Array, least: Array) -> Array:
    """How far the interferents go below zero under the analytes, as a multiple of `least`.

    No compound does that, so such a term makes up for a change in an analyte's signal. A baseline
    that lies lower than the standards' does it beside the analytes too, and is not counted.
    """
    lowest = jnp.min(jnp.where(under, interferents, 0))
    beside = jnp.minimum(coordinates(interferents, clear[None])[0], 0)
    return ratio(jnp.maximum(3 * beside - lowest, 0), least)
