"""Non-negative least squares in a few unknowns, with no loop and no search.

Lift the bound of the first unknown and solve for the others. If it then comes out positive, that
is the minimum. If not, by convexity there is a minimum where it is zero. Both cases leave the same
kind of problem with one unknown fewer. The 2ᵏ cases are elementwise in the columns, and fuse.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..products import epsilon


class _Level(NamedTuple):
    """One unknown's row of L D Lᵀ, for each subset of the earlier unknowns that may be free."""

    reciprocal: Array  # of D: (subsets, n or 1)
    row: Array  # of the Schur complement, from the diagonal on: (unknowns left, subsets, n or 1)


def branched(gram: Array, rhs: Array, movable: Array, bounded: Array) -> Array:
    """Minimise ½ xᵀ G x − rhsᵀ x with x ≥ 0 where `bounded`, and x = 0 where not `movable`.

    `gram` is (k, k, n), or (k, k, 1) when shared; the others are (k, n).
    """
    k = len(rhs)
    rounding = k * epsilon(rhs)
    levels = _eliminate(gram, rounding)
    noise = [2 * rounding * jnp.abs(side) for side in rhs]

    def lifted(j: int, subset: int, sides: list[Array]) -> tuple[Array, Array, list[Array]]:
        """Without the bound of unknown `j`: its value times its pivot, whether it stays at zero,
        and the later unknowns. The bits of `subset` are the earlier ones that are free."""
        pivot, *row = levels[j].row[:, subset]
        pull, *later = sides
        share = levels[j].reciprocal[subset]
        reduced = [side - (g * share) * pull for side, g in zip(later, row, strict=True)]
        free = minimum(j + 1, subset + 2**j, reduced)
        for g, x in zip(row, free, strict=True):
            pull = pull - g * x
        # An unknown that depends on earlier ones enters only to push one of them out.
        dependent = pivot <= rounding * gram[j, j]
        least = jnp.where(dependent, noise[j], 0)
        return pull, ~movable[j] | jnp.where(bounded[j], pull <= least, dependent), free

    def minimum(j: int, subset: int, sides: list[Array]) -> list[Array]:
        if j == k:
            return []
        pull, stays, free = lifted(j, subset, sides)
        held = minimum(j + 1, subset, sides[1:])
        first = jnp.where(stays, 0, pull * levels[j].reciprocal[subset])
        return [first, *(lax.select(stays, a, b) for a, b in zip(held, free, strict=True))]

    # Each unknown is solved given the stored values of those before it. XLA would compute the rows
    # of one `minimum` apart, with roundings that disagree where G is nearly singular.
    x, sides = jnp.zeros_like(rhs), list(rhs)
    for j in range(k):
        pull, stays, _ = lifted(j, 0, sides)
        stays |= (jnp.abs(pull) <= noise[j]) | (gram[j, j] == 0)
        value = jnp.where(stays, 0, pull) / jnp.where(stays, 1, gram[j, j])  # a quotient is stored
        sides = [side - g * value for side, g in zip(sides[1:], gram[j, j + 1 :], strict=True)]
        x = lax.dynamic_update_index_in_dim(x, value, j, 0)  # a stack would not vectorise
    return x


def _eliminate(gram: Array, rounding: float) -> list[_Level]:
    levels, table = [], gram[:, :, None]
    is_free = jnp.arange(2, dtype=gram.dtype).reshape(1, 1, 2, 1, 1)
    for j in range(len(gram)):
        pivot = jnp.maximum(table[0, 0], rounding * gram[j, j][None])
        reciprocal = 1 / jnp.where(pivot > 0, pivot, jnp.inf)
        levels.append(_Level(reciprocal=reciprocal, row=table[0]))
        removed = table[1:, :1] * (table[:1, 1:] * reciprocal[None, None])
        table = table[1:, 1:, None] - is_free * removed[:, :, None]
        table = table.reshape(*table.shape[:2], 2 ** (j + 1), gram.shape[2])
    return levels
