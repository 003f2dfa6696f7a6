"""Matrix decompositions that are safe to differentiate, and to run on several threads.

Derivatives stay finite where values tie or vanish: vectors of equal value do not turn into each
other, so their span has its true derivative.

Under `vmap` a CPU takes one matrix at a time. jaxlib shares a batch among its threads and waits
for them on one of those threads, so as many batches at once as there are cores never end.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import batching
from ..products import epsilon, matmul, ratio
from .small import diagonal


def _one_at_a_time(decompose: Callable[[Array], Any]) -> Callable[[Array], Any]:
    single = jax.custom_batching.custom_vmap(decompose)

    @single.def_vmap
    def batched(size: int, _: Any, matrices: Array) -> tuple[Any, Any]:
        on_cpu = batching.chunk_size() == 1
        found = lax.map(single, matrices) if on_cpu else jax.vmap(decompose)(matrices)
        return found, jax.tree.map(lambda _: True, found)

    return lambda matrix: single(lax.stop_gradient(matrix))


_eigh = _one_at_a_time(lambda gram: tuple(jnp.linalg.eigh(gram)))
_svd = _one_at_a_time(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
# These two have no derivative.
singular_values = _one_at_a_time(lambda m: jnp.linalg.svd(m, full_matrices=False, compute_uv=False))
column_basis = _one_at_a_time(lambda matrix: jnp.linalg.qr(matrix)[0])


def _reciprocal(gaps: Array, values: Array) -> Array:
    distinct = jnp.abs(gaps) > 16 * epsilon(values) * jnp.max(jnp.abs(values))
    return ratio(1, jnp.where(distinct, gaps, 0))


@jax.custom_jvp
def eigh(gram: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues of one symmetric matrix, and its eigenvectors as columns."""
    return _eigh(gram)


@eigh.defjvp
def _eigh_rule(primals: Any, tangents: Any) -> Any:
    values, vectors = eigh(*primals)
    inner = matmul(vectors.T, matmul(tangents[0], vectors))
    turn = _reciprocal(values[None] - values[:, None], values) * (inner + inner.T) / 2
    return (values, vectors), (diagonal(inner), matmul(vectors, turn))


@jax.custom_jvp
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin decomposition of one matrix."""
    return _svd(matrix)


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


def undetermined(gram: Array) -> Array:
    """(..., k) for (..., k, k): the vectors that are zero, or dependent to within rounding."""
    gram = lax.stop_gradient(gram)
    size = jnp.sqrt(diagonal(gram))
    cosines = ratio(gram, size[..., None] * size[..., None, :])
    values, vectors = jnp.vectorize(_eigh, signature="(k,k)->(k),(k,k)")(cosines)
    null = values < 4 * gram.shape[-1] * epsilon(gram)
    return jnp.sum(jnp.where(null[..., None, :], vectors**2, 0), axis=-1) > 1e-4
