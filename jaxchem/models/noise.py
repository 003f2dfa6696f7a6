"""The noise in a hard model's residuals, and what it does to the standard errors.

A parameter is off by Σ A·E, where E is the noise and A the influence of each cell. The size of E
may grow with the signal. Along the rows its power follows a smooth curve over frequency, and
among the channels it may be correlated in any way: the residuals themselves stand for that.
Where none of this shows beyond chance, the errors are those of ordinary least squares.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram
from jaxchem_kernels.algebra.small import diagonal, orthonormal
from jaxchem_kernels.algebra.spectral import eigh
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import einsum, matmul, ratio, root, unit
from jaxchem_kernels.student import widening

# The slowest waves along the rows that are looked at, for each experiment and in all. Profiles are
# smooth, so faster noise hardly reaches them; fewer waves would make the errors themselves noisy.
_WAVES, _MOST_WAVES = 32, 128
# Deviations from white noise that are put down to chance. More lets mild correlation pass unseen.
_CHANCE = 3
# The prior chance that noise along a parameter's own spectrum differs from that of all channels.
_UNLIKE_THE_REST = 0.08
# A curve's height at the slowest waves is known to about this many degrees of freedom from one
# channel. More channels help only as their root, since it is partly extrapolated.
_SLOWEST = 4
# A smooth curve tells as much of one wave's power as this many independent channels do.
_CURVE_WORTH = 10


class Residuals(NamedTuple):
    """What a fit left. The matrices are (rows, channels), with zeros in missing cells."""

    values: Array
    fitted: Array
    seen: Array
    span: Array  # (species, rows): the profiles, made orthonormal
    leverage: Array  # (rows,): the share of a row's noise that the fitted spectra took up
    variance: Array  # of a cell, on average


class VarianceInflation(NamedTuple):
    inflation: Array  # (parameters,): each variance over that under white noise
    slowness: Array  # the power of the slowest waves along the rows, over the mean
    independent: Array  # the share of the channels that are independent


def white(like: Array) -> VarianceInflation:
    one = jnp.ones((), like.dtype)
    return VarianceInflation(inflation=jnp.ones_like(like), slowness=one, independent=one)


def learn_noise(
    residuals: Residuals, slopes: Array, influence: Array, experiments: int
) -> VarianceInflation:
    """`slopes` and `influence` are (parameters, rows, channels): J and (JᵀJ)⁻¹ J."""
    shape = influence.shape
    influence = unit(influence.reshape(shape[0], -1), axis=1).reshape(shape)
    slopes = orthonormal(slopes.reshape(shape[0], -1))[0].reshape(shape)
    variances, measured = _relative_variances(residuals), jnp.sum(jnp.max(residuals.seen, axis=1))
    uncorrelated = jnp.sum(influence**2 * variances[None], axis=(1, 2))
    # Only channels are put on one scale: scaling rows would undo their fit to the profiles.
    cells = jnp.sum(residuals.seen, axis=0)
    size = root(ratio(jnp.sum(residuals.seen * variances, axis=0), cells))
    even = ratio(residuals.values, size[None] * root(residuals.variance))
    influence *= size[None, None]
    growth = ratio(uncorrelated, jnp.sum(influence**2, axis=(1, 2)))

    waves, usable = _slow_waves(residuals, min(_WAVES * experiments, _MOST_WAVES))
    complete = ratio(measured, cells)
    amplitudes = usable[:, None] * matmul(waves, even) * complete[None]  # (waves, channels)
    count, channels = jnp.sum(usable), jnp.sum(complete > 0, dtype=even.dtype)

    # Independent waves are the more alike, the fewer independent channels there are.
    directions = unit(amplitudes, axis=1)
    cosines = matmul(directions, directions.T)
    alike = ratio(jnp.sum(cosines**2) - jnp.sum(diagonal(cosines)), count * (count - 1))
    independent = jnp.clip(ratio(1, alike), 1, jnp.maximum(channels, 1))
    # The fit has taken up the noise that looks like a change of the parameters.
    slopes = einsum("wr,prc->pwc", waves, slopes)
    taken = ratio(jnp.sum(einsum("pwc,vc->pwv", slopes, directions) ** 2, (0, 2)), count)
    taken = jnp.maximum(taken, jnp.sum(slopes**2, (0, 2)) / jnp.maximum(channels, 1))
    power, left = jnp.sum(amplitudes**2, axis=1), usable * jnp.clip(1 - taken, 0, 1)
    curves, belief, flat_rows = _power_curves(power, left, independent)
    is_flat = jnp.arange(len(curves)) % (len(curves) // 2) == 0

    def one(cells: Array) -> tuple[Array, Array, Array]:
        """A parameter's variance, that if the rows were independent, and the chance of it."""
        within, by_wave = jnp.sum(matmul(cells, amplitudes.T) ** 2, axis=0), matmul(waves, cells)
        inside = matmul(by_wave, amplitudes.T) ** 2
        taken = jnp.sum(einsum("pwc,vc->pwv", slopes, by_wave) ** 2, (0, 2))
        freedom = usable * jnp.clip(1 - ratio(taken, jnp.sum(cells**2)), 0, 1)
        faster = jnp.maximum(within - jnp.sum(inside, axis=0), 0)
        reached = matmul(curves, inside) + curves[:, -1:] * faster[None]
        variances = ratio(jnp.sum(reached / curves, axis=1), jnp.sum(freedom))
        chances = jax.nn.softmax(belief + _likelihood(curves, within, freedom))
        flat = jnp.sum(jnp.where(is_flat, chances, 0))
        # So that 1.96 standard errors are a 95 % interval, however few waves there are.
        inverse_freedom = 1 / jnp.maximum(jnp.sum(freedom), 1) + (1 - flat) / (
            _SLOWEST * root(independent)
        )
        deviation = widening(1 / inverse_freedom) * jnp.sum(chances * root(variances))
        return deviation**2, variances[0], flat

    correlated, by_channels, flat = jax.vmap(one)(influence)
    neighbours = even[:, 1:] * even[:, :-1]
    scatter = root(ratio(2, 9 * count))  # of the cube root of a mean square (Wilson and Hilferty)
    shows = (
        (jnp.abs(jnp.sum(neighbours)) > _CHANCE * root(jnp.sum(neighbours**2)))
        | (count * (alike * channels - 1) > 2 * _CHANCE + 1)
        | (flat_rows < 0.1)
        | ((flat < 0.25) & (flat_rows < 0.5))
        | (flat < 0.1)
        | (growth * by_channels > uncorrelated * (1 + _CHANCE * scatter) ** 3)
    ) & (count > len(influence) + 1)
    slowest = jnp.sum(power * (usable * (jnp.cumsum(usable) <= 2))) / 2
    slowness = ratio(slowest, channels * ratio(jnp.sum(even**2), jnp.sum(residuals.seen)))
    return VarianceInflation(
        inflation=jnp.where(shows, growth * correlated, uncorrelated),
        slowness=jnp.where(flat_rows < 0.1, jnp.maximum(slowness, 1), 1),
        independent=jnp.where(count > 2, independent / jnp.maximum(channels, 1), 1),
    )


