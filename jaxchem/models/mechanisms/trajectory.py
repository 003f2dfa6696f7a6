"""Stiff differential equations, with derivatives from the sensitivity equations.

A step of length H is made several times over, in n = 1, 2, ... linearly implicit Euler steps

    y ← y + (I − h J)⁻¹ h f(y),    h = H / n

and the results are extrapolated to h = 0 (Deuflhard, SIAM Review 27, 1985). No step iterates. The
implicit methods of diffrax do, and made an accelerator wait for the host 384,000 times in one fit.

A fit differentiates forwards, and its own gradient then backwards. So each derivative is one more
integration, of a system that holds the sensitivities too.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.batching import either, in_blocks
from jaxchem_kernels.products import einsum, epsilon, identity, matmul
from jaxtyping import PyTree

Field = Callable[[Array, Array], Array]  # dy/dt from y and the parameters

# A higher order takes longer steps, but its extrapolation magnifies rounding.
_ORDER, _ORDER_IN_FLOAT32 = 7, 4
_MOST_STEPS = 5000  # between two times
# Values are followed to the relative tolerance down to this share of `scale`.
_SMALLEST = 1e-3


class _State(NamedTuple):
    time: Array
    values: Array
    stride: Array  # the next step, if no time is in its way
    reached: Array  # how many of the times
    steps: Array  # since the last of those
    results: Array


def trajectory(field: Field, first: Array, parameters: Array, times: Array, scale: Array) -> Array:
    """y at `times`, (times, values), from `first` at time zero; NaN from where that fails."""
    return _trajectory(field, len(first), first, parameters, times, scale)


def _extrapolation(counts: range) -> list[float]:
    """Lagrange's weights of the results from so many steps, for a step of zero."""
    return [math.prod(n / (n - other) for other in counts if other != n) for n in counts]


def _step(slope: Callable[[Array], Array], y: Array, span: Array, steering: int) -> Array:
    """The change of `y` over the `span`, and its error.

    Sensitivities have the Jacobian of the first `steering` values, so one inverse serves them all.
    """
    order = _ORDER if epsilon(y) < 1e-10 else _ORDER_IN_FLOAT32
    jacobian = jax.jacfwd(lambda own: slope(y.at[:steering].set(own))[:steering])(y[:steering])

    def in_steps(count: Array) -> Array:
        h = span / count.astype(y.dtype)
        damping = inverse(identity(steering, y.dtype) - h * jacobian)

        def euler(change: Array, number: Array) -> tuple[Array, None]:
            step = matmul(h * slope(y + change).reshape(-1, steering), damping.T).ravel()
            return jnp.where(number < count, change + step, change), None

        change = lax.scan(euler, jnp.zeros_like(y), jnp.arange(order, dtype=jnp.int32))[0]
        # A pivot is lost where a value grows faster than such steps can follow.
        return jnp.where(jnp.all(diagonal(damping) != 0), change, jnp.nan)

    best, lower = _extrapolation(range(1, order + 1)), [0, *_extrapolation(range(2, order + 1))]
    weights = jnp.array([best, [a - b for a, b in zip(best, lower, strict=True)]], y.dtype)
    return matmul(weights, jax.vmap(in_steps)(jnp.arange(1, order + 1, dtype=jnp.int32)))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _trajectory(
    field: Field, steering: int, first: Array, parameters: Array, times: Array, scale: Array
) -> Array:
    """Only the first `steering` values set the steps, as sensitivities have units of their own."""
    tolerance, order = max(1e-9, 20 * epsilon(first)), jnp.argsort(times)
    goals = times[order]

    def going(state: _State) -> Array:
        stuck = (state.steps >= _MOST_STEPS) | (state.time + state.stride <= state.time)
        return (state.reached < len(goals)) & ~stuck

    def advance(state: _State) -> _State:
        goal = goals[jnp.minimum(state.reached, len(goals) - 1)]
        arrives = state.time + state.stride >= goal
        span = jnp.where(arrives, goal - state.time, state.stride)
        change, error = _step(lambda y: field(y, parameters), state.values, span, steering)
        values = state.values + change
        allowed = tolerance * (jnp.abs(values) + _SMALLEST * scale)
        excess = jnp.nan_to_num(jnp.max(jnp.abs(error / allowed)[:steering]), nan=jnp.inf)
        kept = going(state) & (excess <= 1)
        stride = span * jnp.clip(0.8 * excess ** (-1 / _ORDER), 0.1, 10)
        arrived = kept & arrives
        onward = jnp.where(arrives, goal, state.time + span), values
        return _State(
            *either(kept, onward, (state.time, state.values)),
            stride=jnp.maximum(stride, arrived * state.stride),
            reached=state.reached + arrived,
            steps=jnp.where(arrived, 0, state.steps + 1),
            results=state.results.at[state.reached].set(jnp.where(arrived, values, jnp.nan)),
        )

    zero, stride = jnp.zeros((), jnp.int32), jnp.where(goals[-1] > 0, 1e-3 * goals[-1], 1)
    blank = jnp.full((len(goals), len(first)), jnp.nan, first.dtype)
    start = _State(jnp.zeros_like(stride), first, stride, zero, zero, blank)
    return in_blocks(going, advance, start).results[jnp.argsort(order)]


def _with_sensitivities(
    field: Field, shape: tuple[int, int], moving: int, y: Array, p: Array
) -> Array:
    """`y` holds the values, then their slopes along the `moving` parameters, then any others."""
    values, slopes = y[: shape[1]], y[shape[1] :].reshape(shape)
    change, linear = jax.linearize(field, values, p)
    pushes = jnp.eye(shape[0], len(p), dtype=y.dtype) * (jnp.arange(shape[0]) < moving)[:, None]
    return jnp.concatenate([change, jax.vmap(linear)(slopes, pushes).ravel()])


@partial(_trajectory.defjvp, symbolic_zeros=True)
def _sensitivity_rule(
    field: Field, steering: int, primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    first, parameters, times, scale = primals
    of_first, of_parameters, of_times = (not isinstance(t, SymbolicZero) for t in tangents[:3])
    size, moving = len(first), len(parameters) * of_parameters
    # Sensitivities start from constants, so only the original values have a start that moves.
    shape = moving + steering * of_first, size
    slopes = jnp.vstack(
        [
            jnp.zeros((moving, size), first.dtype),
            jnp.eye(shape[0] - moving, size, dtype=first.dtype),
        ]
    )
    wider, start = partial(_with_sensitivities, field, shape, moving), jnp.append(first, slopes)
    augmented = _trajectory(wider if shape[0] else field, steering, start, parameters, times, scale)
    values, change = augmented[:, :size], jnp.zeros_like(augmented[:, :size])
    if moves := [tangents[1]] * of_parameters + ([tangents[0][:steering]] if of_first else []):
        change += einsum(
            "tds,d->ts", augmented[:, size:].reshape(-1, *shape), jnp.concatenate(moves)
        )
    if of_times:
        change += jax.vmap(field, (0, None))(values, parameters) * tangents[2][:, None]
    return values, change
