"""Missing cells, which are filled from the fit in turns until the filling settles."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import solve_definite
from jaxchem_kernels.batching import anywhere, either
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import coordinates, matmul, ratio, squares
from jaxtyping import Float

from .basis import Basis, levelled
from .moving.motion import STILL
from .solver import Solution

_MOST_FILLINGS = 40
_FRESH_STARTS = 2  # turns whose search begins anew; later ones would only lose a minimum they had
_LONGEST_LEAP = 10  # times a turn's own step; beyond that the interferents' profiles fall behind
# A term may be the filling's own if its squares are below these shares: of the first filling, and
# then of its last change. With less it is counted for a turn; with more a real one is missed.
_ERROR_OF_GUESS, _ERROR_OF_CHANGE = 1e-3, 0.1
# The filling has settled once a turn changes it by less than this, in variances of the noise. The
# limit grows with each turn, so that a term on the very edge cannot come and go for ever.
_SETTLED, _GROWTH = 1.0, 1.5


class Gaps(NamedTuple):
    """A sample's missing cells, and a first guess at them."""

    seen: Array
    filling_error: Array  # the squares of a term that the guess may have made
    plain_squares: Array  # what the calibrated signals alone leave of the measured cells


class _Turn(NamedTuple):
    """What a turn begins with."""

    cells: Array
    filling_error: Array
    number: Array
    coefficients: Array  # from which the cells were filled
    found: Array  # those that the last search found
    step: Array  # and how far they lay from its own filling's
    ranks: Array  # of its interferents


def first_filling(
    signals: Float[Array, "k *cells"], origin: Float[Array, "*cells"], x: Float[Array, "*cells"]
) -> tuple[Float[Array, "*cells"], Gaps]:
    """`x` with the signals' fit in its gaps, and what they leave interpolated across those."""
    seen, nothing = ~jnp.isnan(x + origin), jnp.zeros((), x.dtype)

    def guessed() -> tuple[Array, Gaps]:
        flat, base = signals.reshape(len(signals), -1), jnp.where(origin == origin, origin, 0)
        measured, values = flat * seen.reshape(1, -1), jnp.where(seen, x, 0) - base
        plain = solve_definite(
            matmul(measured, measured.T), coordinates(values * seen, flat)[:, None]
        )
        fitted = matmul(plain[:, 0], flat).reshape(x.shape)
        guess = lowrank.bridged(values - fitted, seen)
        gaps = Gaps(seen, _ERROR_OF_GUESS * squares(guess * ~seen), squares(guess * seen))
        return jnp.where(seen, x, constant(base + fitted + guess)), constant(gaps)

    return lax.cond(anywhere(~seen), guessed, lambda: (x, Gaps(seen, nothing, nothing)))


def filled_in_turns(
    search: Callable[..., Solution], basis: Basis, x: Array, gaps: Gaps | None
) -> tuple[Solution, Array]:
    """The last `search(x, filling_error, start)`, and `x` with its filling. It has the first.

    A complete sample takes one turn, and gets what it would without this.
    """
    if gaps is None:
        return search(x, jnp.zeros((), x.dtype), None), x
    has_gaps, fit = ~jnp.all(gaps.seen), jax.jit(search)

    def turn(state: tuple[_Turn, Array, Solution, Array]) -> tuple[_Turn, Array, Solution, Array]:
        """A sample that has settled repeats its last turn, while others in its batch go on."""
        at, going = state[:2]
        start = jnp.where(at.number < _FRESH_STARTS, jnp.nan, at.coefficients)
        solution = fit(at.cells, at.filling_error, start)
        found, variance = solution.parameters[: len(start)], solution.edge / basis.noise.edge
        leap = _leap(at, solution, found, step := found - at.coefficients)
        ahead = solution._replace(parameters=solution.parameters + jnp.pad(leap, spare))
        refill = partial(_refilled, basis, ahead, at.cells, gaps.seen, variance)
        filled = lax.cond(anywhere(has_gaps), refill, lambda: at.cells)
        error, onward = _next(at, squares(filled - at.cells), solution.converged, variance)
        going &= onward
        after = _Turn(filled, error, at.number + 1, found + leap, found, step, solution.ranks)
        return either(going, after, at), going, solution, filled

    def unsettled(state: tuple[_Turn, Array, Solution, Array]) -> Array:
        return anywhere(state[1] & (state[0].number < _MOST_FILLINGS))

    none, spare = 0 * basis.to_scores[0], (0, basis.parameters - len(basis.signals))
    blank = jax.tree.map(jnp.zeros_like, fit.eval_shape(x, gaps.filling_error, none))
    first = _Turn(x, gaps.filling_error, jnp.int32(0), none, none, none, blank.ranks)
    _, going, solution, filled = lax.while_loop(
        unsettled, turn, (first, jnp.asarray(True), blank, x)
    )
    solution = solution._replace(
        plain_squares=jnp.where(has_gaps, gaps.plain_squares, solution.plain_squares),
        converged=solution.converged & ~going,
    )
    return solution, filled


def _leap(at: _Turn, solution: Solution, found: Array, step: Array) -> Array:
    """How much further the coefficients will go, by Anderson's extrapolation from two turns.

    A search takes the filling for data, which holds it back. So each turn makes only a share of
    the way, and about the same share while the count of interferents stays.
    """
    slowing = at.step - step
    steady = (at.number >= _FRESH_STARTS) & (at.filling_error < solution.edge)
    steady &= jnp.all(solution.ranks == at.ranks) & (solution.mode == STILL)
    times = jnp.clip(ratio(matmul(step, slowing), squares(slowing)), 0, _LONGEST_LEAP)
    return steady * times * (found - at.found)


def _refilled(
    basis: Basis, solution: Solution, filled: Array, seen: Array, variance: Array
) -> Array:
    """The interferents' profiles are found anew from the measured cells, so that a term which
    lives in the gaps alone dies out."""
    signal = basis.signal(solution.mode, solution.parameters, solution.changes)
    unknown = levelled(basis.baselines, filled) - signal
    model = lowrank.refitted(solution.interferents, unknown, seen, variance)
    return jnp.where(seen, filled, filled - unknown + tucker.compose(*model))


@jax.jit
def _next(at: _Turn, change: Array, converged: Array, variance: Array) -> tuple[Array, Array]:
    """The filling's error and whether to go on, after a change of these squares."""
    going = change > _SETTLED * _GROWTH ** at.number.astype(change.dtype) * variance
    going |= (at.filling_error > 0) & ~converged
    most = jnp.where(at.number > 0, at.filling_error / 2, change)
    return jnp.minimum(_ERROR_OF_CHANGE * change, most), going
