"""Down to the nearest minimum of a complete sample or a core.

Damped Gauss-Newton on t, with L projected out. The signals' Jacobian is their part outside the
tangent space of L.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra import tucker
from ..algebra.small import solve
from ..batching import either
from ..products import epsilon, matmul, overlaps, squares
from .problem import Fit, Sample, ran_away

_MAX_STEPS = 200
# A spare rank chases noise for long. After so many steps, this share of a cell's variance will do.
_PATIENCE, _NEAR_ENOUGH = 10, 0.05
_ROUGH = 1e-2  # of the loss, for a fit that only has to show that it is poor


class Goal(NamedTuple):
    """When a descent ends."""

    wanted: Array  # whether to take any step
    cells: int  # of the whole sample
    slight: float  # the least gain that is worth a step, as a share of the loss
    rough: Any = False
    wait: Any = 0  # steps in which L settles before t moves

    def is_met(self, sample: Sample, fit: Fit, gain: Array, steps: Array) -> Array:
        late = max(self.slight, _NEAR_ENOUGH / self.cells)
        slight = jnp.where(steps < _PATIENCE, self.slight * fit.loss, late * fit.loss)
        slight = jnp.where(self.rough, _ROUGH * fit.loss, slight)
        rounding = (8 * epsilon(gain) * sample.size) ** 2
        return (gain <= slight + rounding) & (steps >= self.wait)

    def goes_on(self, sample: Sample, fit: Fit, steps: Array) -> Array:
        unfinished = (steps < _MAX_STEPS) & ~fit.converged & ~ran_away(sample, fit)
        return self.wanted & ((steps == 0) | unfinished)


def is_better(sample: Sample, loss: Array, last: Array) -> Array:
    return loss <= last + 4 * epsilon(loss) * jnp.sqrt(last) * sample.size


def damped(damping: Array, better: Array) -> Array:
    return jnp.where(better, damping / 5, jnp.maximum(4 * damping, 0.1))


def hessian(sample: Sample, absorbed: Array) -> Array:
    """From the Gram matrix of the signals' parts in the tangent space of L."""
    identity = jnp.eye(len(absorbed), dtype=absorbed.dtype)
    return sample.signals.gram - absorbed + 8 * epsilon(absorbed) * identity


class _Point(NamedTuple):
    fit: Fit
    gradient: Array
    gain: Array  # what L alone could still take from the loss


def _evaluated(sample: Sample, t: Array, last: Fit, ranks: Array) -> _Point:
    rest = sample.rest(t)
    model = tucker.refine(rest, last.model.bases, ranks)
    residual = rest - tucker.compose(*model)
    signals, spaces = sample.signals, tucker.row_spaces(model.core, ranks)
    # For a matrix, `refine` has left nothing along the first basis, which saves a product.
    left = tucker.directions(residual, model.bases, spaces, settled=residual.ndim == 2)

    # All that concerns the signals is done on their frames, where it is small.
    def on_frames(parts: tucker.Bases) -> tucker.Bases:
        if signals.frames is None:
            return parts
        return tuple(overlaps(on, part) for on, part in zip(signals.frames, parts, strict=True))

    bases = on_frames(model.bases)
    own = jax.vmap(lambda signal: tucker.directions(signal, bases, spaces))(signals.arrays)
    taken = jax.vmap(tucker.flat)(own.core, own.sides)
    wholes = taken if signals.frames is None else jax.vmap(tucker.flat)(own.core, own.wholes)
    along = sample.products - matmul(signals.gram, t)
    along -= matmul(own.core.reshape(len(t), -1), model.core.ravel())
    if t.dtype == jnp.float32:  # too coarse for that difference of large sums
        along = signals.products(residual)
    return _Point(
        fit=last._replace(
            coefficients=t,
            model=model,
            loss=squares(residual) + sample.outside,
            hessian=hessian(sample, matmul(wholes, taken.T)),
        ),
        gradient=along - matmul(wholes, tucker.flat(left.core, on_frames(left.sides))),
        gain=squares(tucker.flat(left.core, left.sides)),
    )


class _Descent(NamedTuple):
    steps: Array
    point: _Point
    damping: Array
    proposal: Array  # (k,) the coefficients to try next


def descend(sample: Sample, start: Fit, ranks: Array, goal: Goal) -> Fit:
    """From the coefficients and the bases of `start`."""
    t = start.coefficients
    identity, zero = jnp.eye(len(t), dtype=t.dtype), jnp.zeros((), t.dtype)

    def step(state: _Descent) -> _Descent:
        """Move to the proposed point if it is better, and propose the next."""
        steps, last = state.steps, state.point
        trial = _evaluated(sample, state.proposal, last.fit, ranks)
        better = (steps == 0) | is_better(sample, trial.fit.loss, last.fit.loss)
        point, damping = either(better, trial, last), damped(state.damping, better)
        change = solve(point.fit.hessian * (1 + damping * identity), point.gradient)
        gain = point.gain + jnp.sum(change * point.gradient) * (1 + damping)
        fit = point.fit._replace(converged=goal.is_met(sample, point.fit, gain, steps))
        return _Descent(
            steps=steps + 1,
            point=point._replace(fit=fit),
            damping=damping,
            proposal=fit.coefficients + change * (steps >= goal.wait),
        )

    first = _Descent(
        steps=jnp.zeros((), int),
        point=_Point(fit=start, gradient=t, gain=zero),
        damping=zero,
        proposal=t,
    )
    last = lax.while_loop(lambda s: goal.goes_on(sample, s.point.fit, s.steps), step, first)
    fit = last.point.fit
    # So short a step needs no test. L lags behind it.
    return fit._replace(coefficients=jnp.where(fit.converged, last.proposal, fit.coefficients))