def _relative_variances(residuals: Residuals) -> Array:
    """Each cell's over the mean, as a + b |signal| + c signal²."""
    seen, span, leverage = residuals.seen, residuals.span, residuals.leverage
    signal = jnp.abs(unit(seen * residuals.fitted)) * jnp.sqrt(jnp.sum(seen))
    terms = jnp.stack([seen, signal, signal**2])
    # Fitting the spectra spreads a row's noise over the others.
    pairs = (span[:, None] * span[None]).reshape(len(span) ** 2, -1)
    smeared = einsum("kr,tkc->trc", pairs, einsum("kr,trc->tkc", pairs, terms))
    share = ratio(jnp.sum(leverage), jnp.sum(span**2))
    left = seen[None] * (terms * (1 - 2 * leverage)[None, :, None] + share * smeared)
    left, squares = left.reshape(3, -1), ratio(residuals.values.ravel() ** 2, residuals.variance)
    trend = left[1] - left[0] * ratio(jnp.sum(left[1] * left[0]), jnp.sum(left[0] ** 2))
    grows = jnp.sum(trend * squares) > _CHANCE * root(2 * jnp.sum((trend * left[0]) ** 2))

    def refit(_: Array, law: Array) -> Array:
        # A square scatters in proportion to its variance.
        weighted = left / jnp.maximum(matmul(law, left), 1e-3)[None] ** 2
        gram, rhs = matmul(weighted, left.T), matmul(weighted, squares)[:, None]
        return nnls_gram(gram, rhs, Limits(nonnegative=jnp.asarray(True))).x[:, 0]

    law = lax.fori_loop(0, 2, refit, jnp.array([0.5, 0, 0.5], signal.dtype))
    return jnp.where(grows, jnp.maximum(einsum("t,trc->rc", law, terms), 1e-3), 1)


