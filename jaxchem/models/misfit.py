"""Signs that a hard model is the wrong one, though its fit converged."""

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.products import matmul, median, ratio, unit

from ..core import thresholds
from .noise import Residuals

# Residuals are misfit from this many times the noise. Simulated noise that is smooth along both
# modes reaches about 3.
_FAR_ABOVE = 4
# Measured runs that follow their law leave smooth structure too, of up to 1 % of the signal. Below
# `MEASURED_MISFIT` it must therefore stand this far above the noise.
_VERY_FAR_ABOVE = 30
# Misfit is smooth over this many stretches of an experiment, and noise is not.
_STRETCHES = 50
# A wrong law leaves about this many terms, where noise spreads over all.
_TERMS = 2


def leaves_structure(residuals: Residuals, experiments: int) -> Array:
    """Whether the residuals are a few smooth terms that stand far above the noise.

    A baseline that jumps between spectra is one term but rough, and filtered noise is smooth but
    many terms. Both count as noise, unless they are also a large share of the signal.
    """
    values, seen = residuals.values, residuals.seen
    share = ratio(jnp.sum(values**2), jnp.sum(seen * residuals.fitted**2))
    large = share > thresholds.MEASURED_MISFIT**2
    limit = residuals.variance / _VERY_FAR_ABOVE**2
    limit = jnp.where(large, residuals.variance / _FAR_ABOVE**2, limit)
    rest, has_rest = _beyond_leading_terms(residuals)
    smooth = _roughness(values, seen, max(len(values) // (_STRETCHES * experiments), 1)) < limit
    stands_out = jnp.where(has_rest, (rest < limit) & (smooth | large), smooth)
    return (share > thresholds.CREDIBLE**2) & stands_out


def _roughness(values: Array, seen: Array, lag: int) -> Array:
    """The variance of white noise that has these second differences in a typical row."""
    if len(values) <= 2 * lag:
        return jnp.full((), jnp.inf, values.dtype)
    whole = seen[2 * lag :] * seen[lag:-lag] * seen[: -2 * lag]
    bends = whole * (values[2 * lag :] - 2 * values[lag:-lag] + values[: -2 * lag])
    cells = jnp.sum(whole, axis=1)
    typical = median(jnp.sum(bends**2, axis=1) / (6 * cells), skip_nan=True)
    return typical / (1 - 2 / (9 * jnp.maximum(jnp.max(cells), 1))) ** 3  # a median of squares


def _beyond_leading_terms(residuals: Residuals) -> tuple[Array, Array]:
    """The variance that is left, and whether enough cells are left to tell."""
    seen = residuals.seen

    def without_one(_: Array, rest: Array) -> Array:
        def refit(_: Array, term: tuple[Array, Array]) -> tuple[Array, Array]:
            profile = unit(ratio(matmul(rest, term[1]), matmul(seen, term[1] ** 2)))
            return profile, ratio(matmul(profile, rest), matmul(profile**2, seen))

        sizes = jnp.sum(rest**2, axis=1)
        profile, spectrum = lax.fori_loop(0, 3, refit, (sizes, rest[jnp.argmax(sizes)]))
        return rest - seen * profile[:, None] * spectrum[None]

    rest = lax.fori_loop(0, _TERMS, without_one, residuals.values)
    rows = jnp.sum(jnp.max(seen, axis=1) - residuals.leverage)
    channels = jnp.sum(jnp.max(seen, axis=0))
    kept = ratio((rows - _TERMS) * (channels - _TERMS), rows * channels)
    left = ratio(jnp.sum(rest**2), kept * jnp.sum(residuals.values**2))
    return residuals.variance * left, jnp.minimum(rows, channels) > 2 * _TERMS - 0.5


def has_negative_spectrum(spectra: Array, deviations: Array, residuals: Residuals) -> Array:
    """Whether a spectrum is negative beyond its errors, though the signal is not.

    `deviations` are (species, channels), and infinite where a value is open or was given.
    """

    def negative(values: Array, errors: Array, axis: int | None) -> Array:
        below = jnp.where(values < -thresholds.CRITICAL_Z * errors, values, 0)
        return jnp.sum(below**2, axis) > thresholds.NEGATIVE * jnp.sum(values**2, axis)

    signed = negative(residuals.seen * residuals.fitted, jnp.sqrt(residuals.variance), None)
    return ~signed & jnp.any(negative(spectra, deviations, 1))
