"""Missing cells, which are filled from the fit in turns until the filling settles."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import solve_definite
from jaxchem_kernels.batching import anywhere, either, only_where
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.multilinear.missing import left_by_sweeps
from jaxchem_kernels.products import identity, matmul, ratio, squares
from jaxtyping import Float

from .basis import Basis, levelled
from .search.solver import Solution

_MOST_FILLINGS = 40
_LEAST_SEEN = 3e-3  # of a profile's squares; continued from less, it would be mostly noise
_FRESH_STARTS = 2  # turns whose search begins anew; later ones would only lose a minimum they had
_USUAL_STEP = 0.1  # of the sample's norm; with more, an amount that the gaps leave open runs off
# A term is put down to errors of the filling if its squares are below these shares: of the first
# filling, and later of its last change. With less, a false term is counted for a turn. With more, a
# real one is missed.
_ERROR_OF_GUESS, _ERROR_OF_CHANGE = 1e-3, 0.1
# The filling has settled once a turn changes it by less than this, in variances of the noise. The
# limit grows with each turn, so that a term on the very cutoff cannot come and go for ever.
_SETTLED, _GROWTH = 1.0, 1.5
_ENOUGH = 0.1  # of the cutoff, gained by a sweep; ending the sweeps sooner takes more turns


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


def first_filling(
    signals: Float[Array, "k *cells"],
    spans: tuple[Array, ...],
    origin: Float[Array, "*cells"],
    x: Float[Array, "*cells"],
) -> tuple[Float[Array, "*cells"], Gaps]:
    """`x` with the signals' fit in its gaps, and what they leave interpolated across those.

    `spans` are the signals' orthonormal profiles in each mode.
    """
    seen, nothing = ~jnp.isnan(x + origin), jnp.zeros((), x.dtype)
    inputs = constant((signals, spans, origin, x, seen))
    guess, *sizes = only_where(~jnp.all(seen), _guessed, inputs, (constant(x), nothing, nothing))
    return jnp.where(seen, x, guess), Gaps(seen, *sizes)


def _guessed(
    signals: Array, spans: tuple[Array, ...], origin: Array, x: Array, seen: Array
) -> tuple[Array, Array, Array]:
    """A guess at every cell, and the last two fields of `Gaps`."""
    flat, base = signals.reshape(len(signals), -1), jnp.where(origin == origin, origin, 0)
    measured, values = flat * seen.reshape(1, -1), jnp.where(seen, x - base, 0)
    plain = solve_definite(matmul(measured, measured.T), matmul(flat, values.reshape(-1, 1)))
    fitted = matmul(plain[:, 0], flat).reshape(x.shape)
    guess = _continued(values - fitted, seen, spans)
    return base + fitted + guess, _ERROR_OF_GUESS * squares(guess * ~seen), squares(guess * seen)


def _continued(rest: Array, seen: Array, spans: tuple[Array, ...]) -> Array:
    """`rest` interpolated along its longest mode.

    If only whole slices are missing, each becomes a mixture of the others that is right for every
    calibrated signal. It then agrees with any amounts, and adds no interferent. Beside other gaps
    such a mixture would magnify the errors of their guess.
    """
    if not spans:
        return lowrank.bridged(rest, seen)
    modes = range(rest.ndim)
    longest = max(modes, key=rest.shape.__getitem__)
    measured = [jnp.any(seen, [m for m in modes if m != mode], keepdims=True) for mode in modes]
    only_slices = jnp.all(seen == reduce(jnp.logical_and, measured))

    def on_span(guess: Array, mode: int) -> Array:
        span = spans[mode]
        known = span * (only_slices & measured[mode]).reshape(-1, 1)
        gram = matmul(known.T, known) + _LEAST_SEEN * identity(span.shape[1], span.dtype)
        return tucker.along(tucker.along(guess, solve_definite(gram, known.T), mode), span, mode)

    def turn(_: int, guess: Array) -> Array:
        """What lies outside the span, such as a peak's shift, is still interpolated."""
        inside = on_span(guess, longest)
        return inside + lowrank.bridged(rest - inside, seen)

    guess = lax.fori_loop(0, 1 + anywhere(only_slices), turn, jnp.zeros_like(rest))
    for mode in set(modes) - {longest}:
        guess += ~measured[mode] * on_span(guess, mode)
    return guess