def _slow_waves(residuals: Residuals, most: int) -> tuple[Array, Array]:
    """Orthonormal (waves, rows), slowest first, and which of them no profile overlaps."""
    measured = jnp.max(residuals.seen, axis=1)
    rows, place = jnp.sum(measured), jnp.cumsum(measured) - 0.5
    order = jnp.arange(min(most + len(residuals.span), len(measured)), dtype=measured.dtype)
    cosines = jnp.cos(jnp.pi * order[:, None] * ratio(place, rows)[None])
    cosines = unit(cosines * measured[None] * (order < rows)[:, None], axis=1)
    profiles = orthonormal(matmul(residuals.span, cosines.T))[0]
    outside = jnp.eye(len(order), dtype=order.dtype) - matmul(profiles.T, profiles)
    frequencies, mixtures = eigh(matmul(outside * (order + 1)[None], outside))
    usable = (frequencies > 0.5) & (constant(frequencies) < rows + 0.5)
    return matmul(mixtures.T, cosines), usable.astype(order.dtype)


def _power_curves(power: Array, freedom: Array, independent: Array) -> tuple[Array, Array, Array]:
    """(curves, waves), the logarithm of the belief in each, and the chance of white noise.

    The first half are the plain curves. The second are weighed by the `power` of all channels,
    and drawn towards it as far as there are `independent` channels to bear that out.
    """
    plain = jnp.asarray(_curves(len(power)), power.dtype)
    prior = jnp.log(jnp.full(len(plain), 0.5 / (len(plain) - 1), power.dtype).at[0].set(0.5))
    pooled = jax.nn.log_softmax(prior + independent * _likelihood(plain, power, freedom))
    fitted = matmul(jnp.exp(pooled), plain)
    observed = ratio(power / fitted, jnp.sum(power / fitted)) * jnp.sum(freedom)
    drawn = (_CURVE_WORTH + independent * observed) / (_CURVE_WORTH + independent * freedom)
    belief = [prior + math.log(_UNLIKE_THE_REST), pooled + math.log(1 - _UNLIKE_THE_REST)]
    return jnp.vstack([plain, plain * drawn[None]]), jnp.concatenate(belief), jnp.exp(pooled[0])


def _curves(waves: int) -> np.ndarray:
    """(curves, waves): the power that noise may have. White, then filtered or drifting noise over
    a white floor, then differentiated noise."""
    frequency = (np.arange(waves) + 0.5) / waves
    falling = [
        floor + shape((frequency / corner) ** 2)
        for corner in np.geomspace(0.02, 1.5, 12)
        for shape in (lambda x: 1 / (1 + x), lambda x: np.exp(-x))
        for floor in (1e-4, 1e-2, 0.1, 1)
    ]
    rising = [floor + frequency**2 for floor in (0.01, 0.1, 1)]
    curves = np.array([np.ones(waves), *falling, *rising])
    return curves / curves.mean(axis=1, keepdims=True)


def _likelihood(curves: Array, power: Array, freedom: Array) -> Array:
    """Whittle's, in logarithms, of each curve at its best height."""
    height = matmul(1 / curves, ratio(power, jnp.sum(power)))
    total = jnp.sum(freedom) * jnp.log(jnp.where(height > 0, height, 1))
    return -(matmul(jnp.log(curves), freedom) + total) / 2
