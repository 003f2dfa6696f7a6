"""Matrix decompositions that are safe to differentiate, and to run on several threads.

Derivatives stay finite where values tie or vanish: vectors of equal value do not turn into each
other, so their span has its true derivative.

Under `vmap` a CPU takes one matrix at a time. jaxlib shares a batch among its threads and waits
for them on one of those threads, so as many batches at once as there are cores never end.

CUDA too takes one matrix at a time for QR, and for an SVD above 32 × 32. JAX's SVD for the TPU, and
its `eigh` of a large matrix, loop over QR and hold float64. Those cases get other algorithms.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from .. import batching
from ..products import epsilon, matmul, ratio
from .elementwise import jacobi_svd, reflected_basis
from .small import diagonal

Decomposition = Callable[[Array], PyTree]

_CUDA_BATCHES_UP_TO = 32  # rows and columns of an SVD


def _by_device(on_cpu: Decomposition, alone: Decomposition, among: Decomposition) -> Decomposition:
    """An accelerator uses `alone` for one matrix, and `among` for each of a batch."""

    def decomposed(matrix: Array) -> PyTree:
        cpu = batching.on_cpu()  # now, as the rule for `vmap` may run in another scope
        return (one_at_a_time if cpu else together)(lax.stop_gradient(matrix))

    one_at_a_time = jax.custom_batching.custom_vmap(on_cpu)
    together = jax.custom_batching.custom_vmap(alone)

    @one_at_a_time.def_vmap
    def in_turn(size: int, _: Sequence[bool], matrices: Array) -> tuple[PyTree, PyTree]:
        parts = lax.map(one_at_a_time, matrices)
        return parts, jax.tree.map(lambda _: True, parts)

    @together.def_vmap
    def at_once(size: int, _: Sequence[bool], matrices: Array) -> tuple[PyTree, PyTree]:
        parts = jax.vmap(among)(matrices)
        return parts, jax.tree.map(lambda _: True, parts)

    return decomposed


def _library_eigh(gram: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.eigh(gram))


def _accelerator_eigh(gram: Array) -> tuple[Array, ...]:
    def jacobi(gram: Array) -> tuple[Array, ...]:
        return tuple(lax.linalg.eigh(gram, implementation=lax.linalg.EighImplementation.JACOBI))[
            ::-1
        ]

    return lax.platform_dependent(gram, tpu=jacobi, default=_library_eigh)


def _library_svd(matrix: Array) -> tuple[Array, ...]:
    return tuple(jnp.linalg.svd(matrix, full_matrices=False))


def _accelerator_svd(matrix: Array) -> tuple[Array, ...]:
    return lax.platform_dependent(matrix, tpu=jacobi_svd, default=_library_svd)


def _batched_svd(matrix: Array) -> tuple[Array, ...]:
    if max(matrix.shape) <= _CUDA_BATCHES_UP_TO:
        return _accelerator_svd(matrix)
    if min(matrix.shape) > _CUDA_BATCHES_UP_TO:
        return jacobi_svd(matrix)
    if matrix.shape[0] < matrix.shape[1]:
        left, values, right = _batched_svd(matrix.T)
        return right.T, values, left.T
    basis = reflected_basis(matrix)
    left, values, right = _accelerator_svd(matmul(basis.T, matrix))
    return matmul(basis, left), values, right


_eigh = _by_device(_library_eigh, _accelerator_eigh, _accelerator_eigh)
_svd = _by_device(_library_svd, _accelerator_svd, _batched_svd)
# These two have no derivative.
singular_values = _by_device(
    lambda matrix: jnp.linalg.svd(matrix, full_matrices=False, compute_uv=False),
    lambda matrix: _accelerator_svd(matrix)[1],
    lambda matrix: _batched_svd(matrix)[1],
)
column_basis = _by_device(lambda matrix: jnp.linalg.qr(matrix)[0], reflected_basis, reflected_basis)


def narrowed(rows: Float[Array, "rows cells"]) -> Float[Array, "rows rows"]:
    """A square matrix whose rows have the inner products of these longer `rows`."""
    if batching.on_cpu():
        return jnp.linalg.qr(rows.T, mode="r").T
    return matmul(rows, column_basis(rows.T))


def _reciprocal(gaps: Array, values: Array) -> Array:
    distinct = jnp.abs(gaps) > 16 * epsilon(values) * jnp.max(jnp.abs(values))
    return ratio(1, jnp.where(distinct, gaps, 0))


@jax.custom_jvp
def eigh(gram: Float[Array, "k k"]) -> tuple[Float[Array, "k"], Float[Array, "k k"]]:
    """Ascending eigenvalues of one symmetric matrix, and its eigenvectors as columns."""
    return _eigh(gram)


@eigh.defjvp
def _eigh_rule(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(*primals)
    inner = matmul(vectors.T, matmul(tangents[0], vectors))
    turn = _reciprocal(values[None] - values[:, None], values) * (inner + inner.T) / 2
    return (values, vectors), (diagonal(inner), matmul(vectors, turn))


@jax.custom_jvp
def svd(
    matrix: Float[Array, "rows columns"],
) -> tuple[Float[Array, "rows rank"], Float[Array, "rank"], Float[Array, "rank columns"]]:
    """The thin decomposition of one matrix."""
    return _svd(matrix)


@svd.defjvp
def _svd_rule(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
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


def undetermined(gram: Float[Array, "*batch k k"]) -> Bool[Array, "*batch k"]:
    """The vectors that are zero, or dependent to within rounding."""
    gram = lax.stop_gradient(gram)
    size = jnp.sqrt(diagonal(gram))
    cosines = ratio(gram, size[..., None] * size[..., None, :])
    values, vectors = jnp.vectorize(_eigh, signature="(k,k)->(k),(k,k)")(cosines)
    null = values < 4 * gram.shape[-1] * epsilon(gram)
    return jnp.sum(jnp.where(null[..., None, :], vectors**2, 0), axis=-1) > 1e-4
