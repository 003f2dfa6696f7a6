"""Tucker models of any order; for a matrix, a truncated SVD.

A basis is (points, rank). Ranks may be traced: columns past a mode's rank are then zero.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float, Int

from ..products import matmul, stored
from .small import cholesky_qr, orthonormal
from .spectral import svd
from .tensor import unfold

Bases = tuple[Array, ...]

_MOST_STEPS = 60  # of a fit with gaps
_LARGEST_CONSTANT = 2**12  # cells; a smaller array is written into the program, not computed by it


class Tucker(NamedTuple):
    core: Array  # (rank of each mode, ...)
    bases: Bases  # a (points, rank) array a mode


def along(array: Array, matrix: Float[Array, "new old"], mode: int) -> Array:
    """Multiply one mode by `matrix`."""
    if mode == array.ndim - 1:
        return lax.dot_general(array, matrix, (((mode,), (1,)), ((), ())), lax.Precision.HIGHEST)
    product = lax.dot_general(
        stored(matrix), array, (((1,), (mode,)), ((), ())), lax.Precision.HIGHEST
    )
    return jnp.moveaxis(stored(product), 0, mode)


@jax.jit
def compose(
    core: Float[Array, "*ranks"], bases: Sequence[Float[Array, "_ _"]]
) -> Float[Array, "*points"]:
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


def on_others(
    array: Array, rows: Float[Array, "rows others"], mode: int
) -> Float[Array, "rows points"]:
    """The product of each slice of `mode` with each of these flat `rows`."""
    if mode == array.ndim - 1:
        # Under `vmap` each array gets its own rows, or the whole batch would be transposed.
        rows += 0 * lax.stop_gradient(array[(0,) * array.ndim])
        return matmul(rows, array.reshape(-1, array.shape[-1]))
    return stored(matmul(unfold(array, mode), stored(rows.T))).T


@jax.jit
def parameters(shape: tuple[int, ...] | Array, ranks: Int[Array, "modes"]) -> Int[Array, ""]:
    """The degrees of freedom of a model with these ranks."""
    return jnp.prod(ranks) + jnp.sum(ranks * (jnp.array(shape, ranks.dtype) - ranks))


def arbitrary_basis(size: int, width: int, dtype: jnp.dtype) -> Array:
    """Constant columns that no data are orthogonal to, from which to iterate."""
    if 0 < size * width <= _LARGEST_CONSTANT:
        cells = [math.sin(n * math.sqrt(n)) for n in range(1, size * width + 1)]
        return jnp.array([cells[at : at + width] for at in range(0, len(cells), width)], dtype)
    counts = jnp.arange(1, size * width + 1, dtype=dtype).reshape(size, width)
    return jnp.sin(counts * jnp.sqrt(counts))


def tangent(model: Tucker) -> Callable[[Array], Array]:
    """The transpose of the model's Jacobian, in coordinates that make it an isometry.

    The returned function is linear. Followed by its own transpose, it projects an array on the
    changes that the model can follow: those of its core, and of each basis out of its own span. The
    latter act through the row space of the core's unfolding, which for a matrix is everything.
    """
    core, bases = model
    spaces = [orthonormal(unfold(core, mode))[0].T for mode in range(core.ndim) if core.ndim > 2]

    def coordinates(array: Array) -> Array:
        parts = []
        for mode, basis in enumerate(bases):
            whole = unfold(contract(array, bases, mode), mode)
            if mode == 0:
                parts.append(matmul(basis.T, whole))
            whole = matmul(whole, spaces[mode]) if spaces else whole
            parts.append(whole - matmul(basis, matmul(basis.T, whole)))
        return jnp.concatenate([part.ravel() for part in parts])

    return coordinates


@partial(jax.jit, static_argnames=("tol", "squared"))
def beyond_reach(
    model: Tucker | None,
    array: Array,
    seen: Array | None = None,
    tol: float = 0,
    *,
    squared: bool = False,
) -> Array:
    """What no small change of the model can make of the `array`, in the cells that are `seen`.

    With gaps it leaves `tol` of the gradient, so a variance from it is off by about tol². If only
    products of such arrays are wanted (`squared`), their derivative needs none of the fit.
    """

    def masked(array: Array) -> Array:
        return array if seen is None else seen * array

    if model is None:
        return masked(array)
    pull = jax.jit(tangent(model))
    embed, change = jax.jit(jax.linear_transpose(pull, array)), pull(masked(array))
    if seen is not None:
        zero: Any = jnp.zeros((), array.dtype)  # a Python zero would bring in float64
        stopping: Any = {"tol": zero + tol, "atol": zero, "maxiter": _MOST_STEPS}
        change = cg(lambda c: pull(seen * embed(c)[0]), change, **stopping)[0]
    return masked(array - embed(lax.stop_gradient(change) if squared else change)[0])


def swept(model: Tucker, array: Array) -> Tucker:
    """A model that is nearer to the best one of `array`, by one turn of orthogonal iteration."""
    bases = list(model.bases)
    for mode in range(array.ndim):
        reduced = contract(array, bases, mode)
        profiles = unfold(reduced, mode).T
        if array.ndim > 2:  # the profiles meet only some combinations of the other modes'
            profiles = matmul(cholesky_qr(matmul(profiles, bases[mode]).T), profiles)
        bases[mode] = cholesky_qr(profiles).T
    return Tucker(along(reduced, bases[-1].T, array.ndim - 1), tuple(bases))


@jax.jit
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
