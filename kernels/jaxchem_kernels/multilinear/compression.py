"""A sample on a few profiles of each mode, which hold all of it but noise."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..algebra.small import cholesky_qr
from ..algebra.tucker import arbitrary_basis
from ..products import matmul, outside, stored

_PASSES = 2  # the second leaves out no more of a compound than noise would hide


def strongest(
    matrix: Float[Array, "rows columns"], frame: Float[Array, "rows known"], count: int
) -> tuple[Float[Array, "rows kept"], Float[Array, "kept columns"]]:
    """The orthonormal columns of `frame`, then the `count` strongest profiles of `matrix` beside
    them (Halko et al., SIAM Rev. 2011); and the coordinates of its columns on them all."""
    known = frame.shape[1]

    def beside_the_frame(_: int, profiles: Array) -> Array:
        return cholesky_qr(outside(profiles, frame.T) if known else profiles)

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        profiles = stored(matmul(matrix, stored(state[1][known:].T))).T
        profiles = lax.fori_loop(0, 2, beside_the_frame, profiles)
        basis = jnp.vstack([frame.T, profiles])
        return basis, matmul(basis, matrix)

    probes = arbitrary_basis(matrix.shape[1], known + count, matrix.dtype).T
    basis = jnp.zeros((known + count, len(matrix)), matrix.dtype)
    basis, coordinates = lax.fori_loop(0, _PASSES, refine, (basis, probes))
    return basis.T, coordinates


def compressed(
    array: Array, frames: Sequence[Array | None], counts: Sequence[int]
) -> tuple[Array, list[Array | None]]:
    """The core and each mode's basis, which begins with its frame. A mode that has no frame, or is
    short, stays whole (None)."""
    bases: list[Array | None] = []
    for frame, count in zip(frames, counts, strict=True):
        basis, others, matrix = None, array.shape[1:], array.reshape(len(array), -1)
        if frame is not None and frame.shape[1] + count < len(matrix):
            basis, matrix = strongest(matrix, frame, count)
        bases.append(basis)
        array = matrix.T.reshape(*others, -1)  # so the next mode comes first
    return array, bases
