"""The cost of a residual in which interferents may stand, and its slope and curvature.

    cost = Σ_i ρ(s_i²)
    ρ(λ) = λ up to the cutoff, and beyond it cutoff · (1 + softness · (1 − (cutoff / λ)^p) / p)

The s_i are the residual's singular values, and the cutoff is the most that noise makes of one. So
the interferents are never parameters: they are the terms beyond the cutoff. With no softness
this is RBL, with each interferent at the price of one cutoff. With 1 it is a smooth count of them,
which leads to the minimum from afar (Kümmerle and Sigl, JMLR 19, 2018).

A cube is taken one mode at a time: what counts in one unfolding goes on to the next. That leaves a
Tucker model, as in RTL (Vannieuwenhoven et al., SIAM J. Sci. Comput. 34, 2012).

In a search the residual changes little from step to step. So a few turns of orthogonal iteration
from the last step's profiles stand in for the decomposition, and a batch needs only products.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..algebra.small import cholesky_qr
from ..algebra.spectral import eigh
from ..algebra.tucker import Tucker, arbitrary_basis
from ..products import einsum, epsilon, matmul, ratio, root
from ..solvers.gauss_newton import Quadratic
from .jacobians import Corner, Jacobian

# With less, a strong interferent pulls a result away; with more, nothing leads back from afar.
_POWER = 0.25
_STEEPEST = 10  # tangent of a rotation; a steeper one would make two profiles nearly parallel
_TURNS = 3  # with two, a sample in some thousands ends far off


class Terms(NamedTuple):
    """The first singular terms of a matrix."""

    rows: Float[Array, "rows terms"]  # orthonormal
    energies: Float[Array, "terms"]  # the squared singular values
    columns: Float[Array, "columns terms"]


class Interferents(NamedTuple):
    model: Tucker  # zero beyond their count in each mode
    ranks: Array  # (modes,)
    energies: Array  # of the first unfolding's terms, one more than may count
    uncounted: Array  # the energy of the largest term that stays in the residual
    left: Array  # the sum of squares without them


@partial(jax.jit, static_argnames="count")
def leading_terms(matrix: Float[Array, "rows columns"], count: int) -> Terms:
    """Beyond the rank of the matrix they are zero."""
    if matrix.shape[0] < matrix.shape[1]:
        return Terms(*leading_terms(matrix.T, count)[::-1])
    columns = eigh(matmul(matrix.T, matrix))[1][:, ::-1][:, :count]
    columns = jnp.pad(columns, ((0, 0), (0, count - columns.shape[1])))
    # The eigenvalues themselves would hold the rounding of the largest.
    rows = matmul(matrix, columns)
    energies = jnp.sum(rows**2, axis=0)
    return Terms(rows * ratio(1, root(energies))[None], energies, columns)


@partial(jax.jit, static_argnames="turns")
def iterated_terms(
    matrix: Float[Array, "rows columns"], columns: Float[Array, "columns terms"], turns: int
) -> Terms:
    """Nearly the `leading_terms`, by orthogonal iteration from a guess at their `columns`.

    Zeros say that there is no guess.
    """

    def turn(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        rows = cholesky_qr(matmul(_turned(*state[1:]), matrix.T))
        return rows, cholesky_qr(images := matmul(rows, matrix)), images

    start = (
        columns + epsilon(matrix) * arbitrary_basis(len(columns), columns.shape[1], matrix.dtype)
    ).T
    blank = jnp.zeros((len(start), len(matrix)), matrix.dtype)
    rows, columns, images = lax.fori_loop(0, turns, turn, (blank, start, 0 * start))
    return Terms(rows.T, jnp.sum(columns * images, axis=1) ** 2, columns.T)


def _turned(columns: Array, images: Array) -> Array:
    """Each of the `columns` turned toward the later ones, as by a Jacobi rotation of that pair.

    Iteration alone is slow to part terms of about one size, or two that have changed places.
    """
    triangle = matmul(columns, images.T)
    gram, energies = matmul(triangle, triangle.T), jnp.sum(triangle**2, axis=1)
    lead = (energies[:, None] - energies[None]) / 2
    least = jnp.abs(gram) / _STEEPEST + jnp.finfo(gram.dtype).tiny
    tangents = gram / jnp.maximum(lead + jnp.sqrt(lead**2 + gram**2), least)
    later = [[float(j > i) for j in range(len(gram))] for i in range(len(gram))]
    return columns + matmul(tangents * jnp.asarray(later, gram.dtype).reshape(gram.shape), columns)


def no_guess(residual: Array, ranks: Sequence[int]) -> tuple[Array, ...]:
    """The `guess` with which `cost` begins a search."""
    unfoldings = range(any(ranks) * (1 if residual.ndim == 2 else residual.ndim))
    sizes = (math.prod(ranks[:mode]) * math.prod(residual.shape[mode + 1 :]) for mode in unfoldings)
    return tuple(jnp.zeros((size, ranks[i] + 1), residual.dtype) for i, size in enumerate(sizes))


def cost(
    residual: Float[Array, "*cells"],
    jacobian: Jacobian,
    ranks: Sequence[int],
    cutoff: Float[Array, ""],
    softness: Float[Array, ""] | None,
    most: Int[Array, "modes"] | None = None,
    guess: tuple[Array, ...] | None = None,
) -> Quadratic:
    """`ranks` are the most in each mode, and `most` lowers them at run time.

    The details are the `Interferents`. With no `guess` at their profiles, it decomposes.
    """
    if not any(ranks):
        left = jnp.sum(residual**2)
        bases = tuple(jnp.zeros((points, 0), cutoff.dtype) for points in residual.shape)
        none = Tucker(jnp.zeros(ranks, cutoff.dtype), bases)
        details = Interferents(none, jnp.array(ranks, jnp.int32), 0 * left[None], 0 * left, left)
        curvature = jacobian.gram(bases[0], residual[:0])
        return Quadratic(left, jacobian.times(residual), curvature, details, guess)
    parts: list[Quadratic] = []
    for mode, rank in enumerate(ranks[: 1 if residual.ndim == 2 else None]):
        limits = None if most is None else most[mode], parts[0].details.ranks if parts else 0
        own = None if guess is None else guess[mode]
        part, residual, jacobian = _unfolded(
            residual, jacobian, rank, own, cutoff, softness, *limits
        )
        parts.append(part)
    each = [part.details for part in parts]
    details = Interferents(
        model=Tucker(residual, tuple(one.model.bases[0] for one in each)),
        ranks=jnp.stack([one.ranks for one in each]),
        energies=each[0].energies,
        uncounted=jnp.max(jnp.stack([one.uncounted for one in each])),
        left=jnp.sum(jnp.stack([one.left for one in each])),
    )
    if len(parts) == 1:
        details = each[0]._replace(ranks=jnp.tile(each[0].ranks, 2))
    loss, gradient, curvature = jax.tree.map(lambda *each: sum(each), *(part[:3] for part in parts))
    guess = None if guess is None else tuple(part.guess for part in parts)
    return Quadratic(loss, gradient, curvature, details, guess)


def _unfolded(
    residual: Array,
    jacobian: Jacobian,
    rank: int,
    guess: Array | None,
    cutoff: Float[Array, ""],
    softness: Float[Array, ""] | None,
    most: Int[Array, ""] | None,
    paid: Array | int,
) -> tuple[Quadratic, Array, Jacobian]:
    """The cost of the first mode's unfolding, and what it leaves to the next mode.

    The first `paid` terms count in any case, and cost nothing: another unfolding has priced them.
    """
    others, matrix = residual.shape[1:], residual.reshape(len(residual), -1)
    terms = (
        leading_terms(matrix, rank + 1) if guess is None else iterated_terms(matrix, guess, _TURNS)
    )
    cutoff = jnp.maximum(
        cutoff, epsilon(cutoff) * terms.energies[0]
    )  # a weaker one is lost in rounding
    count = jnp.maximum(jnp.sum(terms.energies > cutoff, dtype=jnp.int32), paid)
    count = jnp.minimum(count, rank if most is None else most)
    index, energies = jnp.arange(rank + 1, dtype=jnp.int32), terms.energies[:rank]
    uncounted, counted = jnp.max(terms.energies * (index >= count)), index[:rank] < count
    rows, columns = (side[:, :rank] * counted[None] for side in (terms.rows, terms.columns))
    images, spectra = matmul(rows.T, matrix), columns.T.reshape(rank, *others)
    left, reduced = matrix - matmul(rows, images), jacobian.on_rows(rows)
    gradient, priced = (
        jacobian.times(left.reshape(residual.shape)),
        counted & (index[:rank] >= paid),
    )
    if softness is None:
        price, curvature = jnp.sum(priced), jacobian.gram(rows, spectra)
    else:
        beyond = jnp.where(priced & (energies > cutoff), cutoff / energies, 1)
        price = jnp.sum(priced + softness * (1 - beyond**_POWER) / _POWER)
        weights = jnp.where(counted, priced * softness * beyond ** (1 + _POWER), 1)
        gradient += reduced.times((images * weights[:, None]).reshape(spectra.shape))
        curvature = _reweighted(jacobian, reduced, rows, spectra, weights)

    squares = jnp.sum(left**2)
    part = Quadratic(
        loss=squares + cutoff * price,
        gradient=gradient,
        curvature=curvature,
        details=Interferents(
            model=Tucker(matmul(images, columns), (rows, columns)),
            ranks=count,
            energies=terms.energies,
            uncounted=uncounted,
            left=squares,
        ),
        guess=terms.columns,
    )
    return part, images.T.reshape(*others, rank), Corner(jnp.moveaxis(reduced.cells, 1, -1))


def _reweighted(
    jacobian: Jacobian, reduced: Corner, rows: Array, spectra: Array, weights: Array
) -> Array:
    """The curvature of reweighted least squares, where term i has the weight w_i = ρ'(s_i²).

    The cell that row profile i makes with column profile j has the harmonic mean of w_i and w_j.
    That is a weight for its row times one for its column, except where both terms count.
    """
    beside = 2 * weights / (1 + weights)
    between = ratio(2 * weights[:, None] * weights[None], weights[:, None] + weights[None])
    between -= beside[:, None] * beside[None]
    taken, on_rows = root(1 - beside), reduced.cells.reshape(*reduced.cells.shape[:2], -1)
    on_both = einsum("piq,jq->pij", on_rows, reduced.corner(spectra))
    curvature = jacobian.gram(rows * taken[None], jax.vmap(jnp.multiply)(spectra, taken))
    return curvature + einsum("pij,rij->pr", on_both * between[None], on_both)
