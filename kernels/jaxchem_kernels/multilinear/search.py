"""The best of several minima, on a sample's core."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra import tucker
from ..algebra.small import solve
from ..algebra.tucker import Bases
from ..batching import anywhere, either
from ..products import epsilon, matmul, squares
from .core import Core
from .descent import Goal, descend
from .problem import Fit, ran_away

_SETTLING = 4  # steps


class _Search(NamedTuple):
    tried: Array  # starts
    best: Fit
    rough: Array
    ended: Array


def best_minimum(
    core: Core,
    ranks: Array,
    widths: Sequence[int],
    guess: Array,
    enough: Array,
    most: Array,
    goal: Goal,
) -> tuple[Fit, Array]:
    """From a start for each mode, then `guess`, then zero. Unless wanted, the core's centre.

    Last, the first start is tried again with L settling before t moves: with a weak term of L
    still unknown, the first step can leap out of the right valley.
    The search ends early once the loss is `enough`, or when a second mode's start lands on the
    minimum already found. If no minimum can be below `most`, one rough descent is all that is
    made, and the second result is True.
    """
    sample, x = core.sample, core.sample.x
    arbitrary = tucker.arbitrary_bases(x.shape, widths, x.dtype)
    rest, starts = sample.rest(core.centre), x.ndim + 2
    plain = core.plain(widths)

    def attempt(search: _Search) -> _Search:
        index, best = search.tried, search.best
        t, bases, bound = lax.cond(
            index % starts < x.ndim,
            lambda: _blind_start(core, rest, arbitrary, ranks, index % starts),
            lambda: (guess * (index == x.ndim), arbitrary, plain.loss),
        )
        apart = t - best.coefficients
        # The Hessian alone would call all of a long, flat valley near.
        near = jnp.sum(apart * (matmul(best.hessian, apart) + 1e-3 * apart)) < 0.1 * best.loss
        lost = ran_away(sample, best)
        confirmed = (index > 0) & (index < x.ndim) & near & ~lost
        aim = goal._replace(
            wanted=~search.ended & ~confirmed,
            rough=(index == 0) & (bound > most),
            wait=_SETTLING * (index == starts),
        )
        start = plain._replace(coefficients=t, model=plain.model._replace(bases=bases))
        fit = descend(sample, start, ranks, aim)
        # A later start must be clearly better, so that rounding never decides.
        better = fit.loss < best.loss * (1 - epsilon(x) ** 0.5)
        better = (index == 0) | jnp.where(lost == ran_away(sample, fit), better, lost)
        best = either(better & aim.wanted, fit, best)
        found = confirmed | ((best.loss <= enough) & ~ran_away(sample, best))
        return _Search(
            tried=index + 1,
            best=best,
            rough=search.rough | (aim.rough & aim.wanted),
            ended=search.ended | aim.rough | found,
        )

    first = _Search(
        tried=jnp.zeros((), int), best=plain, rough=jnp.asarray(False), ended=~goal.wanted
    )
    # All samples of a batch take the same start together, so that only that one is computed.
    last = lax.while_loop(lambda s: (s.tried <= starts) & anywhere(~s.ended), attempt, first)
    return last.best, last.rough


def _blind_start(
    core: Core, rest: Array, bases: Bases, ranks: Array, turn: Array
) -> tuple[Array, Bases, Array]:
    """Coefficients that are exact for noise-free data, if L has profiles of its own in one mode.

    What lies outside the signals' span in that mode is L alone, and gives its other profiles.
    With those known, the problem is linear. What the ranks leave of it bounds the loss below.
    """
    signals = core.sample.signals
    sizes = [len(rest.swapaxes(0, m) if on is None else on) for m, on in enumerate(core.bases)]
    longest_first = sorted(range(rest.ndim), key=lambda mode: -sizes[mode])

    def outside_span(mode: int) -> Array:
        span = core.spans[mode]
        return rest - tucker.along(rest, matmul(span, span.T), mode)

    blind = lax.switch(turn, [partial(outside_span, mode) for mode in longest_first])
    weights, others = tucker.approximate(blind, bases, ranks, rest.ndim)

    def normal_equations(mode: int) -> tuple[Array, Array]:
        def absorbed(array: Array) -> Array:
            return tucker.contract(array, others, mode).ravel()

        taken = jax.vmap(absorbed)(signals.arrays)
        return matmul(taken, taken.T), matmul(taken, absorbed(rest))

    gram, pull = lax.switch(turn, [partial(normal_equations, mode) for mode in longest_first])
    change = solve(signals.gram * (1 + 1e-6) - gram, signals.products(rest) - pull)
    bound = squares(blind) - squares(weights) + core.sample.outside
    return core.centre + change, others, bound
