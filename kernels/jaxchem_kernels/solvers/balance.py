"""Balances of exponentials: find u with Sᵀ exp(b + S u) = t, for many columns of t.

That is the minimum of the convex Σ exp(b + S u) − t·u. A Newton step that raises no exponent by
more than m, shortened by ln(1 + m) / m, always descends, so no line search is needed.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..algebra.small import solve_masked
from ..products import epsilon, ratio

Powers = tuple[tuple[float, ...], ...]  # S: (terms, unknowns)

_MOST_STEPS = 300


class _Newton(NamedTuple):
    steps: Array
    unknowns: Array  # (unknowns, columns)
    gap: Array  # (columns,): the worst balance before the last step, as a share of its terms


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def balanced(powers: Powers, offsets: Array, totals: Array) -> Array:
    """The exponents b + S u, (terms, columns); NaN in a column that has no solution."""
    eps = epsilon(totals)

    def step(state: _Newton) -> _Newton:
        terms = jnp.exp(offsets[:, None] + _times(powers, state.unknowns))
        excess = _times(_transposed(powers), terms) - totals
        gap = jnp.abs(excess) / _times(_transposed(powers, abs), terms)
        change = -_solve(powers, terms, excess[:, None])[:, 0]
        rise = jnp.maximum(jnp.max(_times(powers, change), axis=0, keepdims=True), eps)
        # Near the solution the full step is safe, and gains twice the digits.
        change *= jnp.where(rise < 0.3, 1, jnp.log1p(rise) / rise)
        unknowns = jnp.where(going(state)[None], state.unknowns + change, state.unknowns)
        gap = jnp.where(going(state), jnp.max(gap, axis=0), state.gap)
        return _Newton(steps=state.steps + 1, unknowns=unknowns, gap=gap)

    def going(state: _Newton) -> Array:
        # Exponents of up to a hundred are rounded, and one more step follows this test.
        return state.gap > max(eps**0.75, 200 * eps)

    first = _Newton(
        steps=jnp.zeros((), jnp.int32),
        unknowns=_start(powers, offsets, totals),
        gap=jnp.ones_like(totals[0]),
    )
    last = lax.while_loop(lambda s: jnp.any(going(s)) & (s.steps < _MOST_STEPS), step, first)
    exponents = offsets[:, None] + _times(powers, last.unknowns)
    return jnp.where(last.gap[None] < eps**0.5, exponents, jnp.nan)


@partial(balanced.defjvp, symbolic_zeros=True)
def _implicit_rule(powers: Powers, primals: Any, tangents: Any) -> Any:
    """Each input's response is solved for. An inverse would lose the digits of a dominant term."""
    exponents = balanced(powers, *primals)
    terms, (offsets, totals) = jnp.exp(exponents), tangents
    change = jnp.zeros_like(exponents)
    if not isinstance(offsets, SymbolicZero):
        pushes = jnp.asarray(_transposed(powers), terms.dtype)[:, :, None] * terms[None]
        response = _times(powers, _solve(powers, terms, pushes))
        change += offsets[:, None] - jnp.sum(response * offsets[None, :, None], axis=1)
    if not isinstance(totals, SymbolicZero):
        each = jnp.eye(len(primals[1]), dtype=terms.dtype)[:, :, None] + 0 * terms[:1, None]
        change += jnp.sum(_times(powers, _solve(powers, terms, each)) * totals[None], axis=1)
    return exponents, change


def _transposed(powers: Powers, function: Any = float) -> Powers:
    return tuple(tuple(map(function, column)) for column in zip(*powers, strict=True))


def _times(matrix: Powers, rows: Array) -> Array:
    """Written out, the product skips zeros and fuses with its neighbours."""
    zero = jnp.zeros_like(rows[0])
    return jnp.stack([sum((s * rows[j] for j, s in enumerate(row) if s), zero) for row in matrix])


def _solve(powers: Powers, terms: Array, rhs: Array) -> Array:
    """With Sᵀ diag(terms) S. A ridge the size of rounding stands in for terms lost in a sum."""
    columns, ridge = _transposed(powers), 1 + 8 * len(powers[0]) * epsilon(terms)
    pairs = tuple(
        tuple(a * b * (ridge if i == j else 1) for a, b in zip(first, second, strict=True))
        for i, first in enumerate(columns)
        for j, second in enumerate(columns)
    )
    hessian = _times(pairs, terms).reshape(len(columns), len(columns), -1)
    return solve_masked(hessian, jnp.ones(hessian.shape[1:], bool), rhs)


def _start(powers: Powers, offsets: Array, totals: Array) -> Array:
    """Each balance in turn, in logarithms: it cannot overflow, and crosses decades in one step."""
    matrix = jnp.asarray(powers, totals.dtype)
    orders = jnp.max(matrix, axis=0) + jnp.maximum(-jnp.min(matrix, axis=0), 0)

    def side(weights: Array, exponents: Array, total: Array) -> Array:
        weighted = exponents + jnp.log(jnp.maximum(weights, 0))[:, None]
        return jax.nn.logsumexp(jnp.vstack([weighted, jnp.log(jnp.maximum(total, 0))]), axis=0)

    def settle(count: Array, unknowns: Array) -> Array:
        j, exponents = count % len(totals), offsets[:, None] + _times(powers, unknowns)
        excess = side(matrix[:, j], exponents, -totals[j]) - side(
            -matrix[:, j], exponents, totals[j]
        )
        return unknowns.at[j].add(-ratio(excess, orders[j]))

    largest = jnp.max(jnp.abs(totals))
    first = jnp.log(jnp.where(totals > 0, totals, jnp.where(largest > 0, largest, 1)))
    return lax.fori_loop(0, 2 * len(totals), settle, first)
