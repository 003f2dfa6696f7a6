"""Resampling that keeps area, and piecewise-linear curves."""

import jax.numpy as jnp
from jax import Array


def resample(values: Array, cells: Array, offsets: Array) -> Array:
    """The area between consecutive edges along the first axis, where cell i spans i to i + 1.

    An edge lies at `cells + offsets`: whole numbers and small corrections, so that float32 can
    place it in a long trace. Consecutive edges may be from −1 to 3 cells apart.
    Within a cell the signal is the parabola that keeps its own and its neighbours' areas. Beyond
    the ends it stays level.
    """
    whole = jnp.floor(offsets)
    index, part = cells + whole.astype(cells.dtype), offsets - whole
    index, part = (a.reshape(a.shape + (1,) * (values.ndim - a.ndim)) for a in (index, part))

    def at(position: Array) -> Array:
        return jnp.take_along_axis(values, jnp.clip(position, 0, len(values) - 1), 0, mode="clip")

    def partial(index: Array, part: Array) -> Array:
        before, here, after = at(index - 1), at(index), at(index + 1)
        bend = (before - here) * (2 - part) + (here - after) * (1 + part)
        return jnp.where(part == 0, 0, part * (here + (1 - part) * bend / 6))

    first, spanned = index[:-1], index[1:] - index[:-1]
    inside = sum(jnp.where(spanned > i, at(first + i), 0) for i in range(3))
    inside -= jnp.where(spanned < 0, at(first - 1), 0)
    return inside + partial(index[1:], part[1:]) - partial(first, part[:-1])


def tents(positions: Array, knots: Array) -> Array:
    """(positions, knots): the weights of linear interpolation, level beyond the ends."""
    if len(knots) == 1:
        return jnp.ones((len(positions), 1), knots.dtype)
    before = jnp.clip(jnp.sum(positions[:, None] >= knots[None], axis=1) - 1, 0, len(knots) - 2)
    share = (positions - knots[before]) / (knots[before + 1] - knots[before])
    share = jnp.clip(share, 0, 1)[:, None]
    offset = jnp.arange(len(knots))[None] - before[:, None]
    return jnp.where(offset == 0, 1 - share, jnp.where(offset == 1, share, 0))
