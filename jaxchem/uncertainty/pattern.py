"""Noise as instruments make it: growing with the signal, and correlated along each mode.

    variance of a cell     ∝ D²(x) = 1 + (|x| / knee)^power
    variance of a result   = that under white noise · colour · Σ g² D²(x) / (Σ g² · mean D²(x))
    colour                 = Σ_f |G(f)|² P(f) / (Σ_f |G(f)|² · mean P)

g is the estimator ∂ŷ/∂x of the standards, G its Fourier transform, and P the power spectrum of
their residuals. Misfit is smooth and grows with the signal too, so it is carried the same way.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.lowrank import fill_with_means
from jaxchem_kernels.algebra.small import orthonormal, solve
from jaxchem_kernels.batching import anywhere, map_samples
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, length, matmul, median, ratio, root, unit

from ..core import thresholds
from ..core.method import Context
from ..separation.residual import sound_residuals

_SAMPLED_CELLS = 8192  # are enough to show the growth
_KNEES = np.logspace(0, -3, 7)  # as shares of the largest signal
# D² in powers of |x|: no growth, that of counted photons, and that of a flickering source.
_LAWS = [(1, 0, 0), *((1, 1 / k, 0) for k in _KNEES), *((1, 0, 1 / k**2) for k in _KNEES)]


class Pattern(NamedTuple):
    """Each has one entry an analyte."""

    growth: Array  # (analytes, 3): D² in powers of |x|, with a mean of 1 in the typical standard
    weights: Array  # (analytes, ...): g², with a sum of 1
    signals: Array  # (analytes, ...): what a unit of the analyte adds to x
    in_standards: Array  # the mean of Σ g² D² / Σ g²
    colour: Array
    colour_deviation: Array  # the relative deviation of that estimate


def learn_pattern(
    X: Array, Y: Array, residuals: Array, estimators: Array, context: Context
) -> Pattern:
    """From the standards' `residuals`, NaN where not used, and `estimators` (analytes, ...)."""
    residuals, estimators = sound_residuals(residuals, X), estimators.reshape(-1, *X.shape[1:])
    levels = X - jnp.nan_to_num(residuals) if context._measured is None else context._measured
    growth = _growth(levels, constant(residuals))
    variances = _variance(growth, jnp.nan_to_num(levels))
    variances = jnp.where(jnp.isnan(levels), jnp.nan, variances).reshape(len(X), -1)
    typical = median(jnp.nanmean(variances, axis=1), skip_nan=True)
    flat = unit(jnp.nan_to_num(estimators).reshape(len(estimators), -1), axis=1)
    if context.blanks is not None:
        scatter = context.blanks - jnp.nanmean(context.blanks, axis=0, keepdims=True)
        residuals = jnp.concatenate([residuals, scatter])
    usual = jnp.mean(fill_with_means(variances), axis=0)
    colour, colour_deviation = _colour(residuals, flat, ratio(usual, jnp.mean(usual)))
    amounts, filled = fill_with_means(Y), fill_with_means(levels.reshape(len(X), -1))
    signals = solve(matmul(amounts.T, amounts), matmul(amounts.T, filled))[: len(flat)]
    return Pattern(
        growth=jnp.tile(growth / typical, (len(flat), 1)),
        weights=flat.reshape(estimators.shape) ** 2,
        signals=signals.reshape(estimators.shape),
        in_standards=matmul(flat**2, usual) / typical,
        colour=colour,
        colour_deviation=colour_deviation,
    )


def _variance(growth: Array, x: Array) -> Array:
    return growth[0] + jnp.abs(x) * (growth[1] + growth[2] * jnp.abs(x))


def _growth(levels: Array, residuals: Array) -> Array:
    """The likeliest law, if it is clearly likelier than none."""
    cells = np.random.default_rng(0).choice(levels.size, min(levels.size, _SAMPLED_CELLS), False)
    peak = jnp.max(jnp.abs(jnp.nan_to_num(levels)))
    x, squares = ratio(*constant((levels.ravel()[cells], peak))), residuals.ravel()[cells] ** 2
    seen = ~jnp.isnan(x + squares)
    x, squares, count = (
        jnp.where(seen, x, 0),
        jnp.where(seen, squares, 0),
        jnp.sum(seen, dtype=x.dtype),
    )
    laws = jnp.asarray(_LAWS, x.dtype)
    variances = jax.vmap(_variance, (0, None))(laws, x)
    scale = ratio(matmul(1 / variances, squares), jnp.sum(squares))
    deviance = count * jnp.log(jnp.where(scale > 0, scale, 1)) + jnp.sum(jnp.log(variances), axis=1)
    clear = jnp.min(deviance) < -(thresholds.CRITICAL_Z**2 + thresholds.LEAST_GROWTH * count)
    law = laws[jnp.where(clear, jnp.argmin(deviance), 0)]
    return ratio(law, jnp.stack([jnp.ones_like(peak), peak, peak**2]))


