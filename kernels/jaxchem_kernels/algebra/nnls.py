"""Exact non-negative least squares for many right-hand sides.

A few unknowns are solved by `branching`. For more, block principal pivoting (Kim and Park, SIAM J.
Sci. Comput. 2011) settles nearly every column in a few exchanges. It can cycle on collinear
problems, so the active-set method of Lawson and Hanson, which only goes downhill, finishes whatever
is left. Where few unknowns are above zero, that method alone is quicker.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..batching import anywhere
from ..implicit import constant, differentiated_as
from ..products import einsum, epsilon, matmul, ratio
from . import shared
from .branching import branched
from .small import diagonal, solve, solve_masked

Gram = Float[Array, "k k"] | Float[Array, "k k #n"]  # shared, or one for each column

_BLOCK_EXCHANGES = 10
_BRANCH_UP_TO = 5  # unknowns; each one more doubles the code
_PRODUCTS_FROM = 10  # unknowns; below, the time saved does not pay for the longer compilation
_MANY_COLUMNS = 1000  # with so many it does
# Finishing so many columns, or such a share, costs about as much as an exchange on all of them.
_FEW_COLUMNS = 16
_FEW_SHARE = 1 / 32
_SPARSE = 2.2  # times the root of the unknowns may be free in a sparse column; it costs their cube


class Limits(NamedTuple):
    """What each column of a (k, n) solution must obey. `None` costs nothing."""

    nonnegative: Array | None = None  # bool, broadcasts to (k, n)
    fixed: Float[Array, "k n"] | None = None  # NaN where free
    members: Bool[Array, "sums k n"] | None = None  # the entries that each of m sums adds up
    totals: Float[Array, "sums n"] | None = None  # what they add up to


class NNLSSolution(NamedTuple):
    x: Float[Array, "k n"]
    optimal: Bool[Array, "n"]  # whether the Karush-Kuhn-Tucker conditions hold


class _Problem(NamedTuple):
    """The problem in the entries that are not fixed."""

    gram: Array
    rhs: Array
    movable: Array
    bounded: Array
    members: Array | None
    totals: Array | None


def normal_equations(
    design: Float[Array, "k rows"],
    targets: Float[Array, "rows n"],
    weights: Float[Array, "rows #n"] | None,
) -> tuple[Gram, Float[Array, "k n"]]:
    """AᵀWA and AᵀWB, where `design` is Aᵀ."""
    if weights is None:
        return matmul(design, design.T), matmul(design, targets)
    gram = einsum("ijr,rn->ijn", design[:, None] * design[None], weights)
    return gram, matmul(design, weights * targets)


@jax.jit
def nnls_gram(
    gram: Gram, rhs: Float[Array, "k n"], limits: Limits, guess: Float[Array, "k n"] | None = None
) -> NNLSSolution:
    """Minimise ½ xᵀ G x − rhsᵀ x within `limits`, starting from the zeros of `guess`."""
    if gram.ndim == 2 and all(limit is None for limit in limits):
        return NNLSSolution(solve(gram, rhs), jnp.ones(rhs.shape[1], bool))
    problem, pinned = _reduce(gram if gram.ndim == 3 else gram[..., None], rhs, limits)
    passive = problem.movable
    if limits.nonnegative is None:
        x, optimal = _solve(problem, passive)[0], jnp.ones(rhs.shape[1], bool)
    else:
        if guess is not None:
            passive &= ~problem.bounded | (guess > 0)
        x, optimal = _minimise(*constant((problem, passive, guess)))
        x = differentiated_as(_on_support, x, (problem, x))
    return NNLSSolution(x if pinned is None else jnp.where(problem.movable, x, pinned), optimal)


def _on_support(inputs: tuple[_Problem, Array]) -> Array:
    problem, solution = inputs
    return _solve(problem, problem.movable & (~problem.bounded | (solution > 0)), unroll=False)[0]


def apply_gram(gram: Gram, x: Float[Array, "k n"]) -> Float[Array, "k n"]:
    """G x for a shared Gram matrix or one a column."""
    if gram.ndim == 2:
        gram = gram[..., None]
    if x.shape[0] > 8:
        return matmul(gram[..., 0], x) if gram.shape[2] == 1 else jnp.sum(gram * x[None], axis=1)
    # Written out, it fuses with its neighbours.
    return sum((gram[:, j] * x[j][None] for j in range(1, x.shape[0])), gram[:, 0] * x[0][None])


def quadratic(
    gram: Gram, x: Float[Array, "k n"], rhs: Float[Array, "k n"] | None = None
) -> Float[Array, ""]:
    """Σ xᵀ G x − 2 rhsᵀ x over the columns."""
    if len(x) > _BRANCH_UP_TO:
        image = apply_gram(gram, x)
        return jnp.sum(x * (image if rhs is None else image - 2 * rhs))
    rows, each = list(x), jnp.zeros_like(x[0])
    for i, row in enumerate(rows):
        image = sum((gram[i, j] * rows[j] for j in range(1, len(x))), gram[i, 0] * rows[0])
        each += row * (image if rhs is None else image - 2 * rhs[i])
    # The selection keeps the terms in one pass. XLA would store each row for its library's sum.
    return jnp.sum(jnp.where(jnp.isinf(each), jnp.nan, each))


def _reduce(gram: Array, rhs: Array, limits: Limits) -> tuple[_Problem, Array | None]:
    bounded = jnp.broadcast_to(
        False if limits.nonnegative is None else limits.nonnegative, rhs.shape
    )
    movable, pinned = jnp.ones(rhs.shape, bool), None
    members, totals = limits.members, limits.totals
    if limits.fixed is not None:
        movable = jnp.isnan(limits.fixed)
        pinned = jnp.where(movable, 0, limits.fixed)
        rhs = rhs - apply_gram(gram, pinned)
    if members is not None and totals is not None:
        pinned = jnp.zeros_like(rhs) if pinned is None else pinned
        remainder = totals - jnp.sum(jnp.where(members, pinned[None], 0), axis=1)
        # A sum that the fixed entries use up leaves one feasible point, where pivoting cycles.
        spent = remainder <= rhs.shape[0] * epsilon(rhs) * jnp.abs(totals)
        spent &= ~jnp.any(members & (movable & ~bounded)[None], axis=1)
        movable &= ~jnp.any(members & spent[:, None], axis=0)
        members, totals = members & movable[None], remainder
    return _Problem(
        gram=gram,
        rhs=rhs,
        movable=movable,
        bounded=bounded & movable,
        members=members,
        totals=totals,
    ), pinned


def _solve(
    problem: _Problem, passive: Bool[Array, "k n"], unroll: bool = True, most: int | None = None
) -> tuple[Float[Array, "k n"], Float[Array, "k n"]]:
    """The minimum over the passive entries, and the descent that freeing each other one offers."""
    gram, rhs = problem.gram, problem.rhs
    if most is not None:
        x = shared.solve_sparse(gram[..., 0], passive, rhs, most)
    elif problem.members is None or problem.totals is None:
        x = solve_masked(gram, passive, rhs[:, None], unroll=unroll)[:, 0]
    else:
        rows = problem.members.astype(rhs.dtype).swapaxes(0, 1)
        both = solve_masked(gram, passive, jnp.concatenate([rhs[:, None], rows], 1), unroll=unroll)
        x, response = both[:, 0], both[:, 1:]
        schur = jnp.sum(rows[:, :, None] * response[:, None], axis=0)
        gap = problem.totals - jnp.sum(rows * x[:, None], axis=0)
        multiplier = solve_masked(schur, jnp.ones(gap.shape, bool), gap[:, None]).swapaxes(0, 1)
        x = x + jnp.sum(response * multiplier, axis=1)
        rhs = rhs + jnp.sum(rows * multiplier, axis=1)
    rounding = 4 * epsilon(x) * apply_gram(jnp.abs(gram), jnp.abs(x))
    return x, rhs - apply_gram(gram, x) - rounding


def _cover_sums(problem: _Problem, passive: Array) -> Array:
    """A sum needs a passive member to carry it."""
    if problem.members is None:
        return passive
    bare = ~jnp.any(problem.members & passive[None], axis=1, keepdims=True)
    return passive | jnp.any(problem.members & bare, axis=0)


def _minimise(
    problem: _Problem, passive: Bool[Array, "k n"], guess: Float[Array, "k n"] | None
) -> tuple[Float[Array, "k n"], Bool[Array, "n"]]:
    k, n = passive.shape
    if problem.members is None and k <= _BRANCH_UP_TO:
        x = branched(problem.gram, problem.rhs, problem.movable, problem.bounded)
        return x, jnp.ones(n, bool)
    large = k >= _PRODUCTS_FROM or (k > _BRANCH_UP_TO + 1 and n >= _MANY_COLUMNS)
    if problem.members is None and large and problem.gram.shape[2] == 1 < n:
        start = jnp.zeros_like(problem.rhs) if guess is None else guess.astype(problem.rhs.dtype)
        return _minimise_shared(problem, start)
    return _pivot(problem, passive)


class _SharedPivoting(NamedTuple):
    exchanges: Array
    x: Float[Array, "k n"]
    passive: Bool[Array, "k n"]
    done: Bool[Array, "n"]


def _minimise_shared(problem: _Problem, guess: Array) -> tuple[Array, Array]:
    """With one Gram matrix for many columns. A quick method settles all but a few of them."""
    k, n = guess.shape
    few, most = min(n, max(_FEW_COLUMNS, int(n * _FEW_SHARE))), round(_SPARSE * k**0.5)
    passive = problem.movable & (~problem.bounded | (guess > 0))
    counts = jnp.sum(passive, axis=0)
    # Nearly dependent unknowns leave few of them above zero, and are slow to iterate.
    dense = (jnp.sum(counts > most) > few) | ~jnp.any(passive)

    def sparse() -> tuple[Array, Array]:
        x, done = _descend(problem, guess * passive, passive, counts < 0, most, 2 * few)
        return _descend_few(problem, x, done, min(2 * few, n), most)

    x, done = lax.cond(anywhere(dense), lambda: _pivot_shared(problem, guess, few), sparse)
    return _descend_few(problem, x, done, few)


def _pivot_shared(problem: _Problem, guess: Array, few: int) -> tuple[Array, Array]:
    """Block pivoting on all columns by conjugate gradients, until `few` are left."""
    gram, rhs = problem.gram[..., 0], problem.rhs
    nearly, usable = shared.preconditioner(gram), problem.movable & (diagonal(gram)[:, None] > 0)

    def judged(exchanges: Array, x: Array, passive: Array) -> _SharedPivoting:
        descent = rhs - matmul(gram, x)
        rounding = len(x) * epsilon(x) * matmul(jnp.abs(gram), jnp.abs(x))
        wrong = problem.bounded & jnp.where(passive, x < 0, descent > rounding)
        inexact = passive & ~(jnp.abs(descent) <= rounding)
        return _SharedPivoting(exchanges, x, passive ^ wrong, ~jnp.any(wrong | inexact, axis=0))

    def exchange(state: _SharedPivoting) -> _SharedPivoting:
        x = shared.conjugate_gradients(gram, nearly, state.passive, rhs, state.x)
        return judged(state.exchanges + 1, x, state.passive)

    def going(state: _SharedPivoting) -> Array:
        return (jnp.sum(~state.done) > few) & (state.exchanges < _BLOCK_EXCHANGES)

    def pivoted() -> _SharedPivoting:
        x = shared.estimate(gram, rhs, problem.movable, problem.bounded, guess, few)
        start = free._replace(x=x, passive=usable & (~problem.bounded | (x > 0)))
        return lax.while_loop(going, exchange, start._replace(done=jnp.zeros_like(free.done)))

    # Often no bound is met. Two more steps take out what the preconditioner's ridge did.
    x = jnp.zeros_like(rhs)
    x = lax.fori_loop(0, 3, lambda _, x: x + usable * matmul(nearly, rhs - matmul(gram, x)), x)
    free = judged(jnp.zeros((), jnp.int32), x, usable)
    end = lax.cond(anywhere(going(free)), pivoted, lambda: free)
    return end.x, end.done


def _descend_few(
    problem: _Problem, x: Array, done: Array, few: int, most: int | None = None
) -> tuple[Array, Array]:
    """`_descend` on the columns that are not `done`, `few` at a time, with a shared Gram matrix."""
    waiting, optimal, failed = map(jnp.float32, (1, 0, -1))  # `top_k` is fast in this type

    def finish(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, standing = state
        before, chosen = lax.top_k(standing, few)
        part = problem._replace(
            rhs=problem.rhs[:, chosen],
            movable=problem.movable[:, chosen],
            bounded=problem.bounded[:, chosen],
        )
        passive = part.movable & (~part.bounded | (x[:, chosen] > 0))
        improved, reached = _descend(part, x[:, chosen], passive, before != waiting, most)
        after = jnp.where(reached, optimal, failed)
        return x.at[:, chosen].set(improved), standing.at[chosen].min(after)

    start = x, jnp.where(done, optimal, waiting)
    x, standing = lax.while_loop(lambda state: jnp.any(state[1] == waiting), finish, start)
    return x, standing == optimal


class _Pivoting(NamedTuple):
    """The arrays are (k, n)."""

    exchanges: Array
    x: Array
    wrong: Array  # the entries that just changed sides
    passive: Array
    going: Array


def _pivot(
    problem: _Problem, passive: Bool[Array, "k n"]
) -> tuple[Float[Array, "k n"], Bool[Array, "n"]]:
    def exchange(state: _Pivoting) -> _Pivoting:
        passive = _cover_sums(problem, state.passive)
        x, descent = _solve(problem, passive)
        # A passive entry is exactly zero where the solve dropped it as dependent.
        wrong = problem.bounded & ((x < 0) | ((x == 0) & (descent > 0)))
        return _Pivoting(
            exchanges=state.exchanges + 1,
            x=x,
            wrong=wrong,
            passive=passive ^ wrong,
            going=jnp.any(wrong),
        )

    start = _Pivoting(
        exchanges=jnp.zeros((), int),
        x=problem.rhs,
        wrong=passive,
        passive=passive,
        going=jnp.asarray(True),
    )
    _, x, wrong, passive, stuck = lax.while_loop(
        lambda state: state.going & (state.exchanges < _BLOCK_EXCHANGES), exchange, start
    )
    # The branch keeps the compiler from hoisting the rare method's set-up into every call.
    return lax.cond(
        anywhere(stuck),
        lambda: _descend(problem, x, passive, ~jnp.any(wrong, axis=0)),
        lambda: (x, jnp.ones(x.shape[1], bool)),
    )


class _Descent(NamedTuple):
    steps: Array
    x: Array  # (k, n), as are the next three
    passive: Array
    entered: Array
    barred: Array
    done: Array  # (n,)


def _descend(
    problem: _Problem,
    x: Float[Array, "k n"],
    passive: Bool[Array, "k n"],
    done: Bool[Array, "n"],
    most: int | None = None,
    few: int = 0,
) -> tuple[Float[Array, "k n"], Bool[Array, "n"]]:
    """Lawson and Hanson's method on the columns that are not `done`.

    With a shared Gram matrix it may solve for `most` unknowns of each, and leave out a column that
    needs more. It ends when only `few` others are left.
    """
    k = x.shape[0]
    index = jnp.arange(k)[:, None]
    # A ridge the size of rounding lets a nearly dependent entry enter and push another out.
    ridge = 1 + 2 * k * epsilon(x) * jnp.eye(k, dtype=x.dtype)
    problem = problem._replace(gram=problem.gram * ridge[..., None])
    size = jnp.sqrt(diagonal(jnp.moveaxis(problem.gram, 2, 0))).T

    def too_many(passive: Array) -> Array | bool:
        return most is not None and jnp.sum(passive, axis=0, dtype=jnp.int32) > most

    def going(state: _Descent) -> Array:
        left = jnp.sum(~(state.done | too_many(state.passive)), dtype=jnp.int32)
        return (left > few) & (state.steps < 10 * k + 10)

    def step(state: _Descent) -> _Descent:
        count, x, passive, entered, barred, done = state
        x = jnp.where(problem.bounded, jnp.maximum(x, 0), x)
        passive = _cover_sums(problem, passive)
        target, descent = _solve(problem, passive, unroll=False, most=most)
        # Only rounding makes the entry that just entered come out negative; bar it for now.
        refused = jnp.any(entered & (target <= 0), axis=0, keepdims=True)
        accepted = jnp.any(entered, axis=0, keepdims=True) & ~refused
        barred = (barred & ~accepted) | (entered & refused)
        blocking = problem.bounded & passive & (target < 0)
        feasible_step = jnp.where(blocking, ratio(x, x - target), 1)
        stride = jnp.min(feasible_step, axis=0, keepdims=True)
        leaving = jnp.where(refused, entered, blocking & (feasible_step <= stride))
        feasible = ~jnp.any(leaving, axis=0, keepdims=True)
        moved = jnp.where(feasible, target, jnp.where(leaving, 0, x + stride * (target - x)))
        gain = ratio(descent, size)
        gain = jnp.where(problem.bounded & ~passive & ~barred & feasible, gain, 0)
        entered = (index == jnp.argmax(gain, axis=0)[None]) & (gain > 0)
        stays = done | too_many(passive)
        x = jnp.where(stays[None] | refused, x, moved)
        done |= ~stays & feasible[0] & ~jnp.any(entered, axis=0)
        return _Descent(
            steps=count + 1,
            x=x,
            passive=jnp.where(stays[None], passive, (passive & ~leaving) | entered),
            entered=entered,
            barred=barred,
            done=done,
        )

    none = jnp.zeros_like(passive)
    start = _Descent(
        steps=jnp.zeros((), int), x=x, passive=passive, entered=none, barred=none, done=done
    )
    state = lax.while_loop(going, step, start)
    return state.x, state.done
