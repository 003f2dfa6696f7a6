"""Derivatives of a solution, from the conditions that define it or a function that repeats it.

A solver runs on `constant` inputs. Nothing here is traced until someone differentiates, so the
functions passed in must take every array as an argument, and close over none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg
from jaxtyping import PyTree

from .products import epsilon, matmul, ratio, squares

T = TypeVar("T")
Linear = Callable[[Array], Array]
LinearSolver = Callable[[Linear, Array], Array]
Condition = Callable[[Array, PyTree], Array]  # zero at a solution, for these inputs

_MAX_STEPS = 1000


def constant(tree: T) -> T:
    """`tree` without derivatives. What is not traced stays as it is."""
    return jax.tree.map(
        lambda x: lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x, tree
    )


def differentiated_as(surrogate: Callable[[PyTree], T], value: T, inputs: PyTree) -> T:
    """`value`, with the derivatives of `surrogate(inputs)`, which would compute it again."""
    return _differentiated_as(surrogate, constant(value), inputs)


def at_minimum(loss: Callable[[T, PyTree], Array], point: T, inputs: PyTree) -> T:
    """`point`, which minimises `loss(point, inputs)`. Its Hessian should be of order one."""
    flat, unravel = ravel_pytree(constant(point))
    gradient = jax.grad(lambda x, inputs: loss(unravel(x), inputs))
    return unravel(_root(gradient, _solve_symmetric, flat, inputs))


def at_fixed_point(step: Callable[[T, PyTree], T], point: T, inputs: PyTree) -> T:
    """`point`, which `step(point, inputs)` maps to itself. Its parts should be of one size.

    Where fixed points form a family, the derivative is the least change that stays in it.
    """
    flat, unravel = ravel_pytree(constant(point))

    def gap(x: Array, inputs: PyTree) -> Array:
        return x - ravel_pytree(step(unravel(x), inputs))[0]

    return unravel(_root(gap, _solve_least_norm, flat, inputs))


def _push(function: Callable[[PyTree], T], inputs: PyTree, tangents: PyTree) -> T:
    """The derivative along `tangents`, in the inputs that move."""
    tree: Any
    leaves, tree = jax.tree.flatten(inputs)
    changes = tree.flatten_up_to(tangents)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def moved(*values: Array) -> T:
        by_index = dict(zip(moving, values, strict=True))
        return function(tree.unflatten([by_index.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(moved, [leaves[i] for i in moving], [changes[i] for i in moving])[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiated_as(surrogate: Callable[[PyTree], T], value: T, inputs: PyTree) -> T:
    return value


@partial(_differentiated_as.defjvp, symbolic_zeros=True)
def _surrogate_rule(
    surrogate: Callable[[PyTree], T], primals: PyTree, tangents: PyTree
) -> tuple[T, T]:
    return _differentiated_as(surrogate, *primals), _push(surrogate, primals[1], tangents[1])


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(condition: Condition, solver: LinearSolver, point: Array, inputs: PyTree) -> Array:
    return point


@partial(_root.defjvp, symbolic_zeros=True)
def _root_rule(
    condition: Condition, solver: LinearSolver, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    point, inputs = _root(condition, solver, *primals), primals[1]
    linear = jax.jit(jax.linearize(lambda x: condition(x, inputs), point)[1])
    push = _push(partial(condition, point), inputs, tangents[1])
    symmetric = solver is _solve_symmetric
    return point, lax.custom_linear_solve(linear, -push, solver, solver, symmetric=symmetric)


def _solve_symmetric(linear: Linear, rhs: Array) -> Array:
    size, eps = jnp.max(jnp.abs(rhs)), epsilon(rhs)  # units must not underflow the squares
    stopping: Any = {
        "tol": jnp.asarray(eps**0.75, rhs.dtype),
        "atol": 0 * size,
        "maxiter": _MAX_STEPS,
    }
    return size * cg(lambda x: linear(x) + eps * x, ratio(rhs, size), **stopping)[0]


class _LeastNorm(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    slope: Array  # the squares of the last gradient
    first_slope: Array
    steps: Array


def _solve_least_norm(linear: Linear, rhs: Array) -> Array:
    """By conjugate gradients for least squares, which hold the map and its transpose once each.

    The ridge lies above what an unfinished iteration leaves of a zero singular value. So a
    direction that is fixed a million times more weakly than others counts as open; in float32,
    3,000 times.
    """
    transposed, size = jax.linear_transpose(linear, rhs), jnp.max(jnp.abs(rhs))
    ridge = max(1e-12, eps := epsilon(rhs))

    def step(state: _LeastNorm) -> _LeastNorm:
        gradient = transposed(state.residual)[0] - ridge * state.x
        slope = squares(gradient)
        direction = gradient + ratio(slope, state.slope) * state.direction
        image = linear(direction)
        stride = ratio(matmul(gradient, direction), squares(image) + ridge * squares(direction))
        first = jnp.where(state.steps == 0, slope, state.first_slope)
        x, residual = state.x + stride * direction, state.residual - stride * image
        return _LeastNorm(x, residual, direction, slope, first, state.steps + 1)

    def going(state: _LeastNorm) -> Array:
        far = (state.slope > eps**1.5 * state.first_slope) & (state.steps < _MAX_STEPS)
        return far | (state.steps == 0)

    nothing, zero = jnp.zeros_like(rhs), jnp.zeros_like(size)
    start = _LeastNorm(nothing, ratio(rhs, size), nothing, zero, zero, jnp.int32(0))
    return size * lax.while_loop(going, step, start).x
