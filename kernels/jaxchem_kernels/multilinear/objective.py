"""The cost of a residual in which interferents may stand, and its slope and curvature.

    cost = Σ_i ρ(s_i²)
    ρ(λ) = λ up to the edge, and beyond it edge · (1 + softness · (1 − (edge / λ)^p) / p)

The s_i are the residual's singular values, and the edge is the most that noise makes of one. So
the interferents are never parameters: they are the terms beyond the edge. With a softness of 0
this is RBL, with each interferent at the price of one edge. With 1 it is a smooth count of them,
which leads to the minimum from afar (Kümmerle and Sigl, JMLR 19, 2018).

A cube is taken one mode at a time: what counts in one unfolding goes on to the next. That leaves a
Tucker model, as in RTL (Vannieuwenhoven et al., SIAM J. Sci. Comput. 34, 2012).
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..algebra.spectral import eigh
from ..algebra.tucker import Tucker
from ..products import einsum, epsilon, matmul, ratio, root
from ..solvers.gauss_newton import Quadratic

# With less, a strong interferent pulls a result away; with more, nothing leads back from afar.
_POWER = 0.25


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


def cost(
    residual: Float[Array, "*cells"],
    jacobian: Float[Array, "parameters *cells"],
    ranks: Sequence[int],
    edge: Float[Array, ""],
    softness: Float[Array, ""],
    most: Int[Array, ""] | None = None,
) -> Quadratic:
    """`jacobian` is that of the fitted signal, and `ranks` the most in each mode.

    `most` lowers that of the first mode at run time. The details are the `Interferents`.
    """
    if not any(ranks):
        flat, left = jacobian.reshape(len(jacobian), -1), jnp.sum(residual**2)
        none = Tucker(
            jnp.zeros(ranks, edge.dtype),
            tuple(jnp.zeros((n, 0), edge.dtype) for n in residual.shape),
        )
        details = Interferents(
            none, jnp.array(ranks, jnp.int32), jnp.zeros(1, edge.dtype), 0 * left, left
        )
        return Quadratic(left, matmul(flat, residual.ravel()), matmul(flat, flat.T), details)
    if residual.ndim == 2:
        whole = _of_matrix(residual, jacobian, ranks[0], edge, softness, most)
        return whole._replace(
            details=whole.details._replace(ranks=jnp.tile(whole.details.ranks, 2))
        )
    parts: list[Quadratic] = []
    for rank in ranks:
        others, matrix = residual.shape[1:], residual.reshape(len(residual), -1)
        jacobian = jacobian.reshape(len(jacobian), *matrix.shape)
        limits = (None, parts[0].details.ranks) if parts else (most, 0)
        parts.append(_of_matrix(matrix, jacobian, rank, edge, softness, *limits))
        profiles = parts[-1].details.model.bases[0]
        residual = matmul(matrix.T, profiles).reshape(*others, rank)  # so the next mode comes first
        jacobian = matmul(jacobian.mT, profiles[None]).reshape(-1, *others, rank)
    each = [part.details for part in parts]
    details = Interferents(
        model=Tucker(residual, tuple(one.model.bases[0] for one in each)),
        ranks=jnp.stack([one.ranks for one in each]),
        energies=each[0].energies,
        uncounted=jnp.max(jnp.stack([one.uncounted for one in each])),
        left=jnp.sum(jnp.stack([one.left for one in each])),
    )
    loss, gradient, curvature = jax.tree.map(lambda *each: sum(each), *(part[:3] for part in parts))
    return Quadratic(loss, gradient, curvature, details)


def _of_matrix(
    residual: Float[Array, "rows columns"],
    jacobian: Float[Array, "parameters rows columns"],
    rank: int,
    edge: Float[Array, ""],
    softness: Float[Array, ""],
    most: Int[Array, ""] | None,
    paid: Array | int = 0,
) -> Quadratic:
    """Reweighted least squares. Term i has the weight w_i = ρ'(s_i²), and the cell that row profile
    i makes with column profile j has the harmonic mean of w_i and w_j.

    The first `paid` terms count in any case, and cost nothing: another unfolding has priced them.
    """
    rows, all_energies, columns = leading_terms(residual, rank + 1)
    edge = jnp.maximum(edge, epsilon(edge) * all_energies[0])  # a weaker term is lost in rounding
    index = jnp.arange(rank + 1)
    counted = ((all_energies > edge) | (index < paid)) & (index < (rank if most is None else most))
    uncounted = jnp.max(jnp.where(counted, 0, all_energies))
    counted, energies = counted[:rank], all_energies[:rank]
    rows, columns = (profiles[:, :rank] * counted[None] for profiles in (rows, columns))
    priced = counted & (index[:rank] >= paid)
    share = jnp.where(priced, ratio(edge, energies), 1) ** _POWER
    weights, sizes = (
        jnp.where(counted, priced * softness * share * ratio(edge, energies), 1),
        root(energies) * counted,
    )

    left = residual - matmul(rows * sizes[None], columns.T)
    on_columns = einsum("prc,cj->prj", jacobian, columns)
    on_both = einsum("ri,prj->pij", rows, on_columns)
    # Each side keeps the root of a weight, so that the curvature is a sum of squares.
    beside = 2 * weights / (1 + weights)
    taken = 1 - root(beside)
    kept = jacobian - einsum("prj,cj->prc", on_columns, columns * taken[None])
    kept -= einsum("ri,pic->prc", rows * taken[None], einsum("ri,prc->pic", rows, kept))
    between = ratio(2 * weights[:, None] * weights[None], weights[:, None] + weights[None])
    between = root(jnp.maximum(between - beside[:, None] * beside[None], 0))
    weighted = jnp.hstack([x.reshape(len(jacobian), -1) for x in (kept, on_both * between[None])])

    pull = left + matmul(rows * (sizes * weights)[None], columns.T)
    squares = jnp.sum(left**2)
    return Quadratic(
        loss=squares + edge * jnp.sum(priced + softness * (1 - share) / _POWER),
        gradient=matmul(jacobian.reshape(len(jacobian), -1), pull.ravel()),
        curvature=matmul(weighted, weighted.T),
        details=Interferents(
            model=Tucker(jnp.diag(sizes), (rows, columns)),
            ranks=jnp.sum(counted, dtype=jnp.int32),
            energies=all_energies,
            uncounted=uncounted,
            left=squares,
        ),
    )
