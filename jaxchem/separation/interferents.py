"""RBL and RTL of one sample: each count is sought on its core, and finished on the whole."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.batching import anywhere, either
from jaxchem_kernels.multilinear import gaps
from jaxchem_kernels.multilinear.core import Layout, compressed, layout
from jaxchem_kernels.multilinear.descent import Goal, descend
from jaxchem_kernels.multilinear.problem import (
    Fit,
    Sample,
    Signals,
    orthonormal_signals,
    ran_away,
    unabsorbed,
    whole,
)
from jaxchem_kernels.multilinear.search import best_minimum
from jaxchem_kernels.products import length, lengths, matmul, root, squares

from ..core.method import Context
from ..core.status import Status, apart_from, first_of
from .calibrated import CalibratedSignals
from .count import Choice, Counter, Outcome, is_ambiguous, reach_of
from .residual import Noise

# The gain of the last step, in one cell's variances. What it leaves is so little that finite
# differences match the gradient. A result that is read from L needs L to have followed that step.
_FINE, _FINEST = 1e-5, 1e-9
_COARSE = 0.05  # the same on a core, whose minimum is about that far from the sample's
_OF_FILLED = 3e-4  # and as a share of the loss, on a core whose gaps were only guessed


class Prepared(NamedTuple):
    """What all samples share. Coefficients are on the orthonormal `signals`."""

    signals: Signals
    to_scores: Array  # (k, k)
    layout: Layout
    readout: Array  # (analytes, k)
    direct: Array | None
    real: Array  # (k,) whether each calibrated signal is more than noise could make
    noise: Noise


def prepared(calibrated: CalibratedSignals, ranks: tuple[int, ...], gappy: bool) -> Prepared:
    arrays, frames = calibrated.signals, calibrated.frames
    if gappy:
        # Holes in the signals would pass for selectivity, in the starts and the preconditioner.
        known = ~jnp.isnan(calibrated.origin)[None] | (arrays != 0)
        arrays = jax.vmap(gaps.bridged)(arrays, known)
    signals, to_scores = orthonormal_signals(arrays, None if gappy else frames)
    return Prepared(
        signals=signals,
        to_scores=to_scores,
        layout=layout(signals, frames or calibrated.spans, calibrated.spans, ranks),
        readout=matmul(calibrated.readout, to_scores.T),
        direct=calibrated.direct,
        real=lengths(arrays) ** 2 > calibrated.noise.edge * calibrated.noise.typical**2,
        noise=calibrated.noise,
    )


class Separated(NamedTuple):
    choice: Choice
    spread: Array  # (analytes,) with what the residual adds to a result
    residual: Array


def of_complete(shared: Prepared, x: Array, context: Context, cleared: Array) -> Separated:
    """A sample that is `cleared` is known to hold no interferent."""
    sample = whole(x, shared.signals)
    core = compressed(shared.layout, sample.rest(sample.products), sample.products, sample.size)
    fine = _FINE if shared.direct is None else _FINEST

    def attempt(count: Any, guess: Array, enough: Array, not_worth_starts: Array) -> Outcome:
        ranks, rough = jnp.minimum(count, jnp.array(context.ranks)), jnp.asarray(False)
        goal = Goal(wanted=ranks[0] > 0, cells=x.size, slight=_COARSE / x.size)
        fit, most = core.plain(context.ranks), core.loss_for(not_worth_starts, ranks)
        if _may_hold_any(count):
            fit, rough = best_minimum(core, ranks, context.ranks, guess, enough, most, goal)
        rough |= goal.wanted & (fit.loss > most)
        left, fit = core.sample.residual(fit), fit._replace(model=core.expanded(fit.model))
        if _may_hold_any(count):
            goal = goal._replace(wanted=goal.wanted & ~rough, slight=fine / x.size)
            fit = descend(sample, fit, ranks, goal)
        return _outcome(shared, sample, fit, rough, left, left)._replace(guess=fit.coefficients)

    counter = _counter(shared, sample, x.size, context, attempt, cleared)
    choice = counter.choose(max(context.ranks), context.auto, sample.products)
    fit, spread = choice.trial.outcome.fit, choice.trial.outcome.spread
    if shared.direct is not None:
        spread = root(spread**2 + unabsorbed(sample, fit, shared.direct))
    return Separated(choice=choice, spread=spread, residual=sample.residual(fit))


def with_gaps(
    shared: Prepared, x: Array, seen: Array, context: Context, cleared: Array
) -> Separated:
    """As `of_complete`. Each count starts from a core with the gaps filled by the last."""
    sample = whole(x, shared.signals)
    plain = gaps.least_squares(sample, seen, context.ranks)

    def with_model(ranks: Array, last: Fit, enough: Array, most: Array) -> tuple[Fit, Array, Array]:
        filled = gaps.bridged(sample.residual(last), seen)
        core = compressed(
            shared.layout, tucker.compose(*last.model) + filled, last.coefficients, sample.size
        )
        # What was filled in may be wrong by as much as it is, and so raise the core's loss.
        doubt = 2 * jnp.sqrt(squares((1 - seen) * filled))
        surely = (jnp.sqrt(core.loss_for(most, ranks)) + doubt) ** 2
        goal = Goal(wanted=ranks[0] > 0, cells=x.size, slight=_OF_FILLED)
        fit, rough = best_minimum(
            core, ranks, context.ranks, last.coefficients, enough, surely, goal
        )
        goal = goal._replace(wanted=goal.wanted & ~rough, slight=_FINE / x.size)
        fit = fit._replace(model=core.expanded(fit.model))
        fit, residual = gaps.descend(sample, seen, fit, ranks, goal, most)
        return fit, residual, tucker.contract(residual, core.bases)

    def attempt(count: Any, last: Fit, enough: Array, not_worth_starts: Array) -> Outcome:
        ranks = jnp.minimum(count, jnp.array(context.ranks))
        found = without = plain, seen * sample.residual(plain), 0 * shared.layout.signals.arrays[0]
        if _may_hold_any(count):
            fitted = partial(with_model, ranks, last, enough, not_worth_starts)
            found = lax.cond(anywhere(ranks[0] > 0), fitted, lambda: without)
            found = either(ranks[0] > 0, found, without)
        fit, residual, on_core = found
        rough = (ranks[0] > 0) & (fit.loss > not_worth_starts)
        outcome = _outcome(shared, sample, fit, rough, residual, on_core)
        return outcome._replace(guess=fit, floor=outcome.floor * (ranks[0] > 0))

    counter = _counter(shared, sample, jnp.sum(seen), context, attempt, cleared)
    choice = counter.choose(max(context.ranks), context.auto, plain)
    # The search judged by the complete sample's spread, and the gaps can only widen it.
    trial, fit = choice.trial, choice.trial.outcome.fit
    spread = root(gaps.variances(sample, seen, fit, shared.readout, shared.direct))
    spread = jnp.where(jnp.isinf(trial.outcome.spread), jnp.inf, spread)
    reach = jnp.maximum(trial.reach, reach_of(spread, counter.usual, trial.deviation, trial.bias))
    status = first_of(
        apart_from(choice.status, Status.MAX_ITER),
        (is_ambiguous(reach), Status.AMBIGUOUS),
        choice.status,
    )
    choice = choice._replace(status=status, evidence=choice.evidence._replace(reach=reach))
    return Separated(choice=choice, spread=spread, residual=seen * sample.residual(fit))


def _may_hold_any(count: Any) -> bool:
    """A count that is known to be zero needs no search in the program."""
    return not isinstance(count, int) or count > 0


def _counter(
    shared: Prepared, sample: Sample, cells: Any, context: Context, attempt: Any, cleared: Array
) -> Counter:
    cells = jnp.asarray(cells, sample.x.dtype) - jnp.sum(jnp.any(shared.to_scores != 0, axis=1))

    def freedom(count: Array) -> Array:
        ranks = jnp.minimum(count, jnp.array(context.ranks))
        return cells - tucker.parameters(sample.x.shape, ranks)

    return Counter(
        noise=shared.noise,
        size=sample.size,
        usual=length(shared.readout, axis=1),
        freedom=freedom,
        solve=attempt,
        cleared=cleared,
    )


def _outcome(
    shared: Prepared, sample: Sample, fit: Fit, rough: Array, residual: Array, on_core: Array
) -> Outcome:
    """`residual` holds all the structure that is left, and `on_core` is its part on the core."""
    t, covariance = fit.coefficients, inverse(fit.hessian)
    spread = jnp.sqrt(jnp.sum(matmul(shared.readout, covariance) * shared.readout, axis=1))
    # A signal that the interferents can make entirely is dropped from the inverse.
    dropped = jnp.any(diagonal(covariance) == 0)
    # The standards' scores on the loadings of PLS are orthonormal. A loading of mere noise takes a
    # vast score from an interferent that is not yet modelled, which must not excuse it.
    leverage = (shared.direct is not None) * squares(shared.real * matmul(t, shared.to_scores))
    return Outcome(
        fit=fit,
        residual=residual,
        shares=matmul(shared.readout, t),
        spread=jnp.where(dropped | ran_away(sample, fit), jnp.inf, spread),
        size=length(t),
        converged=fit.converged,
        rough=rough,
        loss=fit.loss,
        points_left_out=jnp.asarray(sum(sample.x.shape) - sum(residual.shape), t.dtype),
        # A further term is in the core, and takes little from outside it.
        floor=jnp.maximum(fit.loss - jnp.sum(on_core**2), 0) / 2,
        leverage=leverage,
    )
