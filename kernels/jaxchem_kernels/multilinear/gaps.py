"""Down to the nearest minimum of a sample with missing cells.

Each Gauss-Newton step solves Jᵀ W J z = Jᵀ W e by conjugate gradients, with W the measured cells.
The complete sample's closed form is the preconditioner, so a few gaps take one turn.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..algebra import tucker
from ..algebra.conjugate import conjugate_gradients
from ..algebra.lowrank import interpolate
from ..algebra.small import diagonal, inverse, solve
from ..algebra.tucker import Tucker
from ..batching import either, map_samples
from ..products import epsilon, matmul, squares
from .descent import Goal, damped, hessian, is_better
from .problem import Fit, Sample, without_model

# What conjugate gradients may leave of the right-hand side. A variance is off by its square.
_LEFT_OF_STEP, _LEFT_OF_VARIANCE = 1e-2, 2e-3
_MOST_TURNS = 40
_FEW_SIGNALS = 6  # whose products in pairs take little memory


def bridged(array: Array, seen: Array) -> Array:
    """With gaps interpolated. Zeros would cut a band in two, and a fit keep only one half."""
    return interpolate(array, seen > 0, max(range(array.ndim), key=array.shape.__getitem__))


def measured_gram(signals: Array, seen: Array) -> Array:
    """Of `signals` (k, cells) on the measured cells."""
    if len(signals) > _FEW_SIGNALS:
        return matmul(signals * seen[None], signals.T)
    # The pairs are the same for all samples, which leaves each one product.
    return matmul((signals[:, None] * signals[None]), seen)


def least_squares(sample: Sample, seen: Array, widths: tuple[int, ...]) -> Fit:
    """The fit of the signals alone."""
    signals = sample.signals.arrays.reshape(len(sample.products), -1)
    gram = measured_gram(signals, seen.ravel()) + jnp.diag(~jnp.any(signals != 0, axis=1))
    t = solve(gram, sample.products)
    loss = squares(seen * sample.rest(t))
    return without_model(t, loss, seen.shape, widths)._replace(hessian=gram)


class _Linearised(NamedTuple):
    """A step is the change of t, then that of L beyond following t, as one vector."""

    hessian: Array  # (k, k), were the sample complete
    pull: Callable[[Array], Array]  # Jᵀ
    model_change: Callable[[Array], Array]
    solve: Callable[[Array, Array, float], Array]  # (right-hand side, damping, what may be left)


def _linearised(sample: Sample, seen: Array, model: Tucker) -> _Linearised:
    tangent, signals = tucker.tangent(model), sample.signals
    taken = jax.vmap(tangent)(signals.arrays)
    complete, k = hessian(sample, matmul(taken, taken.T)), len(taken)
    embed = jax.linear_transpose(tangent, sample.x)

    def pull(array: Array) -> Array:
        coordinates = tangent(array)
        return jnp.concatenate([signals.products(array) - matmul(taken, coordinates), coordinates])

    def model_change(step: Array) -> Array:
        return embed(step[k:] - matmul(step[:k], taken))[0]

    def solved(rhs: Array, damping: Array, left: float) -> Array:
        scale = jnp.concatenate([diagonal(complete), jnp.ones_like(rhs[k:])])
        ridge = damping * scale + 8 * epsilon(rhs)
        nearly = inverse(complete + jnp.diag(ridge[:k]))

        def normal(step: Array) -> Array:
            return pull(seen * (signals.combined(step[:k]) + model_change(step))) + ridge * step

        def precondition(side: Array) -> Array:
            return jnp.concatenate([matmul(nearly, side[:k]), side[k:] / (1 + damping)])

        return conjugate_gradients(normal, rhs, precondition, left, _MOST_TURNS)

    return _Linearised(hessian=complete, pull=pull, model_change=model_change, solve=solved)


class _Descent(NamedTuple):
    steps: Array
    fit: Fit
    residual: Array
    damping: Array


def descend(
    sample: Sample, seen: Array, start: Fit, ranks: Array, goal: Goal, most: Array
) -> tuple[Fit, Array]:
    """The fit from `start`, and its residual. With a loss above `most` it is only roughed out."""
    k = len(start.coefficients)

    def step(state: _Descent) -> _Descent:
        steps, fit, residual, damping = state
        linear = _linearised(sample, seen, fit.model)
        gradient = linear.pull(residual)
        change = linear.solve(gradient, damping, _LEFT_OF_STEP)
        gain = jnp.sum(change * gradient) * (1 + damping)

        t = fit.coefficients + change[:k]
        # Missing cells take the values that the step predicts for L.
        rest, predicted = sample.rest(t), tucker.compose(*fit.model) + linear.model_change(change)
        model = tucker.refine(jnp.where(seen > 0, rest, predicted), fit.model.bases, ranks)
        left = seen * (rest - tucker.compose(*model))
        trial = fit._replace(coefficients=t, model=model, loss=squares(left))
        better = is_better(sample, trial.loss, fit.loss)
        fit, residual = either(better, (trial, left), (fit, residual))
        met = goal._replace(rough=fit.loss > most).is_met(sample, fit, gain, steps)
        return _Descent(
            steps=steps + 1,
            fit=fit._replace(converged=met, hessian=linear.hessian),
            residual=residual,
            damping=damped(damping, better),
        )

    residual = seen * sample.residual(start)
    first = _Descent(
        steps=jnp.zeros((), int),
        fit=start._replace(loss=squares(residual)),
        residual=residual,
        damping=jnp.zeros((), residual.dtype),
    )
    last = lax.while_loop(lambda s: goal.goes_on(sample, s.fit, s.steps), step, first)
    return last.fit, last.residual


def variances(sample: Sample, seen: Array, fit: Fit, readout: Array, direct: Array | None) -> Array:
    """(results,) of `readout · t + direct · residual`, under unit noise."""
    linear, undamped = _linearised(sample, seen, fit.model), jnp.zeros((), seen.dtype)
    unknowns = len(jax.eval_shape(linear.pull, seen))
    sides = jnp.pad(readout, ((0, 0), (0, unknowns - readout.shape[1])))
    if direct is not None:
        direct = direct * seen.reshape(1, -1)
        sides = jnp.vstack([sides, jax.vmap(linear.pull)(direct.reshape(-1, *seen.shape))])
    forms = map_samples(
        lambda side: matmul(side, linear.solve(side, undamped, _LEFT_OF_VARIANCE)), sides
    )
    if direct is None:
        return forms
    of_readout, absorbed = jnp.split(forms, 2)
    return of_readout + jnp.maximum(jnp.sum(direct**2, axis=1) - absorbed, 0)
