"""A sample on a few profiles of each mode, which hold all of it but noise."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..algebra.spectral import span
from ..algebra.tucker import arbitrary_basis
from ..products import matmul, overlaps, stored

_PASSES = 2  # the second leaves out no more of a compound than noise would hide


def strongest(
    matrix: Float[Array, "rows columns"], frame: Float[Array, "rows known"], count: int
) -> tuple[Float[Array, "rows kept"], Float[Array, "columns kept"]]:
    """Orthonormal columns for the `frame` and for the `count` strongest profiles of `matrix` beside
    it (Halko et al., SIAM Rev. 2011), and the coordinates of its columns on them."""
    known = frame.shape[1]

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis = span(jnp.hstack([frame, matmul(matrix, state[1][:, known:])]))
        return basis, stored(overlaps(basis, matrix)).T

    probes = arbitrary_basis(matrix.shape[1], known + count, matrix.dtype)
    basis = jnp.zeros((len(matrix), known + count), matrix.dtype)
    return lax.fori_loop(0, _PASSES, refine, (basis, probes))


def compressed(
    array: Array, frames: Sequence[Array | None], counts: Sequence[int]
) -> tuple[Array, list[Array | None]]:
    """The core and each mode's basis. A mode that has no frame, or is short, stays whole (None)."""
    bases: list[Array | None] = []
    for frame, count in zip(frames, counts, strict=True):
        matrix, others = array.reshape(len(array), -1), array.shape[1:]
        basis, coordinates = None, matrix.T
        if frame is not None and frame.shape[1] + count < len(matrix):
            basis, coordinates = strongest(matrix, frame, count)
        bases.append(basis)
        array = coordinates.reshape(*others, -1)  # so the next mode comes first
    return array, bases
