"""Least squares in the free parameters of hard models, with implicit derivatives."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.small import diagonal
from jaxchem_kernels.implicit import at_minimum, constant, differentiated_as
from jaxchem_kernels.products import ratio
from jaxchem_kernels.solvers.gauss_newton import Minimum, least_squares
from jaxtyping import PyTree

from .model import Parameters

Residual = Callable[[Array, PyTree], Array]  # of the profiles and the inputs; no closure


# Other starts lie within this many decades of the given one.
_SCATTER = 3


def minimise(
    residual: Residual,
    parameters: Parameters,
    start: Array,
    inputs: PyTree,
    size: Array,
    most: Array | int,
) -> Minimum:
    """`size` is the data's sum of squares, and `most` the most steps."""
    best = descend(residual, parameters, start, inputs, size, most)
    return differentiable(residual, parameters, best, inputs)


def descend(
    residual: Residual,
    parameters: Parameters,
    start: Array,
    inputs: PyTree,
    size: Array,
    most: Array | int,
    held: Array | bool = False,
) -> Minimum:
    """As `minimise`, without derivatives. The values that are `held` stay at their start."""
    given, inputs, start, size = constant((parameters.given, inputs, start, size))
    fixed = Parameters(*given, start.dtype)
    return least_squares(
        lambda x: residual(fixed.profiles(x), inputs),
        start,
        jnp.where(held, start, fixed.lower),
        jnp.where(held, start, fixed.upper),
        size,
        max_iter=most,
        near=fixed.near,
    )


def differentiable(
    residual: Residual, parameters: Parameters, best: Minimum, inputs: PyTree
) -> Minimum:
    solution = best.x, ratio(1, jnp.sqrt(diagonal(best.at.curvature))), parameters.given, inputs
    return best._replace(x=differentiated_as(partial(_followed, residual), best.x, solution))


def scattered(parameters: Parameters, count: int) -> Array:
    """(count, parameters): the given start, then others spread evenly around it.

    They follow an additive recurrence on the generalised golden ratio, so no key is needed.
    """
    size, golden = len(parameters.start), 2.0
    for _ in range(40):
        golden = (1 + golden) ** (1 / (size + 1))
    places = (0.5 + np.arange(count)[:, None] * golden ** -np.arange(1.0, size + 1)[None]) % 1
    decades = jnp.asarray(_SCATTER * (2 * places - 1), parameters.start.dtype)
    return constant(jax.vmap(partial(parameters.shifted, parameters.start))(decades))


def moved(x: Array, change: Array, lower: Array, upper: Array) -> Array:
    """A parameter on its bound follows the bound."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x + change))


def _moved(step: Array, solution: PyTree) -> tuple[Parameters, Array]:
    x, scale, given, _ = solution
    parameters = Parameters(given[0], given[1], x.dtype)
    return parameters, moved(x, scale * step, parameters.lower, parameters.upper)


def _followed(residual: Residual, solution: PyTree) -> Array:
    def loss(step: Array, solution: PyTree) -> Array:
        parameters, x = _moved(step, solution)
        return jnp.sum(residual(parameters.profiles(x), solution[-1]) ** 2) / 2

    return _moved(at_minimum(loss, jnp.zeros_like(solution[0]), solution), solution)[1]
