"""The derivative of a resolution: that of the point which one more sweep leaves in place."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tensor
from jaxchem_kernels.implicit import at_fixed_point, constant, differentiated_as
from jaxchem_kernels.products import length, ratio, unit
from jaxtyping import PyTree

from . import splitting
from .constraints.base import Constraint, Layout
from .constraints.rules import Rules

Solution = tuple[tuple[Array, ...], tuple[PyTree, ...]]  # the factors, and the constraints' reports


class _Point(NamedTuple):
    shapes: list[Array]  # of all modes but the first, in units of their lengths in the solution
    copies: Sequence[splitting.Copies | None]


class _Problem(NamedTuple):
    solution: Solution
    copies: Sequence[splitting.Copies | None]
    data: Array
    weights: Array | None
    constraints: list[list[Constraint]]


def followed(
    solution: Solution,
    copies: Sequence[splitting.Copies | None],
    data: Array,
    weights: Array | None,
    rules: Sequence[Rules],
) -> Solution:
    """`solution`, differentiable in the data, the weights and the constraints' values."""
    constraints = [[constraint for constraint, _ in rule.placed] for rule in rules]
    problem = _Problem(*constant((solution, list(copies))), data, weights, constraints)
    return differentiated_as(partial(_followed, [rule.layout for rule in rules]), solution, problem)


def _followed(layouts: Sequence[Layout], problem: _Problem) -> Solution:
    def step(point: _Point, problem: _Problem) -> _Point:
        """Where two modes leave a scale open the later keeps its length, which else may drift."""
        pairs = zip(problem.constraints, layouts, strict=True)
        free = [Rules(*pair).leaves_scale() for pair in pairs]
        ((factors, _), copies), carried, shapes = _sweep(layouts, point, problem), free[0], []
        for factor, entry, loose in zip(
            factors[1:], problem.solution[0][1:], free[1:], strict=True
        ):
            size = jnp.where(loose & carried, length(factor, axis=1), length(entry, axis=1))
            shapes.append(ratio(factor, size[:, None]))
            carried |= loose
        return _Point(shapes, copies)

    point = _Point([unit(factor, axis=1) for factor in problem.solution[0][1:]], problem.copies)
    return _sweep(layouts, at_fixed_point(step, point, problem), problem)[0]


def _sweep(
    layouts: Sequence[Layout], point: _Point, problem: _Problem
) -> tuple[Solution, list[splitting.Copies | None]]:
    (solved, reports), _, data, weights, constraints = problem
    sizes = [length(factor, axis=1, keepdims=True) for factor in solved[1:]]
    factors = [solved[0], *(shape * size for shape, size in zip(point.shapes, sizes, strict=True))]
    weighted = tensor.split(data if weights is None else weights * data)
    arrays = weighted, None if weights is None else tensor.split(weights)
    rules, copies = list(map(Rules, constraints, layouts)), list(point.copies)
    old, new, scale = iter(reports), [], splitting.scale_of(data, weights)
    for mode, equations in enumerate(
        splitting.normal_equations(arrays, factors, rules, copies, scale)
    ):
        rule = rules[mode]
        states = tuple(None if state is None else next(old) for state in rule.begin(None).states)
        factors[mode], states = rule.repeat(equations.gram, equations.rhs, solved[mode], states)
        new += [state for state in states if state is not None]
    return (tuple(factors), tuple(new)), copies
