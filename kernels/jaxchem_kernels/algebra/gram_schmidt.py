"""Orthonormal rows in few operations, for the inner loops of orthogonal iteration."""

import jax.numpy as jnp
from jax import Array, lax

from ..batching import on_cpu
from ..products import epsilon, matmul, outside


def orthonormal_rows(rows: Array, rank: Array | int | None = None) -> Array:
    """A basis of the first `rank` rows. One that depends on earlier ones becomes zero.

    By modified Gram-Schmidt, whose rounding grows with the rows' likeness. Those of an orthogonal
    iteration have little; for any others there is `small.orthonormal`.
    """
    index, rank = jnp.arange(len(rows)), len(rows) if rank is None else rank
    rounding = (16 * epsilon(rows)) ** 2 * jnp.sum(rows**2, axis=1)

    def entry(values: Array, j: Array) -> Array:
        return lax.dynamic_index_in_dim(values, j, keepdims=False, allow_negative_indices=False)

    def take_out(j: Array, rows: Array) -> Array:
        row = entry(rows, j)
        along = matmul(rows, row)
        own = jnp.where(entry(along, j) > entry(rounding, j), entry(along, j), jnp.inf)
        return rows - (jnp.where(index > j, along, 0) / own)[:, None] * row[None]

    # A loop that ends on the data makes an accelerator wait.
    rows = lax.fori_loop(0, (rank if on_cpu() else len(rows)) - 1, take_out, rows)
    left = jnp.sum(rows**2, axis=1)
    return rows * lax.rsqrt(jnp.where((left > rounding) & (index < rank), left, jnp.inf))[:, None]


def rows_beside(rows: Array, basis: Array) -> Array:
    """Orthonormal rows for what `rows` hold outside the orthonormal rows of `basis`."""
    # Twice is enough, however little is outside.
    return lax.fori_loop(0, 2, lambda _, rows: orthonormal_rows(outside(rows, basis)), rows)
