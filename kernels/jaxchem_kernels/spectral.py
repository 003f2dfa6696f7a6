"""Decompositions whose derivatives stay finite where values tie or vanish.

Vectors of equal value do not turn into each other, so their span has its true derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .products import epsilon, matmul, ratio
from .small import diagonal


def _reciprocal(gaps: Array, values: Array) -> Array:
    distinct = jnp.abs(gaps) > 16 * epsilon(values) * jnp.max(jnp.abs(values))
    return ratio(1, jnp.where(distinct, gaps, 0))


@jax.custom_jvp
def eigh(gram: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues of one symmetric matrix, and its eigenvectors as columns."""
    values, vectors = jnp.linalg.eigh(gram)
    return values, vectors


@eigh.defjvp
def _eigh_rule(primals: Any, tangents: Any) -> Any:
    values, vectors = eigh(*primals)
    inner = matmul(vectors.T, matmul(tangents[0], vectors))
    turn = _reciprocal(values[None] - values[:, None], values) * (inner + inner.T) / 2
    return (values, vectors), (diagonal(inner), matmul(vectors, turn))


@jax.custom_jvp
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition of one matrix."""
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return left, values, right


@svd.defjvp
def _svd_rule(primals: Any, tangents: Any) -> Any:
    left, values, right = svd(*primals)
    columns, rows = matmul(tangents[0], right.T), matmul(left.T, tangents[0])
    inner, inverse = matmul(left.T, columns), _reciprocal(values, values)
    alike = _reciprocal(values[None] - values[:, None], values) * (inner + inner.T) / 2
    opposed = _reciprocal(values[None] + values[:, None], values) * (inner - inner.T) / 2
    return (left, values, right), (
        matmul(left, alike + opposed) + (columns - matmul(left, inner)) * inverse[None],
        diagonal(inner),
        matmul((alike - opposed).T, right) + (rows - matmul(inner, right)) * inverse[:, None],
    )
