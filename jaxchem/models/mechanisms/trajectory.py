"""Stiff differential equations by diffrax, with derivatives from the sensitivity equations.

A fit differentiates forwards, and its own gradient then backwards. None of diffrax's adjoints does
both, so each derivative is one more integration, of a system that holds the sensitivities too.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxchem_kernels.batching import either
from jaxchem_kernels.products import einsum, epsilon
from jaxtyping import PyTree

Field = Callable[[Array, Array], Array]  # dy/dt from y and the parameters

_ORDER = 5  # of Kværnø's method
_MOST_STEPS = 5000  # between two times
# Values are followed to the relative tolerance down to this share of `scale`.
_SMALLEST = 1e-3


class _State(NamedTuple):
    time: Array
    values: Array
    stride: Array  # the next step, if no time is in its way
    controller: Any
    steps: Array


def trajectory(field: Field, first: Array, parameters: Array, times: Array, scale: Array) -> Array:
    """y at `times`, (times, values), from `first` at time zero; NaN from where that fails."""
    return _trajectory(field, len(first), first, parameters, times, scale)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _trajectory(
    field: Field, steering: int, first: Array, parameters: Array, times: Array, scale: Array
) -> Array:
    """Only the first `steering` values set the steps, as sensitivities have units of their own.

    diffrax is stepped from here, since the checks in its own loop call back to the host.
    """
    import diffrax  # it takes a second to load

    tolerance = max(1e-9, 20 * epsilon(first))
    rough = max(tolerance, 1000 * epsilon(first))  # stages are solved to a hundredth of this

    def norm(errors: Array) -> Array:
        return jnp.max(jnp.abs(errors[:steering]))

    # Each step runs from 0 to 1. The stages are solved as slopes, whose tolerance would otherwise
    # depend on the unit of time.
    term = diffrax.ODETerm(lambda _, y, span: field(y * scale, parameters) * (span / scale))
    factors: Any = {"factormin": 0.2, "factormax": 10, "safety": 0.9}  # its own, in our precision
    factors = {name: jnp.asarray(value, first.dtype) for name, value in factors.items()}
    control = diffrax.PIDController(tolerance, _SMALLEST * tolerance, norm=norm, **factors)
    stages = diffrax.VeryChord(rtol=rough, atol=_SMALLEST * rough, norm=norm)
    solver = diffrax.Kvaerno5(root_finder=stages)

    def step(goal: Array, state: _State) -> _State:
        now, reaches = state.time, state.time + state.stride >= goal
        then = jnp.where(reaches, goal, now + state.stride)
        given = term, 0 * now, 1 + 0 * now, state.values, then - now
        values, error, *_ = solver.step(*given, solver.init(*given), False)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        kept, begin, end, _, controller, _ = control.adapt_step_size(
            now, then, state.values, values, parameters, error, _ORDER, state.controller
        )
        stride = jnp.maximum(end - begin, jnp.where(kept & reaches, state.stride, 0))
        moved = either(kept, (then, values), (now, state.values))
        return _State(
            time=moved[0],
            values=moved[1],
            stride=stride.astype(now.dtype),
            controller=controller,
            steps=state.steps + 1,
        )

    def advance_to(state: _State, goal: Array) -> tuple[_State, Array]:
        state = lax.while_loop(
            lambda s: (s.time < goal) & (s.steps < _MOST_STEPS) & (s.time + s.stride > s.time),
            partial(step, goal),
            state,
        )
        arrived = state.time >= goal
        at_goal = jnp.where(arrived, state.values, jnp.nan)
        return state._replace(steps=jnp.where(arrived, 0, state.steps)), at_goal

    order, zero, start = jnp.argsort(times), jnp.zeros_like(times[0]), first / scale
    stride = 1e-4 * jnp.max(times)
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        state = _State(
            time=zero,
            values=start,
            stride=stride,
            controller=control.init(term, zero, stride, start, stride, stride, solver.func, _ORDER)[
                1
            ],
            steps=jnp.zeros((), jnp.int32),
        )
        return scale * lax.scan(advance_to, state, times[order])[1][jnp.argsort(order)]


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
