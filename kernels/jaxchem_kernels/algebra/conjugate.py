"""Preconditioned conjugate gradients towards `linear(x) = rhs`. `nearly` is near the inverse."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..products import ratio

Linear = Callable[[Array], Array]


class _State(NamedTuple):
    turns: Array
    x: Array
    left: Array  # of the right-hand side
    direction: Array
    size: Array  # of what is left, squared, in the preconditioner's measure


def _inner(first: Array, second: Array) -> Array:
    return jnp.sum(first * second)


def _first(rhs: Array, nearly: Linear) -> _State:
    guess = nearly(rhs)
    return _State(turns=jnp.int32(0), x=0 * rhs, left=rhs, direction=guess, size=_inner(rhs, guess))


def _turn(state: _State, linear: Linear, nearly: Linear) -> _State:
    image = linear(state.direction)
    stride = ratio(state.size, _inner(state.direction, image))
    left = state.left - stride * image
    guess = nearly(left)
    size = _inner(left, guess)
    return _State(
        turns=state.turns + 1,
        x=state.x + stride * state.direction,
        left=left,
        direction=guess + ratio(size, state.size) * state.direction,
        size=size,
    )


def conjugate_steps(linear: Linear, rhs: Array, nearly: Linear, steps: int) -> Array:
    """So many, which can be differentiated."""
    first = _first(rhs, nearly)
    return lax.fori_loop(0, steps, lambda _, state: _turn(state, linear, nearly), first).x


def conjugate_gradients(
    linear: Linear, rhs: Array, nearly: Linear, left: float, most: int
) -> Array:
    """Until no more than the share `left` of `rhs` remains, or for `most` steps."""
    first = _first(rhs, nearly)

    def going(state: _State) -> Array:
        return (state.turns < most) & (state.size > left**2 * first.size)

    return lax.while_loop(going, lambda state: _turn(state, linear, nearly), first).x
