"""Tucker models of any order; for a matrix, a truncated SVD.

A basis is (points, rank). Ranks may be traced: columns past a mode's rank are then zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from ..products import matmul, overlaps, stored
from .gram_schmidt import orthonormal_rows
from .spectral import svd
from .tensor import unfold

Bases = tuple[Array, ...]

_LARGEST_CONSTANT = 2**12  # cells; a smaller array is written into the program, not computed by it


class Tucker(NamedTuple):
    core: Array  # (rank of each mode, ...)
    bases: Bases  # a (points, rank) array a mode


def along(array: Array, matrix: Array, mode: int) -> Array:
    """Multiply one mode by `matrix`, (new, old)."""
    if mode == array.ndim - 1:
        return lax.dot_general(array, matrix, (((mode,), (1,)), ((), ())), lax.Precision.HIGHEST)
    product = lax.dot_general(
        stored(matrix), array, (((1,), (mode,)), ((), ())), lax.Precision.HIGHEST
    )
    return jnp.moveaxis(stored(product), 0, mode)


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


def on_others(array: Array, rows: Array, mode: int) -> Array:
    """(rows, points): the product of each slice of `mode` with each of these flat `rows`."""
    if mode == array.ndim - 1:
        return matmul(rows, array.reshape(-1, array.shape[-1]))
    return stored(matmul(unfold(array, mode), stored(rows.T))).T


def parameters(shape: Sequence[int], ranks: Array) -> Array:
    """The degrees of freedom of a model with these ranks."""
    return jnp.prod(ranks) + jnp.sum(ranks * (jnp.array(shape, ranks.dtype) - ranks))


def _columns(matrix: Array, rank: Array | int | None) -> Array:
    return orthonormal_rows(stored(matrix).T, rank).T


def arbitrary_bases(
    shape: Sequence[int], widths: Sequence[int], dtype: jnp.dtype, level: bool = False
) -> Bases:
    """Constants that no data are orthogonal to, from which to iterate.

    With `level` the first profile is flat, since either kind alone may miss a weak term.
    """

    def basis(size: int, width: int) -> Array:
        if 0 < size * width <= _LARGEST_CONSTANT:
            cells = [math.sin(n * math.sqrt(n)) for n in range(1, size * width + 1)]
            cells[::width] = [1.0] * size if level else cells[::width]
            return jnp.array([cells[at : at + width] for at in range(0, len(cells), width)], dtype)
        counts = jnp.arange(1, size * width + 1, dtype=dtype).reshape(size, width)
        waves = jnp.sin(counts * jnp.sqrt(counts))
        return waves.at[:, 0].set(1) if level else waves

    return tuple(map(basis, shape, widths))


def refine(array: Array, bases: Bases, ranks: Array | Sequence[int]) -> Tucker:
    """One sweep of orthogonal iteration towards the best model of `array`."""
    updated = list(bases)
    for mode in range(array.ndim):
        partial = contract(array, updated, mode)
        wide = unfold(partial, mode)
        if wide.shape[1] > updated[mode].shape[1]:
            wide = matmul(wide, _columns(stored(overlaps(updated[mode], wide)).T, ranks[mode]))
        updated[mode] = _columns(wide, ranks[mode])
    return Tucker(along(partial, updated[-1].T, array.ndim - 1), tuple(updated))


def approximate(array: Array, bases: Bases, ranks: Array | Sequence[int], sweeps: int) -> Tucker:
    start = Tucker(jnp.zeros([basis.shape[1] for basis in bases], array.dtype), bases)
    return lax.fori_loop(0, sweeps, lambda _, model: refine(array, model.bases, ranks), start)


class Directions(NamedTuple):
    """An array's part along each change that a model can make."""

    core: Array
    wholes: Bases  # for each mode, along any change of its basis
    sides: Bases  # and along those that leave the basis's span


def flat(core: Array, parts: Sequence[Array]) -> Array:
    return jnp.concatenate([part.ravel() for part in (core, *parts)])


def row_spaces(core: Array, ranks: Array | None = None) -> Bases:
    """A change of a basis acts through the row space of the core. A matrix's core is square."""
    modes = range(core.ndim) if core.ndim > 2 else ()
    return tuple(
        orthonormal_rows(unfold(core, mode), None if ranks is None else ranks[mode]).T
        for mode in modes
    )


def directions(array: Array, bases: Bases, spaces: Bases, settled: bool = False) -> Directions:
    """If `settled`, the array is known to have no part along the last mode's changes."""
    wholes, sides = [], []
    for mode, basis in enumerate(bases):
        whole = 0 * basis if settled and mode else unfold(contract(array, bases, mode), mode)
        if mode == 0:
            core = overlaps(basis, whole)
        wholes.append(matmul(whole, spaces[mode]) if spaces else whole)
        sides.append(wholes[-1] - matmul(basis, overlaps(basis, wholes[-1])))
    return Directions(core=core, wholes=tuple(wholes), sides=tuple(sides))


def tangent(model: Tucker) -> Callable[[Array], Array]:
    """The transpose of the model's Jacobian, in coordinates that make it an isometry.

    The returned function is linear. Followed by its own transpose, it projects an array on the
    changes that the model can follow.
    """
    spaces = row_spaces(model.core)

    def coordinates(array: Array) -> Array:
        found = directions(array, model.bases, spaces)
        return flat(found.core, found.sides)

    return coordinates


def projector(model: Tucker, seen: Array | None, tol: float = 0.03) -> Callable[[Array], Array]:
    """The change of the model that best fits an array, which is zero where not `seen`.

    With gaps it leaves `tol` of the gradient, so a variance from it is off by about tol².
    """
    pull = tangent(model)

    def fitted(array: Array) -> Array:
        embed, change = jax.linear_transpose(pull, array), pull(array)
        if seen is not None:
            zero: Any = jnp.zeros((), array.dtype)  # a Python zero would bring in float64
            stopping: Any = {"tol": zero + tol, "atol": zero, "maxiter": 40}
            change = cg(lambda c: pull(seen * embed(c)[0]), change, **stopping)[0]
        return embed(change)[0]

    return fitted


def upright(model: Tucker) -> Tucker:
    """The same model, with profiles of positive sum."""
    core, bases = model.core, []
    for mode, basis in enumerate(model.bases):
        signs = jnp.where(jnp.sum(basis, axis=0) < 0, -1, 1).astype(basis.dtype)
        core *= signs.reshape([-1 if axis == mode else 1 for axis in range(core.ndim)])
        bases.append(basis * signs[None])
    return Tucker(core, tuple(bases))


def principal_axes(model: Tucker) -> Tucker:
    """The same model with each mode's profiles strongest first, and of positive sum."""
    core, bases = model.core, []
    for mode, basis in enumerate(model.bases):
        turn = svd(unfold(model.core, mode))[0]
        core = along(core, turn.T, mode)
        bases.append(matmul(basis, turn))
    return upright(Tucker(core, tuple(bases)))
