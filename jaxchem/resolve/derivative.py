"""The derivative of a resolution: that of the point which one more sweep leaves in place."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.implicit import at_fixed_point, constant, differentiated_as
from jaxchem_kernels.products import length, ratio, unit

from .constraints.base import Layout
from .constraints.rules import Rules

Solution = tuple[tuple[Array, ...], tuple[Any, ...]]  # the factors and the constraints' reports


def followed(
    solution: Solution, data: Array, weights: Array | None, rules: Sequence[Rules]
) -> Solution:
    """`solution`, differentiable in the data, the weights and the constraints' values."""
    problem = constant(solution), data, weights, [[c for c, _ in rule.placed] for rule in rules]
    return differentiated_as(partial(_followed, [rule.layout for rule in rules]), solution, problem)


def _followed(layouts: Sequence[Layout], problem: Any) -> Solution:
    def step(point: list[Array], problem: Any) -> list[Array]:
        """Where two modes leave a scale open the later keeps its length, which else may drift."""
        (found, _), *_, constraints = problem
        free = [Rules(*entry).leaves_scale() for entry in zip(constraints, layouts, strict=True)]
        factors, carried, shapes = _sweep(layouts, point, problem)[0], free[0], []
        for factor, entry, loose in zip(factors[1:], found[1:], free[1:], strict=True):
            size = jnp.where(loose & carried, length(factor, axis=1), length(entry, axis=1))
            shapes.append(ratio(factor, size[:, None]))
            carried |= loose
        return shapes

    point = [unit(factor, axis=1) for factor in problem[0][0][1:]]
    return _sweep(layouts, at_fixed_point(step, point, problem), problem)


def _sweep(layouts: Sequence[Layout], point: list[Array], problem: Any) -> Solution:
    """From all modes but the first, each profile in units of its length in the solution."""
    (found, reports), data, weights, constraints = problem
    sizes = [length(factor, axis=1, keepdims=True) for factor in found[1:]]
    factors = [found[0], *(shape * size for shape, size in zip(point, sizes, strict=True))]
    weighted = tensor.split(data if weights is None else weights * data)
    split, old, new = None if weights is None else tensor.split(weights), iter(reports), []
    for mode, (gram, rhs) in enumerate(tensor.normal_equations(weighted, split, factors)):
        rule = Rules(constraints[mode], layouts[mode])
        states = tuple(None if state is None else next(old) for state in rule.begin(None).states)
        factors[mode], states = rule.repeat(gram, rhs, found[mode], states)
        new += [state for state in states if state is not None]
    return tuple(factors), tuple(new)
