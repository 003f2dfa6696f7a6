"""Many small positive semi-definite systems, each on its own subset of the unknowns.

The systems lie along the last axis, also under `vmap`, so every operation is elementwise over them.
An unknown that depends on earlier ones to within rounding is set to zero.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..products import einsum, epsilon, identity, length, matmul, ratio, squares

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


@jax.custom_jvp
def whitening(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """L⁻¹ with gram = L Lᵀ. No pivot is below the rounding, and a row of zeros has a unit one."""
    return _jitted_factor(gram)


@whitening.defjvp
def _whitening_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = whitening(*primals)
    inner = matmul(matmul(factor, tangents[0]), factor.T)
    lower = jnp.tri(len(inner), dtype=inner.dtype) - identity(len(inner), inner.dtype) / 2
    return factor, -matmul(inner * lower, factor)


@jax.jit
def whitened(gram: Float[Array, "k k"], rhs: Float[Array, "k sides"]) -> Float[Array, "k sides"]:
    """L⁻¹ rhs with gram = L Lᵀ. Row j, squared, is what unknown j gains after those before it."""
    return matmul(whitening(gram), rhs)


@jax.jit
def solve_definite(
    gram: Float[Array, "k k"], rhs: Float[Array, "k sides"]
) -> Float[Array, "k sides"]:
    """As `solve`, but dependent unknowns share their part, and none is zero."""
    factor = whitening(gram)
    return matmul(factor.T, matmul(factor, rhs))


def cholesky_qr(rows: Float[Array, "k points"]) -> Float[Array, "k points"]:
    """Orthonormal rows with the same leading spans, by two products.

    It squares the condition number. Rows that are nearly dependent come out short or oblique, and
    a second pass mends them (Fukaya et al., SIAM J. Sci. Comput. 42, 2020).
    """
    return whitened(matmul(rows, rows.T), rows)


def diagonal(gram: Float[Array, "*batch k k"]) -> Float[Array, "*batch k"]:
    """Without the gather that `jnp.diagonal` compiles to."""
    index = lax.broadcasted_iota(int, gram.shape, gram.ndim - 1)
    return jnp.sum(lax.select(index == index.mT, gram, jnp.zeros_like(gram)), axis=-1)


def plus_diagonal(gram: Float[Array, "k k"], values: Array) -> Float[Array, "k k"]:
    return gram + values[None] * identity(len(values), gram.dtype)


def inverse(gram: Float[Array, "k k"]) -> Float[Array, "k k"]:
    return solve(gram, identity(len(gram), gram.dtype))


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
    table = jnp.hstack([rows, identity(count, rows.dtype)])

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


def _along_the_last_axis(solver: Callable[..., Array]) -> Callable[..., Array]:
    """`solver` takes systems along the last axis, and so the systems of a `vmap` join them there.

    With the batch in front, each elementwise loop would be only as long as a row of one system.
    """
    joined = jax.custom_batching.custom_vmap(solver)

    @joined.def_vmap
    def rule(size: int, batched: Sequence[bool], *arrays: Array) -> tuple[Array, bool]:
        count, tables = arrays[-1].shape[-1], []
        for array, own in zip(arrays, batched, strict=True):
            array = jnp.moveaxis(array, 0, -2) if own else array[..., None, :]
            array = jnp.broadcast_to(array, (*array.shape[:-2], size, count))
            tables.append(array.reshape(*array.shape[:-2], size * count))
        result = joined(*tables)
        return jnp.moveaxis(result.reshape(*result.shape[:-1], size, count), -2, 0), True

    return joined


@_along_the_last_axis
@jax.jit
def _inverse_factors(gram: Array) -> Array:
    """Cholesky's elimination in place: a column that is done makes room for one of the inverse."""
    (k, _, n), eps = gram.shape, epsilon(gram)

    def eliminate(table: Array, j: Array) -> tuple[Array, None]:
        zero = jnp.zeros((), j.dtype)
        row = lax.dynamic_slice(table, (j, zero, zero), (1, k, n))
        pivot, first = (lax.dynamic_slice(each, (j, j, zero), (1, 1, n)) for each in (table, gram))
        # What the earlier steps took from a pivot has left its rounding there.
        none = jnp.zeros_like(pivot)
        pivot = lax.max(pivot, none) + k * eps * (first - pivot) + (first <= none)
        down, across = (lax.broadcasted_iota(j.dtype, gram.shape, axis) for axis in (0, 1))
        here, zeros = jnp.full_like(down, j), jnp.zeros_like(table)
        column = across == here
        rows = lax.select(column, column.astype(row.dtype), jnp.broadcast_to(row, gram.shape))
        rows /= jnp.sqrt(pivot)
        below = lax.select(column, zeros, table) - rows.swapaxes(0, 1) * rows
        done = lax.select(down == here, lax.select(across > here, zeros, rows), table)
        return lax.select(down > here, below, done), None

    return lax.scan(eliminate, gram, jnp.arange(k, dtype=jnp.uint32))[0] if k else gram


@jax.custom_batching.custom_vmap
@jax.jit
def _inverse_factor(gram: Array) -> Array:
    return _inverse_factors(gram[..., None])[..., 0]


@_inverse_factor.def_vmap
def _factors_rule(size: int, batched: Sequence[bool], grams: Array) -> tuple[Array, bool]:
    return jnp.moveaxis(_inverse_factors(jnp.moveaxis(grams, 0, -1)), -1, 0), True


_jitted_factor = jax.jit(_inverse_factor)  # so that the rule is traced once for a shape


@jax.custom_jvp
@_along_the_last_axis
@jax.jit
def _gauss_jordan(gram: Array, free: Array, rhs: Array) -> Array:
    k, n = free.shape
    whole, rounding = jnp.broadcast_to(gram, (k, k, n)), k * epsilon(gram)
    table = jnp.concatenate([whole, rhs], axis=1)

    def eliminate(table: Array, j: Array) -> tuple[Array, None]:
        zero = jnp.zeros((), j.dtype)
        row = lax.dynamic_slice(table, (j, zero, zero), (1, *table.shape[1:]))
        column = lax.dynamic_slice(table, (zero, j, zero), (k, 1, n))
        pivot, first = (lax.dynamic_slice(each, (j, j, zero), (1, 1, n)) for each in (table, whole))
        usable = lax.dynamic_slice(free, (j, zero), (1, n))[None] & (pivot > rounding * first)
        row *= 1 / lax.select(usable, pivot, jnp.full_like(pivot, jnp.inf))
        here = lax.broadcasted_iota(j.dtype, table.shape, 0) == j
        rows = jnp.broadcast_to(row, table.shape)
        return lax.select(here, rows, table - column * rows), None

    return lax.scan(eliminate, table, jnp.arange(k, dtype=jnp.uint32))[0][:, k:]


@_gauss_jordan.defjvp
def _solution_rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
    (gram, free, rhs), (k, n) = primals, primals[1].shape
    sides = jnp.broadcast_to(identity(k, rhs.dtype)[..., None], (k, k, n))
    x, inverses = _gauss_jordan(*primals), _gauss_jordan(gram, free, sides)
    change = tangents[2] - einsum("ijn,jsn->isn", jnp.broadcast_to(tangents[0], (k, k, n)), x)
    return x, einsum("ijn,jsn->isn", inverses, change)
