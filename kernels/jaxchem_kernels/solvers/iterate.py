"""A fixed-point loop with safeguarded extrapolation, for alternating least squares."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import PyTree

from ..batching import anywhere, either
from ..products import epsilon

_LONG_RUN = 30  # sweeps with unbroken momentum, which go as far as some 130 plain ones
_BLOCK = 128  # a derivative follows so many blocks of so many sweeps, and stores one of each


class Iterate(NamedTuple):
    """One sweep's outcome. `loss` and `move` are shares of the data's sum of squares."""

    point: PyTree  # what the next sweep starts from, and what is extrapolated
    extra: PyTree  # whatever else the sweep found
    loss: Array
    move: Array  # how far the sweep moved the fitted data; free of cancellation, unlike the loss
    figure: Array | None = None  # for the history


class Outcome(NamedTuple):
    step: Iterate
    iterations: Array
    converged: Array
    history: Array | None  # each sweep's figure, and then NaN


class _State(NamedTuple):
    step: Iterate
    previous: PyTree
    run: Array  # sweeps since the momentum was last dropped
    sweeps: Array
    least_move: Array
    stalled: Array
    history: Array | None


def default_tolerance(dtype: DTypeLike) -> float:
    return max(1e-9, 8 * float(jnp.finfo(dtype).eps))


def iterate(
    sweep: Callable[[PyTree, PyTree], Iterate],
    start: Iterate,
    tol: Array,
    max_iter: Array,
    *,
    accelerate: bool,
    descends: bool,
    from_residuals: bool,
    polish: Array | int = 0,
    creeping: Array | float = 0,
    history: int = 0,
    retrace: Array | None = None,
) -> Outcome:
    """Repeat `sweep(point, extra)` until it moves the fit by less than `tol` times the loss.

    Extrapolation follows Nesterov's schedule. A sweep from an extrapolated point that raises
    the loss is thrown away and the momentum dropped. Where a plain sweep may itself raise the
    loss (`descends=False`), it is thrown away only if it also moves further than the last.
    `from_residuals` says that the loss is summed from them, and so rounds far more finely.
    For the first `polish` sweeps the tolerance is far finer, in float64. `creeping` is a
    coarser one, for when the momentum has long carried the point along a nearly flat valley.
    The figures of the first `history` sweeps are kept.

    With `retrace` it takes just that many sweeps, in a loop that can be differentiated.
    """
    eps = epsilon(start.loss)

    def converged(state: _State) -> Array:
        limit = jnp.where(state.sweeps < polish, 1e-16, tol) if eps < 1e-10 else tol
        limit = jnp.maximum(limit, jnp.where(state.run >= _LONG_RUN, creeping, 0 * limit))
        small = state.step.move < limit * jnp.maximum(state.step.loss, 100 * eps)
        at_rounding = (tol > 0) & (state.stalled > 20) & (state.step.move < eps**1.5)
        return small | at_rounding

    def going(state: _State) -> Array:
        return (state.sweeps < max_iter) & ~converged(state) & ~jnp.isnan(state.step.move)

    def advance(state: _State) -> _State:
        last = state.step
        if accelerate:
            run = state.run.astype(last.loss.dtype)
            push = jnp.maximum(run - 1, 0) / (run + 2)
            trial = jax.tree.map(lambda x, old: x + push * (x - old), last.point, state.previous)
            step = sweep(trial, last.extra)
            rounding = eps * (jnp.sqrt(jnp.abs(last.loss)) if from_residuals else 8)
            better = step.loss <= last.loss + rounding
            # Below the loss's rounding only the move can tell that momentum has overshot.
            overshot = (step.loss > last.loss - rounding) & (step.move > last.move)
            keep = (push == 0) | better | ((not descends) & (step.move < last.move))
            step = either(keep, step, last)
            run_length = jnp.where(keep & ~(overshot & (push > 0)), state.run + 1, 0)
            state = state._replace(previous=last.point, run=run_length)
        else:
            step = sweep(last.point, last.extra)
        if state.history is not None:
            state = state._replace(history=state.history.at[state.sweeps].set(step.figure))
        return state._replace(
            step=step,
            sweeps=state.sweeps + 1,
            least_move=jnp.minimum(state.least_move, step.move),
            stalled=jnp.where(step.move < state.least_move, 0, state.stalled + 1),
        )

    zero = jnp.zeros((), jnp.int32)
    first = _State(
        step=start,
        previous=start.point if accelerate else None,
        run=zero,
        sweeps=zero,
        least_move=start.move,
        stalled=zero,
        history=jnp.full(history, jnp.nan, start.loss.dtype) if history else None,
    )
    if retrace is None:
        state = lax.while_loop(going, advance, first)
    else:
        state = _retraced(advance, first, retrace)
    return Outcome(state.step, state.sweeps, converged(state), state.history)


def _retraced(advance: Callable[[_State], _State], first: _State, sweeps: Array) -> _State:
    """The backward pass computes each block of sweeps again, so it stores few states."""

    def repeated(step: Callable[[_State], _State]) -> Callable[[_State], _State]:
        @partial(jax.checkpoint, prevent_cse=False)
        def unless_done(state: _State, _: None) -> tuple[_State, None]:
            return lax.cond(anywhere(state.sweeps < sweeps), step, lambda same: same, state), None

        return lambda state: lax.scan(unless_done, state, length=_BLOCK)[0]

    return repeated(repeated(lambda old: either(old.sweeps < sweeps, advance(old), old)))(first)
