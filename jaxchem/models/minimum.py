"""Least squares in the free parameters of hard models, with implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra.small import diagonal
from jaxchem_kernels.implicit import at_minimum, constant, differentiated_as
from jaxchem_kernels.products import ratio
from jaxchem_kernels.solvers.levenberg import Minimum, levenberg

from .model import Parameters

Residual = Callable[[Array, Any], Array]  # of the profiles and the inputs; it closes over nothing


def minimise(
    residual: Residual, parameters: Parameters, start: Array, inputs: Any, size: Array, most: Any
) -> Minimum:
    """`size` is the data's sum of squares, and `most` the most steps."""
    given, held, start, size = constant((parameters.given, inputs, start, size))
    fixed = Parameters(*given, start.dtype)
    best = levenberg(
        lambda x: residual(fixed.profiles(x), held),
        start,
        fixed.lower,
        fixed.upper,
        size,
        max_iter=most,
    )
    solution = best.x, ratio(1, jnp.sqrt(diagonal(best.hessian))), parameters.given, inputs
    return best._replace(x=differentiated_as(partial(_followed, residual), best.x, solution))


def moved(x: Array, change: Array, lower: Array, upper: Array) -> Array:
    """A parameter on its bound follows the bound."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x + change))


def _moved(step: Array, solution: Any) -> tuple[Parameters, Array]:
    x, scale, given, _ = solution
    parameters = Parameters(given[0], given[1], x.dtype)
    return parameters, moved(x, scale * step, parameters.lower, parameters.upper)


def _followed(residual: Residual, solution: Any) -> Array:
    def loss(step: Array, solution: Any) -> Array:
        parameters, x = _moved(step, solution)
        return jnp.sum(residual(parameters.profiles(x), solution[-1]) ** 2) / 2

    return _moved(at_minimum(loss, jnp.zeros_like(solution[0]), solution), solution)[1]
