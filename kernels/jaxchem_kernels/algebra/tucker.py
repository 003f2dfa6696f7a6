"""Tucker models of any order; for a matrix, a truncated SVD.

A basis is (points, rank). Ranks may be traced: columns past a mode's rank are then zero.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from ..products import epsilon, matmul, unit
from .small import diagonal, orthonormal
from .spectral import svd
from .tensor import unfold

Bases = tuple[Array, ...]

_INDEPENDENT = 0.01  # of a column's squared length, once the columns have been parted


class Tucker(NamedTuple):
    core: Array  # (rank of each mode, ...)
    bases: Bases  # a (points, rank) array a mode


def along(array: Array, matrix: Array, mode: int) -> Array:
    """Multiply one mode by `matrix`, (new, old)."""
    if mode == array.ndim - 1:
        return lax.dot_general(array, matrix, (((mode,), (1,)), ((), ())), lax.Precision.HIGHEST)
    product = lax.dot_general(matrix, array, (((1,), (mode,)), ((), ())), lax.Precision.HIGHEST)
    return jnp.moveaxis(product, 0, mode)


def compose(core: Array, bases: Sequence[Array]) -> Array:
    for mode, basis in enumerate(bases):
        core = along(core, basis, mode)
    return core


def contract(array: Array, bases: Sequence[Any], skip: int | None = None) -> Array:
    """The coordinates of `array` on the bases of all modes but `skip`, and those that have none."""
    modes = range(len(bases))
    # The first product is the large one, and needs no transposition along an outermost axis.
    for mode in modes if skip == modes[-1] else reversed(modes):
        if mode != skip and bases[mode] is not None:
            array = along(array, bases[mode].T, mode)
    return array


def parameters(shape: Sequence[int], ranks: Array) -> Array:
    """The degrees of freedom of a model with these ranks."""
    return jnp.prod(ranks) + jnp.sum(ranks * (jnp.array(shape, ranks.dtype) - ranks))


def orthonormal_columns(matrix: Array, beside: Array | None = None) -> Array:
    """Gram-Schmidt by two Cholesky factors, outside the columns `beside`. Dependent ones are zero.

    The first factor only has to part the columns, so that the second is exact.
    """
    width, eps = matrix.shape[1], epsilon(matrix)
    if width == 1 and beside is None:
        return unit(matrix)
    identity, index = jnp.eye(width, dtype=matrix.dtype), jnp.arange(width)[:, None]

    def factored(turn: Array, matrix: Array) -> Array:
        if beside is not None:
            matrix -= matmul(beside, matmul(beside.T, matrix))
        gram = matmul(matrix.T, matrix)
        sizes = diagonal(gram)
        gram += jnp.where(turn == 0, 16 * width * eps, 0 * sizes)[None] * sizes[None] * identity
        least = jnp.where(turn == 0, 0, _INDEPENDENT * sizes)

        def eliminate(j: Array, table: Array) -> Array:
            pivot = table[j, j]
            row = table[j] * lax.rsqrt(jnp.where(pivot > least[j], pivot, jnp.inf))
            below = jnp.where(index > j, row[:width, None], 0)
            return jnp.where(index == j, row[None], table - below * row[None])

        table = lax.fori_loop(0, width, eliminate, jnp.concatenate([gram, identity], axis=1))
        return matmul(matrix, table[:, width:].T)

    return lax.fori_loop(0, 2, factored, matrix)


def _columns(matrix: Array, rank: Array | int) -> Array:
    """An orthonormal basis of the first `rank` columns."""
    return orthonormal_columns(jnp.where(jnp.arange(matrix.shape[1])[None] < rank, matrix, 0))


def arbitrary_bases(shape: Sequence[int], widths: Sequence[int], dtype: jnp.dtype) -> Bases:
    """Constants that no data are orthogonal to, from which to iterate."""
    sizes = list(zip(shape, widths, strict=True))
    counts = (jnp.arange(1, size * width + 1, dtype=dtype) for size, width in sizes)
    return tuple(
        jnp.sin(n * jnp.sqrt(n)).reshape(size) for n, size in zip(counts, sizes, strict=True)
    )


def smooth_and_arbitrary(shape: Sequence[int], widths: Sequence[int], dtype: jnp.dtype) -> Bases:
    """Starts for weak terms, which a level profile or an arbitrary one alone may miss."""
    return tuple(basis.at[:, 0].set(1) for basis in arbitrary_bases(shape, widths, dtype))


def refine(array: Array, bases: Bases, ranks: Array | Sequence[int]) -> Tucker:
    """One sweep of orthogonal iteration towards the best model of `array`."""
    updated = list(bases)
    for mode in range(array.ndim):
        partial = contract(array, updated, mode)
        wide = unfold(partial, mode)
        if wide.shape[1] > updated[mode].shape[1]:
            wide = matmul(wide, _columns(matmul(wide.T, updated[mode]), ranks[mode]))
        updated[mode] = _columns(wide, ranks[mode])
    return Tucker(along(partial, updated[-1].T, array.ndim - 1), tuple(updated))


def approximate(array: Array, bases: Bases, ranks: Array | Sequence[int], sweeps: int) -> Tucker:
    start = Tucker(jnp.zeros([basis.shape[1] for basis in bases], array.dtype), bases)
    return lax.fori_loop(0, sweeps, lambda _, model: refine(array, model.bases, ranks), start)


def across(array: Array, frames: Bases | None, bases: Bases, mode: int) -> Array:
    """`array` contracted with the bases of the other modes, and unfolded along this one.

    With `frames`, `array` is the core of a Tucker model that is never expanded.
    """
    if frames is None:
        return unfold(contract(array, bases, mode), mode)
    within = [matmul(frame.T, basis) for frame, basis in zip(frames, bases, strict=True)]
    return matmul(frames[mode], unfold(contract(array, within, mode), mode))


def tangent(model: Tucker) -> Callable[..., Array]:
    """The transpose of the model's Jacobian, in coordinates that make it an isometry.

    The returned function is linear. Followed by its own transpose, it projects an array on the
    changes that the model can follow.
    """
    core, bases = model
    # A change of basis acts through the row space of the core.
    spaces = [orthonormal(unfold(core, mode))[0].T for mode in range(core.ndim) if core.ndim > 2]

    def coordinates(array: Array, frames: Bases | None = None, settled: bool = False) -> Array:
        parts = []
        for mode, basis in enumerate(bases):
            wide = 0 * basis if settled and mode else across(array, frames, bases, mode)
            inside = matmul(basis.T, wide)
            side = wide - matmul(basis, inside)
            parts += [inside] * (mode == 0) + [matmul(side, spaces[mode]) if spaces else side]
        return jnp.concatenate([part.ravel() for part in parts])

    return coordinates


def projector(model: Tucker, seen: Array | None, tol: float = 1e-5) -> Callable[[Array], Array]:
    """The change of the model that best fits an array, which is zero where not `seen`."""
    pull = tangent(model)

    def fitted(array: Array) -> Array:
        embed, change = jax.linear_transpose(pull, array), pull(array)
        if seen is not None:
            zero: Any = jnp.zeros((), array.dtype)  # a Python zero would bring in float64
            stopping: Any = {"tol": zero + tol, "atol": zero, "maxiter": round(4 / tol**0.25)}
            change = cg(lambda c: pull(seen * embed(c)[0]), change, **stopping)[0]
        return embed(change)[0]

    return fitted


def principal_axes(model: Tucker) -> Tucker:
    """The same model with each mode's profiles strongest first, and of positive sum."""
    core, bases = model.core, []
    for mode, basis in enumerate(model.bases):
        turn = svd(unfold(model.core, mode))[0]
        turn = jnp.where(jnp.sum(matmul(basis, turn), axis=0, keepdims=True) < 0, -turn, turn)
        core = along(core, turn.T, mode)
        bases.append(matmul(basis, turn))
    return Tucker(core, tuple(bases))
