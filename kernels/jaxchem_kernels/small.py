"""Many small positive semi-definite systems, each on its own subset of the unknowns.

The systems lie along the last axis, so every operation is elementwise over them and fuses.
An unknown that depends on earlier ones to within rounding is set to zero.
"""

import jax.numpy as jnp
from jax import Array, lax

from .products import epsilon, ratio

# Unrolled code grows as k³ and compiles slowly. It pays only on many systems, where the
# looped form is bound by memory.
_UNROLL_UP_TO = 6
_UNROLL_FROM_SYSTEMS = 1000


def solve_masked(gram: Array, free: Array, rhs: Array, *, unroll: bool = True) -> Array:
    """Solve `gram[free][:, free] x = rhs[free]` for each column of `free`, with zero elsewhere.

    `gram` is (k, k, n), or (k, k, 1) when shared; `free` is (k, n); `rhs` and x are (k, r, n).
    """
    k, n = free.shape
    if unroll and k <= _UNROLL_UP_TO and n >= _UNROLL_FROM_SYSTEMS:
        return _unrolled_ldl(gram, free, rhs)
    return _gauss_jordan(gram, free, rhs)


def solve(gram: Array, rhs: Array) -> Array:
    """Solve one positive semi-definite system, (k, k) by (k,) or (k, r)."""
    k = rhs.shape[0]
    x = _gauss_jordan(gram[..., None], jnp.ones((k, 1), bool), rhs.reshape(k, -1, 1))
    return x.reshape(rhs.shape)


def correlations(gram: Array) -> Array:
    """The Gram matrix of the same vectors at unit length."""
    size = jnp.sqrt(jnp.diagonal(gram))
    return ratio(gram, size[:, None] * size[None])


def is_singular(gram: Array) -> Array:
    """Whether a vector is zero, or depends on the others to within rounding."""
    return jnp.linalg.eigvalsh(correlations(gram))[0] < 4 * gram.shape[0] * epsilon(gram)


def _inverse_pivot(pivot: Array, diagonal: Array, free: Array, k: int) -> Array:
    keep = free & (pivot > k * epsilon(pivot) * diagonal)
    return keep.astype(pivot.dtype) / jnp.where(keep, pivot, 1)


def _unrolled_ldl(gram: Array, free: Array, rhs: Array) -> Array:
    k = free.shape[0]
    lower: dict[tuple[int, int], Array] = {}  # L D
    inverse: list[Array] = []
    for j in range(k):
        for i in range(j, k):
            entry = gram[i, j][None]
            for m in range(j):
                entry = entry - lower[i, m] * (lower[j, m] * inverse[m])
            lower[i, j] = entry
        inverse.append(_inverse_pivot(lower[j, j], gram[j, j][None], free[j][None], k))
    x = [rhs[j] for j in range(k)]
    for j in range(k):
        for i in range(j + 1, k):
            x[i] = x[i] - lower[i, j] * (x[j] * inverse[j])
    for j in reversed(range(k)):
        for i in range(j + 1, k):
            x[j] = x[j] - lower[i, j] * x[i]
        x[j] = x[j] * inverse[j]
    return jnp.stack(x)


def _gauss_jordan(gram: Array, free: Array, rhs: Array) -> Array:
    k, n = free.shape
    index = jnp.arange(k)[:, None, None]

    def eliminate(j: Array, table: Array) -> Array:
        row = table[j] * _inverse_pivot(table[j, j], gram[j, j], free[j], k)[None]
        return jnp.where(index == j, row[None], table - table[:, j][:, None] * row[None])

    table = jnp.concatenate([jnp.broadcast_to(gram, (k, k, n)), rhs], axis=1)
    return lax.fori_loop(0, k, eliminate, table)[:, k:]
