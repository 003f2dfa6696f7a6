"""Many systems with one Gram matrix, each on its own subset of the unknowns, by products alone.

A product with the shared matrix costs k² a column, where a factorisation of each subset costs k³.
The answers are iterates: the caller checks them.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..products import epsilon, matmul, ratio
from .small import inverse


def preconditioner(gram: Array) -> Array:
    """The inverse, with a ridge that keeps it positive definite."""
    return inverse(gram * (1 + epsilon(gram) ** 0.5 * jnp.eye(len(gram), dtype=gram.dtype)))


def conjugate_gradients(gram: Array, nearly: Array, free: Array, rhs: Array, x: Array) -> Array:
    """From `x` towards the solution of `gram[free][:, free] x = rhs[free]` in each column.

    The same part of the inverse, `nearly`, differs from the inverse of that part by a matrix whose
    rank is at most the number of free unknowns, and of the others. So k / 2 + 1 steps suffice,
    and one more allows for rounding.
    """

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, last = state
        guess = matmul(nearly, residual)
        size = _sums(residual * guess)
        direction = jnp.where(free, guess + ratio(size, last) * direction, 0)
        image = matmul(gram, direction)
        stride = ratio(size, _sums(direction * image))
        residual = jnp.where(free, residual - stride * image, 0)
        return x + stride * direction, residual, direction, size

    x = jnp.where(free, x, 0)
    start = x, jnp.where(free, rhs - matmul(gram, x), 0), jnp.zeros_like(x), jnp.zeros_like(x[:1])
    x = lax.fori_loop(0, len(x) // 2 + 2, step, start)[0]
    return jnp.where(jnp.isfinite(x), x, 0)


def _sums(x: Array) -> Array:
    """Down each column. As a product it is faster than a reduction."""
    return matmul(jnp.ones((1, len(x)), x.dtype), x)