def filled_in_turns(
    search: Callable[..., Solution], basis: Basis, x: Array, gaps: Gaps | None
) -> tuple[Solution, Array]:
    """Search and refill in turns. Returns the last solution, and `x` with the last filling.

    `x` comes with a first filling, and `search` takes (x, filling_error, start). A complete sample
    takes one turn, and gets the result that it would get without this loop.
    """
    if gaps is None:
        return search(x, jnp.zeros((), x.dtype), None), x
    has_gaps, fit = ~jnp.all(gaps.seen), jax.jit(search)

    def turn(state: tuple[_Turn, Array, Solution, Array]) -> tuple[_Turn, Array, Solution, Array]:
        """A sample that has settled repeats its last turn, while others in its batch go on."""
        at, going = state[:2]
        start = jnp.where(at.number < _FRESH_STARTS, jnp.nan, at.coefficients)
        solution = fit(at.cells, at.filling_error, start)
        found, variance = (
            solution.parameters[: len(start)],
            solution.cutoff / basis.noise.largest_term,
        )
        inputs = basis, solution, at, gaps.seen, variance
        filled, found = only_where(has_gaps & going, _refilled, inputs, (state[3], found))
        error, onward = _next(at, squares(filled - at.cells), solution.converged, variance)
        going &= onward
        after = _Turn(filled, error, at.number + 1, found)
        return either(going, after, at), going, solution, filled

    def unsettled(state: tuple[_Turn, Array, Solution, Array]) -> Array:
        return anywhere(state[1] & (state[0].number < _MOST_FILLINGS))

    none = 0 * basis.to_scores[0]
    blank = jax.tree.map(jnp.zeros_like, fit.eval_shape(x, gaps.filling_error, none))
    first = _Turn(x, gaps.filling_error, jnp.int32(0), none)
    _, going, solution, filled = lax.while_loop(
        unsettled, turn, (first, jnp.asarray(True), blank, x)
    )
    solution = solution._replace(
        plain_squares=jnp.where(has_gaps, gaps.plain_squares, solution.plain_squares),
        converged=solution.converged & ~going,
    )
    return solution, filled


def _refilled(
    basis: Basis, solution: Solution, at: _Turn, seen: Array, variance: Array
) -> tuple[Array, Array]:
    """The filling and the coefficients, after a Gauss-Newton step on the measured cells alone.

    A search takes the filling for data, which holds the coefficients back. What they then lack
    would be counted as one more interferent, and stay.
    """
    count, model = len(basis.signals), solution.interferents
    signal = basis.signal(solution.mode, solution.parameters, solution.changes)
    residual = levelled(basis.baselines, at.cells) - signal - tucker.compose(*model)
    arrays = jnp.concatenate(
        [residual[None], basis.jacobian(solution.mode, solution.changes, count)]
    )
    left = left_by_sweeps(model, arrays, seen, variance, True, _ENOUGH * solution.cutoff)
    products = left.products[1:]
    misfit = jnp.maximum(variance, at.filling_error / basis.noise.largest_term)
    damping = ratio(misfit / _USUAL_STEP**2, squares(at.cells)) * identity(count, misfit.dtype)
    step = solve_definite(products[:, 1:] + damping, products[:, :1])[:, 0]
    step *= at.number > 0  # the first interferents are mostly the errors of the first guess
    rest = left.after(step).reshape(seen.shape)
    return jnp.where(seen, at.cells, at.cells - rest), solution.parameters[:count] + step


@jax.jit
def _next(at: _Turn, change: Array, converged: Array, variance: Array) -> tuple[Array, Array]:
    """The filling's error and whether to go on, after a change of these squares."""
    going = change > _SETTLED * _GROWTH ** at.number.astype(change.dtype) * variance
    going |= (at.filling_error > 0) & ~converged
    most = jnp.where(at.number > 0, at.filling_error / 2, change)
    return jnp.minimum(_ERROR_OF_CHANGE * change, most), going
