"""Choosing standards from a set of samples."""

import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.lowrank import fill_with_means
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import matmul
from numpy.typing import ArrayLike

from ..core import validation


def kennard_stone(X: ArrayLike, count: int) -> Array:
    """Indices of `count` samples that span `X` evenly (Kennard and Stone, Technometrics 1969).

    The two furthest apart come first, then always the one furthest from those chosen.
    """
    X = validation.real_array(X, "X")
    count = validation.count(count, "count", 2)
    if X.ndim < 2 or count > len(X):
        raise ValueError(f"cannot choose {count} samples from X of shape {X.shape}")
    return _choose(X, count)


@compiled("count")
def _choose(X: Array, count: int) -> Array:
    X = fill_with_means(X.reshape(len(X), -1))
    X = X - jnp.mean(X, axis=0, keepdims=True)
    squares = jnp.sum(X * X, axis=1)
    distance = squares[:, None] + squares[None] - 2 * matmul(X, X.T)

    def choose(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        nearest, pick = state
        nearest = jnp.minimum(nearest, distance[pick]).at[pick].set(-jnp.inf)
        return (nearest, jnp.argmax(nearest)), pick

    first = jnp.argmax(jnp.max(distance, axis=1))
    return lax.scan(choose, (jnp.full_like(squares, jnp.inf), first), length=count)[1]
