"""Intervals of the parameters from refits: by the profile likelihood, or by the bootstrap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.batching import map_samples, size_of
from jaxchem_kernels.products import epsilon, ratio, root
from jaxchem_kernels.resampling import percentile_intervals
from jaxchem_kernels.student import widening

from .minimum import descend
from .model import Parameters
from .noise import Residuals
from .projection import Measured, narrowed, unexplained

_MOST_TRIALS = 30
_MOST_STEPS = 50  # of each refit, which starts from the one before
# Decades from the estimate beyond which an end is open. The estimate may lie far out on a plateau.
_FURTHEST = 30
_WITHIN = 2e-3  # of the half width


class _Search(NamedTuple):
    """Distances are from the estimate, in decades where a parameter acts by its magnitude."""

    trials: Array
    distance: Array  # the next to try
    inside: Array  # the furthest known to be inside the interval
    outside: Array
    x: Array  # the refit at `inside`
    done: Array


def profile_intervals(
    parameters: Parameters,
    measured: Measured,
    best: Array,
    loss: Array,
    rises: Array,
    half_widths: Array,
) -> Array:
    """(2, parameters): where the refitted loss has risen by `rises`; the bound if it never does.

    `half_widths` are those of the linear approximation, from which the search begins.
    """
    size, places = jnp.sum(measured.data**2), jnp.arange(len(best))
    in_decades = parameters.in_decades & (parameters.shifted(best, 1.0) > best)
    decade = (parameters.shifted(best, 0.01) - best) / 0.01
    guesses = jnp.where(in_decades, jnp.minimum(ratio(half_widths, decade), 1), half_widths)
    guesses = jnp.where(jnp.isfinite(guesses), guesses, jnp.abs(best) + (best == 0))
    furthest = jnp.where(in_decades, _FURTHEST, 1e6 * guesses)

    def end(index: Array, side: Array) -> Array:
        bound = jnp.where(side < 0, parameters.lower, parameters.upper)[index]

        def value(distance: Array) -> Array:
            x = jnp.where(
                in_decades, parameters.shifted(best, side * distance), best + side * distance
            )
            return jnp.clip(x, parameters.lower, parameters.upper)[index]

        def trial(state: _Search) -> _Search:
            distance, held = state.distance, places == index
            start = jnp.where(held, value(distance), state.x)
            refit = descend(unexplained, parameters, start, measured, size, _MOST_STEPS, held)
            progress = root(jnp.maximum(refit.at.loss - loss, 0) / rises[index])  # 1 at the end
            within = progress < 1
            inside = jnp.where(within, distance, state.inside)
            outside = jnp.where(within, state.outside, distance)
            # Progress is nearly proportional to distance. Where it is not, halve the bracket.
            following = jnp.minimum(distance / jnp.maximum(progress, 0.25), furthest[index])
            trusted = (following > inside) & (following < outside) & (state.trials < 3)
            fallback = jnp.minimum(
                jnp.minimum((inside + outside) / 2, 2 * distance), furthest[index]
            )
            bracketed = (jnp.abs(progress - 1) < _WITHIN) | (outside - inside < _WITHIN * distance)
            is_open = within & ((distance >= furthest[index]) | (value(distance) == bound))
            is_open |= ~jnp.isfinite(refit.at.loss)  # the model cannot be computed out there
            following = jnp.where(bracketed, distance, jnp.where(trusted, following, fallback))
            return _Search(
                trials=state.trials + 1,
                distance=jnp.where(is_open, jnp.inf, following),
                inside=inside,
                outside=outside,
                x=jnp.where(within, refit.x, state.x),
                done=bracketed | is_open,
            )

        exact = rises[index] <= 64 * epsilon(size) ** 2 * size  # held, or no noise at all
        first = _Search(
            trials=jnp.zeros((), jnp.int32),
            distance=guesses[index],
            inside=jnp.zeros_like(size),
            outside=jnp.full_like(size, jnp.inf),
            x=best,
            done=exact | ~jnp.isfinite(loss),
        )
        last = lax.while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), trial, first)
        return jnp.where(last.done & ~jnp.isinf(last.distance), value(last.distance), bound)

    sides = jnp.repeat(jnp.array([-1, 1], best.dtype), len(best))
    return map_samples(end, jnp.tile(places, 2), sides, shared=size_of(measured)).reshape(2, -1)


def bootstrap_intervals(
    parameters: Parameters,
    measured: Measured,
    best: Array,
    residuals: Residuals,
    slopes: Array,
    keys: Array,
    share: Array,
) -> Array:
    """(2, parameters): the percentiles `1 − share` and `share` of refits to resampled rows.

    A row that the fit follows closely shows little of its noise, so its residuals are enlarged. Few
    rows tell of any one parameter, so they are enlarged again as Student's t is.
    """
    size, directions = jnp.sum(measured.data**2), orthonormal(slopes.reshape(len(slopes), -1))[0]
    by_row = jnp.sum(directions.reshape(slopes.shape) ** 2, axis=2)
    # Where each channel has its own noise, the parameters take little of any one's.
    leverage = residuals.leverage + jnp.sum(by_row, axis=0) / residuals.values.shape[1]
    rows = ratio(jnp.sum(by_row) ** 2, jnp.sum(jnp.sum(by_row, axis=0) ** 2))
    studentised = ratio(residuals.values, root(jnp.maximum(1 - leverage, 0))[:, None])
    enlarged = widening(rows, ndtri(share)) * studentised

    def refit(data: Array) -> Array:
        resampled = narrowed(measured._replace(data=data))
        return descend(unexplained, parameters, best, resampled, size, _MOST_STEPS).x

    confidence = 2 * share - 1
    return percentile_intervals(
        refit, residuals.fitted, enlarged, keys, confidence, whole_rows=True
    )