def _colour(residuals: Array, estimators: Array, variances: Array) -> tuple[Array, Array]:
    """How many times as much of this noise the unit `estimators` take up as of independent noise.

    That has these `variances` in the cells, with a mean of 1.
    """
    shape, cells = residuals.shape[1:], math.prod(residuals.shape[1:])

    def waves(arrays: Array) -> Array:
        transformed = jax.vmap(_transform)(arrays.reshape(-1, *shape))
        return transformed.reshape(len(arrays), -1) / cells**0.5

    def power(first: Array, second: Array) -> Array:
        return first.real * second.real + first.imag * second.imag

    residuals = unit(jnp.nan_to_num(residuals))
    energies = length(residuals.reshape(len(residuals), -1), axis=1) ** 2
    # The fit took the noise along the estimators, so even independent noise leaves less there.
    basis = orthonormal(estimators)[0]
    weighted = basis * variances[None]
    taken = 2 * weighted - matmul(matmul(weighted, basis.T), basis)
    response, basis, taken, shown = jnp.split(
        waves(jnp.vstack([estimators, basis, taken, residuals.reshape(len(residuals), -1)])),
        len(estimators) * np.arange(1, 4),
    )
    response, shown = power(response, response), cells * jnp.sum(power(shown, shown), axis=0)
    left = jnp.maximum(1 - jnp.sum(power(basis, taken), axis=0), 0)
    seen = matmul(response, left)
    # Noise in few cells shows in few independent waves.
    variance = 2 * matmul(response**2, left) * jnp.sum(energies**2) * jnp.mean(variances**2) ** 0.5
    known = (seen > thresholds.UNCHECKED) & jnp.any(energies > 0)
    return (
        jnp.where(known, ratio(matmul(response, shown), seen), 1),
        jnp.where(known, ratio(root(variance), seen), jnp.inf),
    )


def _transform(array: Array) -> Array:
    for axis in range(array.ndim):  # `fftn` takes three at most
        array = jnp.fft.fft(array, axis=axis)
    return array


class RelativeVariances(NamedTuple):
    """Variances in each sample over that of the typical standard, each (samples, analytes)."""

    mean: Array  # of its cells
    result: Array  # as the estimator weighs them
    blank: Array  # the same without the analyte


def relative_variances(
    pattern: Pattern, X: Array, concentrations: Array, used: Array | None
) -> RelativeVariances:
    """For samples `X`, as measured if the pattern was learned so."""
    concentrations = jnp.nan_to_num(concentrations)
    weights, signals = pattern.weights, pattern.signals
    if X.shape[1:] != weights.shape[1:]:  # a titration of another length
        weights, signals = (jnp.mean(a, axis=1, keepdims=True) for a in (weights, signals))

    weights, signals = (
        jnp.broadcast_to(a, (len(a), *X.shape[1:])).reshape(len(a), -1) for a in (weights, signals)
    )

    def of_sample(x: Array, amounts: Array) -> RelativeVariances:
        seen, x = (x == x).ravel(), jnp.abs(signed := jnp.where(x == x, x, 0).ravel())
        powers, growth = jnp.stack([seen.astype(x.dtype), x, x * x]), pattern.growth
        weighted = matmul(weights, powers.T)
        without = (
            _variance(growth.T[..., None], signed[None] - amounts[:, None] * signals) * seen[None]
        )
        return RelativeVariances(
            mean=matmul(growth, jnp.sum(powers, axis=1)) / jnp.sum(powers[0]),
            result=ratio(jnp.sum(growth * weighted, axis=1), weighted[:, 0]),
            blank=ratio(einsum("ac,ac->a", weights, without), weighted[:, 0]),
        )

    return lax.cond(
        anywhere(pattern.growth[:, 1:] != 0),
        lambda: map_samples(of_sample, X, concentrations, used=used),
        lambda: RelativeVariances(*[jnp.ones_like(concentrations)] * 3),
    )
