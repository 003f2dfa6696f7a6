"""Many small positive semi-definite systems, each on its own subset of the unknowns.

The systems lie along the last axis, so every operation is elementwise over them and fuses.
An unknown that depends on earlier ones to within rounding is set to zero.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..products import epsilon, length, matmul, ratio, squares

# Given enough work, unrolled code runs twice as fast as the loop. It compiles far more slowly.
_UNROLL_UP_TO = 6  # unknowns
_UNROLL_FROM = 8000  # k³ n


def solve_masked(
    gram: Float[Array, "k k #n"],
    free: Bool[Array, "k n"],
    rhs: Float[Array, "k sides n"],
    *,
    unroll: bool = True,
) -> Float[Array, "k sides n"]:
    """Solve `gram[free][:, free] x = rhs[free]` for each column of `free`, with zero elsewhere."""
    k, n = free.shape
    if unroll and k <= _UNROLL_UP_TO and k**3 * n >= _UNROLL_FROM:
        return _unrolled_ldl(gram, free, rhs)
    return _gauss_jordan(gram, free, rhs)


@jax.jit
def solve(gram: Float[Array, "k k"], rhs: Float[Array, "k *sides"]) -> Float[Array, "k *sides"]:
    """Solve one positive semi-definite system."""
    k = rhs.shape[0]
    x = _gauss_jordan(gram[..., None], jnp.ones((k, 1), bool), rhs.reshape(k, -1, 1))
    return x.reshape(rhs.shape)


@jax.jit
def whitened(gram: Float[Array, "k k"], rhs: Float[Array, "k sides"]) -> Float[Array, "k sides"]:
    """L⁻¹ rhs with gram = L Lᵀ. Row j, squared, is what unknown j gains after those before it."""
    return lax.linalg.triangular_solve(_cholesky(gram), rhs, left_side=True, lower=True)


@jax.jit
def solve_definite(
    gram: Float[Array, "k k"], rhs: Float[Array, "k sides"]
) -> Float[Array, "k sides"]:
    """As `solve`, with no loop. Dependent unknowns share their part, and none is zero."""
    lower = _cholesky(gram)
    half = lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True)
    return lax.linalg.triangular_solve(lower, half, left_side=True, lower=True, transpose_a=True)


@jax.jit
def _cholesky(gram: Array) -> Array:
    """With a ridge at the rounding, and a unit pivot for a row of zeros."""
    rows, columns = (lax.broadcasted_iota(jnp.int32, gram.shape, axis) for axis in (0, 1))
    ridged = gram * (1 + len(gram) * epsilon(gram)) + (gram == 0)
    return lax.linalg.cholesky(lax.select(rows == columns, ridged, gram), symmetrize_input=False)


def diagonal(gram: Float[Array, "*batch k k"]) -> Float[Array, "*batch k"]:
    """Without the gather that `jnp.diagonal` compiles to."""
    index = lax.broadcasted_iota(int, gram.shape, gram.ndim - 1)
    return jnp.sum(jnp.where(index == index.mT, gram, 0), axis=-1)


def inverse(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return solve(gram, jnp.eye(len(gram), dtype=gram.dtype))


def log_determinant(gram: Float[Array, "k k"]) -> Float[Array, ""]:
    """Of a positive definite matrix."""

    def eliminate(table: Array, j: Array) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(table, j, keepdims=False)
        pivot = jnp.maximum(lax.dynamic_index_in_dim(row, j), jnp.finfo(row.dtype).tiny)
        return table - row[:, None] * (row / pivot)[None], jnp.log(pivot)

    return jnp.sum(lax.scan(eliminate, gram, jnp.arange(len(gram), dtype=jnp.uint32))[1])


@jax.jit
def orthonormal(
    rows: Float[Array, "k points"],
) -> tuple[Float[Array, "k points"], Float[Array, "k k"]]:
    """Orthonormal rows Q and the matrix T with Q = T · rows. A dependent row gives zeros."""
    if len(rows) == 1:
        scale = ratio(1, length(rows, 1, keepdims=True))
        return rows * scale, scale

    # Each row carries its recipe, which takes no part in the products.
    count, points = rows.shape
    table = jnp.hstack([rows, jnp.eye(count, dtype=rows.dtype)])

    def add(done: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, None]:
        row, least, index = entry
        for _ in range(2):  # twice is enough to stay orthogonal
            row -= matmul(matmul(done, row * is_point), done)
        size = squares(row * is_point)
        row *= lax.rsqrt(jnp.where(size > least, size, jnp.inf))
        return lax.dynamic_update_index_in_dim(done, row, index, 0), None

    is_point = jnp.arange(points + count) < points
    least = (16 * epsilon(rows)) ** 2 * jnp.sum(rows**2, axis=1)
    table = lax.scan(
        add, jnp.zeros_like(table), (table, least, jnp.arange(count, dtype=jnp.uint32))
    )[0]
    return table[:, :points], table[:, points:]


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


@jax.jit
def _gauss_jordan(gram: Array, free: Array, rhs: Array) -> Array:
    k, n = free.shape
    index = jnp.arange(k, dtype=jnp.uint32)[:, None, None]
    least = jnp.where(free, k * epsilon(gram) * diagonal(jnp.moveaxis(gram, -1, 0)).T, jnp.inf)

    def eliminate(j: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, j, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, j, 1)
        usable = pivot > lax.dynamic_index_in_dim(least, j)[None]
        row *= 1 / jnp.where(usable, pivot, jnp.inf)
        return jnp.where(index == j, row, table - column * row)

    table = jnp.concatenate([jnp.broadcast_to(gram, (k, k, n)), rhs], axis=1)
    return lax.scan(lambda table, j: (eliminate(j, table), None), table, index.ravel())[0][:, k:]
