"""Many small positive semi-definite systems, each on its own subset of the unknowns.

The systems lie along the last axis, so every operation is elementwise over them and fuses.
An unknown that depends on earlier ones to within rounding is set to zero.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..products import epsilon, length, matmul, ratio

# Given enough work, unrolled code runs twice as fast as the loop. It compiles far more slowly.
_UNROLL_UP_TO = 6  # unknowns
_UNROLL_FROM = 8000  # k³ n


def solve_masked(gram: Array, free: Array, rhs: Array, *, unroll: bool = True) -> Array:
    """Solve `gram[free][:, free] x = rhs[free]` for each column of `free`, with zero elsewhere.

    `gram` is (k, k, n), or (k, k, 1) when shared; `free` is (k, n); `rhs` and x are (k, r, n).
    """
    k, n = free.shape
    if unroll and k <= _UNROLL_UP_TO and k**3 * n >= _UNROLL_FROM:
        return _unrolled_ldl(gram, free, rhs)
    return _gauss_jordan(gram, free, rhs)


def solve(gram: Array, rhs: Array) -> Array:
    """Solve one positive semi-definite system, (k, k) by (k,) or (k, r)."""
    k = rhs.shape[0]
    x = _gauss_jordan(gram[..., None], jnp.ones((k, 1), bool), rhs.reshape(k, -1, 1))
    return x.reshape(rhs.shape)


def diagonal(gram: Array) -> Array:
    """The diagonal of (..., k, k), without the gather that `jnp.diagonal` compiles to."""
    index = lax.broadcasted_iota(int, gram.shape, gram.ndim - 1)
    return jnp.sum(jnp.where(index == index.mT, gram, 0), axis=-1)


def inverse(gram: Array) -> Array:
    return solve(gram, jnp.eye(len(gram), dtype=gram.dtype))


def log_determinant(gram: Array) -> Array:
    """Of a positive definite matrix."""

    def eliminate(table: Array, j: Array) -> tuple[Array, Array]:
        pivot = jnp.maximum(table[j, j], epsilon(gram) * gram[j, j])
        return table - table[:, j][:, None] * table[j][None] / pivot, jnp.log(pivot)

    return jnp.sum(lax.scan(eliminate, gram, jnp.arange(len(gram)))[1])


def orthonormal(rows: Array) -> tuple[Array, Array]:
    """Orthonormal rows Q and the matrix T with Q = T · rows. A dependent row gives zeros."""
    if len(rows) == 1:
        scale = ratio(1, length(rows, 1, keepdims=True))
        return rows * scale, scale

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, transform = state
        row, recipe = rows[i], (jnp.arange(len(rows)) == i).astype(rows.dtype)
        for _ in range(2):  # twice is enough to stay orthogonal
            overlap = matmul(basis, row)
            row, recipe = row - matmul(overlap, basis), recipe - matmul(overlap, transform)
        size = length(row)
        scale = jnp.where(size > 16 * epsilon(rows) * length(rows[i]), ratio(1, size), 0)
        return basis.at[i].set(row * scale), transform.at[i].set(recipe * scale)

    empty = jnp.zeros_like(rows), jnp.zeros((len(rows), len(rows)), rows.dtype)
    return lax.fori_loop(0, len(rows), add, empty)


def _usable(pivot: Array, original: Array, free: Array, k: int) -> Array:
    """The pivot, or infinity to drop its unknown."""
    return jnp.where(free & (pivot > k * epsilon(pivot) * original), pivot, jnp.inf)


def _unrolled_ldl(gram: Array, free: Array, rhs: Array) -> Array:
    k = free.shape[0]
    lower: dict[tuple[int, int], Array] = {}  # L D
    pivots: list[Array] = []
    reciprocal: list[Array] = []
    for j in range(k):
        for i in range(j, k):
            entry = gram[i, j][None]
            for m in range(j):
                entry = entry - lower[i, m] * (lower[j, m] * reciprocal[m])
            lower[i, j] = entry
        pivots.append(_usable(lower[j, j], gram[j, j][None], free[j][None], k))
        reciprocal.append(1 / pivots[j])
    x = [rhs[j] for j in range(k)]
    for j in range(k):
        for i in range(j + 1, k):
            x[i] = x[i] - lower[i, j] * (x[j] * reciprocal[j])
    for j in reversed(range(k)):
        for i in range(j + 1, k):
            x[j] = x[j] - lower[i, j] * x[i]
        # XLA stores a quotient, where it would recompute a product in each place that uses it.
        x[j] = x[j] / pivots[j]
        rhs = lax.dynamic_update_index_in_dim(rhs, x[j], j, 0)  # a stack would not vectorise
    return rhs


def _gauss_jordan(gram: Array, free: Array, rhs: Array) -> Array:
    k, n = free.shape
    index = jnp.arange(k)[:, None, None]

    def eliminate(j: Array, table: Array) -> Array:
        row = table[j] * (1 / _usable(table[j, j], gram[j, j], free[j], k))[None]
        return jnp.where(index == j, row[None], table - table[:, j][:, None] * row[None])

    table = jnp.concatenate([jnp.broadcast_to(gram, (k, k, n)), rhs], axis=1)
    return lax.fori_loop(0, k, eliminate, table)[:, k:]
