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
from jaxchem_kernels.products import coordinates, matmul, squares
from jaxtyping import Float

from .basis import Basis, levelled
from .solver import Solution

_MOST_FILLINGS = 40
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


class _Filling(NamedTuple):
    start: Array  # the cells with which a turn begins
    filling_error: Array
    turns: Array
    going: Array
    solution: Solution
    filled: Array  # from that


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
    search: Callable[[Array, Array], Solution], basis: Basis, x: Array, gaps: Gaps | None
) -> tuple[Solution, Array]:
    """The last `search(x, filling_error)`, and `x` with its filling. It comes with the first.

    A complete sample takes one turn, and gets what it would without this.
    """
    if gaps is None:
        return search(x, jnp.zeros((), x.dtype)), x
    has_gaps, fit = ~jnp.all(gaps.seen), jax.jit(search)

    def turn(state: _Filling) -> _Filling:
        """A sample that has settled repeats its last turn, while others in its batch go on."""
        solution = fit(state.start, state.filling_error)
        variance = solution.edge / basis.noise.edge
        refill = partial(_refilled, basis, solution, state.start, gaps.seen, variance)
        filled = lax.cond(anywhere(has_gaps), refill, lambda: state.start)
        change = squares(filled - state.start)
        error, going = _next(change, state.filling_error, state.turns, solution.converged, variance)
        going &= state.going
        start, error = either(going, (filled, error), (state.start, state.filling_error))
        return _Filling(start, error, state.turns + 1, going, solution, filled)

    blank = jax.tree.map(jnp.zeros_like, fit.eval_shape(x, gaps.filling_error))
    first = _Filling(x, gaps.filling_error, jnp.int32(0), jnp.asarray(True), blank, x)
    end = lax.while_loop(lambda at: anywhere(at.going) & (at.turns < _MOST_FILLINGS), turn, first)
    solution = end.solution._replace(
        plain_squares=jnp.where(has_gaps, gaps.plain_squares, end.solution.plain_squares),
        converged=end.solution.converged & ~end.going,
    )
    return solution, end.filled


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
def _next(
    change: Array, filling_error: Array, turns: Array, converged: Array, variance: Array
) -> tuple[Array, Array]:
    """The filling's error and whether to go on, after a change of these squares."""
    going = change > _SETTLED * _GROWTH ** turns.astype(change.dtype) * variance
    going |= (filling_error > 0) & ~converged
    return (
        jnp.minimum(_ERROR_OF_CHANGE * change, jnp.where(turns > 0, filling_error / 2, change)),
        going,
    )
