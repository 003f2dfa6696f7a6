"""Least squares on known signals, over the measured cells."""

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.nnls import normal_equations
from jaxchem_kernels.algebra.small import orthonormal, solve_masked
from jaxchem_kernels.batching import with_missing
from jaxchem_kernels.products import epsilon, length, matmul, root
from jaxtyping import Float


def least_squares(
    signals: Float[Array, "k cells"], X: Float[Array, "samples cells"], missing: bool | None
) -> tuple[Float[Array, "samples k"], Float[Array, "samples cells"]]:
    """The scores on `signals` over the measured cells, and the residuals."""
    return with_noise_gain(signals, X, missing, signals[:, :0].T)[:2]


def standard_scores(
    signals: Float[Array, "k cells"], X: Float[Array, "samples cells"], missing: bool | None
) -> tuple[Float[Array, "samples k"], Float[Array, "samples cells"]]:
    """As `least_squares`, with NaN for a score that a standard's gaps leave far less precise."""
    scores, residuals, noise_gain = with_noise_gain(
        signals, X, missing, jnp.eye(len(signals), dtype=X.dtype)
    )
    return jnp.where(
        noise_gain > 5 * jnp.min(noise_gain, axis=0, keepdims=True), jnp.nan, scores
    ), residuals


def with_noise_gain(
    signals: Float[Array, "k cells"],
    X: Float[Array, "samples cells"],
    missing: bool | None,
    readout: Float[Array, "readouts k"],
) -> tuple[
    Float[Array, "samples k"], Float[Array, "samples cells"], Float[Array, "samples readouts"]
]:
    """Also how far a unit of noise moves each `readout · scores`."""
    basis, transform = orthonormal(signals)  # collinear signals would lose float32 when squared
    readout, k = matmul(readout, transform.T), len(signals)

    def fit(filled: Array, seen: Array | None) -> tuple[Array, Array]:
        if seen is None:
            return matmul(filled, basis.T), jnp.tile(length(readout, axis=1), (len(X), 1))
        gram, rhs = normal_equations(basis, filled.T, seen.T)
        gram += 8 * epsilon(X) * jnp.eye(k, dtype=X.dtype)[..., None]
        wanted = jnp.broadcast_to(readout.T[..., None], (k, len(readout), len(X)))
        solved = solve_masked(gram, jnp.ones(rhs.shape, bool), jnp.hstack([rhs[:, None], wanted]))
        return solved[:, 0].T, root(jnp.sum(wanted * solved[:, 1:], axis=0)).T

    scores, noise_gain = with_missing(fit, X, missing)
    return matmul(scores, transform), X - matmul(scores, basis), noise_gain
