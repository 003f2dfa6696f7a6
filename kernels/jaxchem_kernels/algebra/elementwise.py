"""Decompositions from products and elementwise work, so that any device takes a batch at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..products import epsilon, length, matmul, ratio, unit

_MOST_SWEEPS = 30  # they converge quadratically, mostly in under ten


class _Rotated(NamedTuple):
    upper: Array  # (pairs, columns): the first row of each pair
    lower: Array
    turned: Array  # whether a pair of this sweep was not yet orthogonal
    sweeps: Array


def _scaled(x: Array) -> Array:
    """With the largest entry at one, so that squares neither overflow nor vanish."""
    return ratio(x, jnp.max(jnp.abs(x)))


def reflected_basis(matrix: Array) -> Array:
    """The Q of a thin QR decomposition, as a product of reflections I − WᵀV.

    Unlike Gram-Schmidt, it gives a new orthonormal column for a zero or dependent one.
    """
    rows, count = len(matrix), min(matrix.shape)
    index = jnp.arange(rows)

    def reflect(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        normals, images = state
        column = _scaled(matrix[:, j])
        column = _scaled(jnp.where(index < j, 0, column - matmul(matmul(images, column), normals)))
        size = jnp.where(column[j] < 0, -1, 1) * length(column)
        normal = unit(column + (index == j) * size)
        image = 2 * (normal - matmul(matmul(normals, normal), images))
        return normals.at[j].set(normal), images.at[j].set(image)

    empty = jnp.zeros((count, rows), matrix.dtype)
    normals, images = lax.fori_loop(0, count, reflect, (empty, empty))
    return jnp.eye(rows, count, dtype=matrix.dtype) - matmul(images.T, normals[:, :count])


def jacobi_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by rotating pairs of rows of the triangular factor until all are orthogonal.

    It forms no Gram matrix, so small values are as accurate as LAPACK's.
    """
    if matrix.shape[0] < matrix.shape[1]:
        left, values, right = jacobi_svd(matrix.T)
        return right.T, values, left.T
    count, scale = matrix.shape[1], jnp.max(jnp.abs(matrix))
    basis = reflected_basis(matrix)
    rows, turn = _orthogonal_rows(matmul(basis.T, ratio(matrix, scale)))
    # A row of padding is no combination of the others, and goes last.
    sizes = length(turn, axis=1)
    values = ratio(length(rows, axis=1), sizes)
    order = jnp.argsort(jnp.where(sizes == 0, 1, -values))[:count]
    rows, turn = rows[order], unit(turn[order], axis=1)
    right = reflected_basis(rows.T).T
    right = jnp.where(jnp.sum(right * rows, axis=1, keepdims=True) < 0, -right, right)
    return matmul(basis, turn.T), scale * values[order], right


def _orthogonal_rows(square: Array) -> tuple[Array, Array]:
    """Orthogonal rows, padded with zeros to an even number, and the rotation that gives them."""
    count, rounding = len(square), epsilon(square)
    pairs, negligible = (count + 1) // 2, (rounding * length(square)) ** 2 / count
    table = jnp.concatenate([square, jnp.eye(count, dtype=square.dtype)], axis=1)
    table = jnp.pad(table, ((0, count % 2), (0, 0)))

    def rotate(_: Array, state: _Rotated) -> _Rotated:
        upper, lower = state.upper, state.lower
        first, second, overlap = (
            jnp.sum(a[:, :count] * b[:, :count], axis=1, keepdims=True)
            for a, b in ((upper, upper), (lower, lower), (upper, lower))
        )
        oblique = jnp.abs(overlap) > 2 * rounding * jnp.sqrt(first) * jnp.sqrt(second)
        oblique &= jnp.minimum(first, second) > negligible
        gap = ratio(second - first, 2 * overlap)
        tangent = jnp.where(gap < 0, -1, 1) * oblique / (jnp.abs(gap) + jnp.sqrt(1 + gap**2))
        cosine = 1 / jnp.sqrt(1 + tangent**2)
        upper, lower = cosine * (upper - tangent * lower), cosine * (lower + tangent * upper)
        if pairs > 1:  # one row stays and the others move round, so that every two meet
            upper, lower = (
                jnp.concatenate([upper[:1], lower[:1], upper[1:-1]]),
                jnp.concatenate([lower[1:], upper[-1:]]),
            )
        return state._replace(upper=upper, lower=lower, turned=state.turned | jnp.any(oblique))

    def sweep(state: _Rotated) -> _Rotated:
        state = state._replace(turned=jnp.asarray(False), sweeps=state.sweeps + 1)
        return lax.fori_loop(0, 2 * pairs - 1, rotate, state)

    start = _Rotated(
        upper=table[:pairs], lower=table[pairs:], turned=jnp.asarray(True), sweeps=jnp.int32(0)
    )
    end = lax.while_loop(lambda state: state.turned & (state.sweeps < _MOST_SWEEPS), sweep, start)
    table = jnp.concatenate([end.upper, end.lower])
    return table[:, :count], table[:, count:]
