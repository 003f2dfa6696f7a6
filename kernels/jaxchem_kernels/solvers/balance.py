"""Balances of exponentials: find u with Sᵀ exp(b + S u) = t, for many columns of t.

That is the minimum of the convex Σ exp(b + S u) − t·u. A Newton step that raises no exponent by
more than m, shortened by ln(1 + m) / m, always descends, so no line search is needed.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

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
def _implicit_rule(powers: Powers, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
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


def _transposed(powers: Powers, function: Callable[[float], float] = float) -> Powers:
    return tuple(tuple(map(function, column)) for column in zip(*powers, strict=True))


def _times(matrix: Powers, rows: Array) -> Array:
    """Written out, the product skips zeros and fuses with its neighbours."""
    zero = jnp.zeros_like(rows[0])
    return jnp.stack([sum((s * rows[j] for j, s in enumerate(row) if s), zero) for row in matrix])


def _solve(powers: Powers, terms: Array, rhs: Array) -> Array:
    """With Sᵀ diag(terms) S. A ridge the size of rounding stands in for terms lost in a sum.

    The elimination is written out, as the unknowns are few and a loop would take most of the time.
    """
    columns, ridge = _transposed(powers), 1 + 8 * len(powers[0]) * epsilon(terms)
    table = [
        list(_times(tuple(tuple(map(math.prod, zip(a, b, strict=True))) for b in columns), terms))
        for a in columns
    ]
    x, size = list(rhs), len(columns)
    for j in range(size):
        table[j][j] *= ridge
    for j in range(size):
        for i in range(j + 1, size):
            share = ratio(table[i][j], table[j][j])
            table[i] = [own - share * other for own, other in zip(table[i], table[j], strict=True)]
            x[i] -= share[None] * x[j]
    for j in reversed(range(size)):
        known = sum(table[j][i][None] * x[i] for i in range(j + 1, size))
        x[j] = ratio(x[j] - known, table[j][j][None])
    return jnp.stack(x)


def _start(powers: Powers, offsets: Array, totals: Array) -> Array:
    """A step on the logarithm of each balance in turn, which cannot overflow and spans decades."""
    largest = jnp.max(jnp.abs(totals))
    unknowns = list(jnp.log(jnp.where(totals > 0, totals, jnp.where(largest > 0, largest, 1))))
    for j, (column, total) in enumerate(zip(_transposed(powers), totals, strict=True)):
        exponents = offsets[:, None] + _times(powers, jnp.stack(unknowns))
        if min(column) < 0:
            above = jnp.logaddexp(_side(column, exponents)[0], jnp.log(jnp.maximum(-total, 0)))
            below = _side([-s for s in column], exponents)[0]
            below = jnp.logaddexp(below, jnp.log(jnp.maximum(total, 0)))
            unknowns[j] -= (above - below) / (max(column) - min(column))
        else:
            above, slope = _side(column, exponents)
            unknowns[j] -= (above - jnp.log(total)) / slope
    return jnp.stack(unknowns)


def _side(column: Sequence[float], exponents: Array) -> tuple[Array, Array]:
    """The logarithm of the positive terms of a balance, and its slope."""
    chosen = [(s, exponent) for s, exponent in zip(column, exponents, strict=True) if s > 0]
    largest = reduce(jnp.maximum, (exponent for _, exponent in chosen))
    terms = [(s, jnp.exp(exponent - largest)) for s, exponent in chosen]
    whole = sum(s * term for s, term in terms)
    slope = sum(s * s * term for s, term in terms) / whole
    return largest + jnp.log(whole), jnp.asarray(slope)
