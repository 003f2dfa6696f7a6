"""Preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..products import matmul, ratio

Linear = Callable[[Array], Array]


class _Turn(NamedTuple):
    turns: Array
    x: Array
    left: Array  # of the right-hand side
    direction: Array
    size: Array  # of what is left, squared, in the preconditioner's measure


def conjugate_gradients(
    linear: Linear, rhs: Array, nearly: Linear, left: float, most: int
) -> Array:
    """Towards `linear(x) = rhs`, until the share `left` of it is. `nearly` is near the inverse."""

    def turn(state: _Turn) -> _Turn:
        image = linear(state.direction)
        stride = ratio(state.size, matmul(state.direction, image))
        rest = state.left - stride * image
        guess = nearly(rest)
        size = matmul(rest, guess)
        return _Turn(
            turns=state.turns + 1,
            x=state.x + stride * state.direction,
            left=rest,
            direction=guess + ratio(size, state.size) * state.direction,
            size=size,
        )

    guess = nearly(rhs)
    first = _Turn(
        turns=jnp.zeros((), int), x=0 * rhs, left=rhs, direction=guess, size=matmul(rhs, guess)
    )
    return lax.while_loop(
        lambda s: (s.turns < most) & (s.size > left**2 * first.size), turn, first
    ).x
