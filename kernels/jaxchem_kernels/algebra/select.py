"""Greedy choices: of independent vectors, and of pairs."""

import jax.numpy as jnp
from jax import Array, lax

from ..products import matmul, unit


def independent_rows(rows: Array, merit: Array, count: int) -> Array:
    """Pick rows by `merit` times their squared distance from the span of those picked."""

    def pick(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        rest, taken = state
        best = jnp.argmax(jnp.where(taken, -1, merit * jnp.sum(rest * rest, axis=1)))
        direction = unit(rest[best])
        rest = rest - matmul(rest, direction)[:, None] * direction[None]
        return (rest, taken.at[best].set(True)), best

    return lax.scan(pick, (rows, jnp.zeros(len(rows), bool)), length=count)[1]


def assign(score: Array) -> Array:
    """A column for each row of `score`, none used twice, taking the best remaining pair first.

    The Hungarian algorithm of optax takes three times as long to import and compile (0.28 s against
    0.08 s), which every first calibration by MCR or PARAFAC would pay.
    """

    def pair(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        score, chosen = state
        row, column = jnp.divmod(jnp.argmax(score), score.shape[1])
        return score.at[row].set(-jnp.inf).at[:, column].set(-jnp.inf), chosen.at[row].set(column)

    start = jnp.nan_to_num(score), jnp.zeros(len(score), int)
    return lax.fori_loop(0, len(score), pair, start)[1]
