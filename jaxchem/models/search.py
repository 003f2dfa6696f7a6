"""The best of several starts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels import batching
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.algebra.spectral import undetermined
from jaxchem_kernels.products import epsilon, root
from jaxchem_kernels.solvers.gauss_newton import Minimum
from jaxtyping import PyTree

from .minimum import descend, scattered
from .misfit import has_negative_spectrum, leaves_structure
from .model import Parameters
from .projection import narrowed, project, unexplained


class _Attempt(NamedTuple):
    minimum: Minimum
    variance: Array
    negative: Array  # a spectrum is
    sound: Array


def search(starts: int, on_demand: bool, problem: PyTree) -> Minimum:
    """With `on_demand`, a sound fit from the given start is kept, whatever others might reach.

    Of fits that are alike within the noise, the first is taken whose rates are not exchanged.
    The `problem` is the models with what is free in them, the `Measured` data, and the most steps.
    """
    (models, loose), measured, most = problem
    parameters = Parameters(models, loose, measured.data.dtype)
    size, moves = jnp.sum(measured.data**2), parameters.lower < parameters.upper
    narrow = narrowed(measured)
    if starts == 1:
        return descend(unexplained, parameters, parameters.start, narrow, size, most)

    def attempt(start: Array) -> _Attempt:
        best = descend(unexplained, parameters, start, narrow, size, most)
        # Only the sign of a spectrum needs the true channels.
        judged = measured if parameters.exchangeable else narrow
        projection = project(parameters.profiles(best.x), judged, jnp.sum(moves))
        variance = projection.residuals.variance * judged.data.size / measured.data.size
        information = best.at.curvature * (moves[:, None] & moves[None])
        errors = root(diagonal(inverse(information)) * variance)
        loose = undetermined(information) | ~(errors <= parameters.determined_within(best.x))
        negative = jnp.asarray(False)
        if parameters.exchangeable:
            negative = has_negative_spectrum(
                projection.spectra, projection.deviations, projection.residuals
            )
        doubtful = jnp.any(moves & loose) | parameters.on_bound(best.x) | negative
        doubtful |= leaves_structure(projection.residuals, len(parameters.given[0]))
        return _Attempt(best, variance, negative, sound=best.converged & ~doubtful)

    points = scattered(parameters, starts)
    if on_demand and batching.on_cpu():
        attempts = _until_sound(attempt, points)
    else:
        attempts = batching.map_samples(attempt, points, shared=batching.size_of(measured))
    losses = jnp.where(jnp.isnan(attempts.minimum.at.loss), jnp.inf, attempts.minimum.at.loss)
    least = jnp.argmin(losses)
    slack = (
        jnp.nan_to_num(attempts.variance[least], posinf=0) / 100 + 64 * epsilon(size) ** 1.5 * size
    )
    alike = losses <= losses[least] * (1 + 100 * epsilon(size)) + slack
    chosen = jnp.argmax(alike * (1 + attempts.minimum.converged + 2 * ~attempts.negative))
    chosen = jnp.where(on_demand & attempts.sound[0], 0, chosen)
    return jax.tree.map(lambda x: x[chosen], attempts.minimum)


def _until_sound(attempt: Callable[[Array], _Attempt], points: Array) -> _Attempt:
    """A CPU takes one start after another, so it can stop after the first."""
    attempt = jax.jit(attempt)  # so that it is traced once
    shapes = attempt.eval_shape(points[0])
    empty = jax.tree.map(lambda x: jnp.zeros((len(points), *x.shape), x.dtype), shapes)

    def another(state: tuple[Array, _Attempt]) -> tuple[Array, _Attempt]:
        count, attempts = state
        candidate = attempt(points[count])
        return count + 1, jax.tree.map(lambda x, new: x.at[count].set(new), attempts, candidate)

    def going(state: tuple[Array, _Attempt]) -> Array:
        return (state[0] < len(points)) & batching.anywhere(~state[1].sound[0])

    return lax.while_loop(going, another, (jnp.zeros((), jnp.int32), empty))[1]
