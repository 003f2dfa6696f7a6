"""Least squares of samples on calibrated signals, and when what is left is too much."""

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.lowrank import orthonormal
from jaxchem_kernels.nnls import Limits, nnls_gram, normal_equations
from jaxchem_kernels.products import epsilon, matmul, ratio

# A sample is unexplained beyond this many times the residual of the worst standard.
_TOLERATED = 2


def scores(signals: Array, X: Array, missing: bool | None) -> Array:
    """The coefficients, (samples, k), on `signals` (k, cells), over the measured cells."""

    basis, transform = orthonormal(signals)  # collinear signals would lose float32 when squared

    def solve(filled: Array, seen: Array | None) -> Array:
        if seen is None:
            return matmul(filled, basis.T)
        return nnls_gram(*normal_equations(basis, filled.T, seen.T), Limits()).x.T

    return matmul(with_missing(solve, X, missing), transform)


def deviation(X: Array, coefficients: Array, signals: Array, parameters: Array | int) -> Array:
    """The residual deviation of each sample; NaN with fewer measured cells than parameters."""
    seen = ~jnp.isnan(X)
    left = jnp.where(seen, X - matmul(coefficients, signals), 0)
    freedom = (jnp.sum(seen, axis=1) - parameters).astype(X.dtype)
    return jnp.where(freedom < 0, jnp.nan, jnp.sqrt(ratio(jnp.sum(left**2, axis=1), freedom)))


def residual_limit(X: Array, residuals: Array, parameters: Array | int) -> Array:
    """The largest residual that is still normal, from those of the standards `X`."""
    standards = jnp.sum(~jnp.isnan(residuals))
    spare = (standards - parameters).astype(X.dtype)
    # A standard helped to fit the model, so its residual is smaller than a new sample's.
    worst = jnp.nanmax(residuals) * jnp.sqrt(ratio(standards + parameters, spare))
    rounding = 100 * epsilon(X) * jnp.nanmax(jnp.abs(X))
    return jnp.maximum(_TOLERATED * jnp.where(spare > 0, worst, 2 * roughness(X)), rounding)


def roughness(X: Array) -> Array:
    """White noise from second differences along channels, where no standard is to spare."""
    if X.shape[-1] < 3:
        return jnp.zeros((), X.dtype)
    return jnp.sqrt(jnp.nanmean(jnp.diff(X, 2) ** 2) / 6)
