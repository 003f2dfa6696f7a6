"""One sample's solution, with its missing cells filled in turns, and with derivatives."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank, tucker
from jaxchem_kernels.algebra.small import diagonal, solve, solve_definite
from jaxchem_kernels.batching import anywhere
from jaxchem_kernels.implicit import at_fixed_point, constant, differentiated_as
from jaxchem_kernels.multilinear.objective import cost
from jaxchem_kernels.products import matmul, ratio, squares, stepped
from jaxtyping import Bool, Float

from .basis import Basis
from .objective import Fitted, core_of, objective, on_all_cells
from .solver import Plan, Solution, solution_of

_MOST_FILLINGS = 40
# A term may be the filling's own if its squares are below these shares: of the first filling, and
# then of its last change. With less it is counted for a turn; with more a real one is missed.
_ERROR_OF_GUESS, _ERROR_OF_CHANGE = 1e-3, 0.1
# The filling has settled once a turn changes it by less than this, in variances of the noise. The
# limit grows with each turn, so that a term on the very edge cannot come and go for ever.
_SETTLED, _GROWTH = 0.03, 1.5


class Gaps(NamedTuple):
    """A sample's missing cells, and a first guess at them."""

    seen: Array
    filling_error: Array  # the squares of a term that the guess may have made
    plain_squares: Array  # what the calibrated signals alone leave of the measured cells


class _Filling(NamedTuple):
    filled: Array
    solution: Solution
    filling_error: Array
    turns: Array
    going: Array


class _Inputs(NamedTuple):
    """What a solution depends on, and the choices that were made on the way."""

    basis: Basis
    x: Array
    seen: Array | None
    edge: Array
    penalty: Array
    units: Array  # in which each parameter changes the signal as much as a cell does


def first_filling(
    signals: Float[Array, "k *cells"], origin: Float[Array, "*cells"], x: Float[Array, "*cells"]
) -> tuple[Float[Array, "*cells"], Gaps]:
    """`x` with the signals' fit in its gaps, and what they leave interpolated across those."""
    seen, nothing = ~jnp.isnan(x + origin), jnp.zeros((), x.dtype)

    def guessed() -> tuple[Array, Gaps]:
        flat, base = signals.reshape(len(signals), -1), jnp.where(origin == origin, origin, 0)
        measured, values = flat * seen.reshape(1, -1), jnp.where(seen, x, 0) - base
        plain = solve_definite(
            matmul(measured, measured.T), matmul(measured, values.reshape(-1, 1))
        )
        fitted = matmul(plain[:, 0], flat).reshape(x.shape)
        guess = lowrank.bridged(values - fitted, seen)
        gaps = Gaps(seen, _ERROR_OF_GUESS * squares(guess * ~seen), squares(guess * seen))
        return jnp.where(seen, x, constant(base + fitted + guess)), constant(gaps)

    return lax.cond(anywhere(~seen), guessed, lambda: (x, Gaps(seen, nothing, nothing)))


def solved(basis: Basis, plan: Plan, x: Float[Array, "*cells"], gaps: Gaps | None) -> Solution:
    """`x` has its `first_filling`. The residual is zero in the gaps."""
    x, seen = x - basis.origin, None if gaps is None else gaps.seen
    held, values = constant((basis, x))
    if gaps is None:
        solution, filled = solution_of(held, plan, values, jnp.zeros((), x.dtype)), None
    else:
        solution, filled = _with_gaps(held, plan, values, gaps)
    units = ratio(1, jnp.sqrt(diagonal(solution.fitted.curvature)))
    # A change of the signals need not stay within their frames.
    basis = basis._replace(noise=held.noise, on_frames=None)
    inputs = _Inputs(basis, x, seen, solution.edge, solution.penalty, units)
    point = solution.fitted.parameters, filled
    fitted = differentiated_as(partial(_followed, plan), solution.fitted, (point, inputs))
    if seen is not None:
        fitted = fitted._replace(residual=fitted.residual * seen)
    return solution._replace(fitted=fitted)


def _refilled(
    fitted: Fitted,
    filled: Float[Array, "*cells"],
    seen: Bool[Array, "*cells"],
    variance: Float[Array, ""],
) -> Float[Array, "*cells"]:
    """The interferents' profiles are found anew from the measured cells, so that a term which
    lives in the gaps alone dies out."""
    unknown = fitted.residual + tucker.compose(*fitted.interferents)
    # The variance goes in steps of two, so that the ridge is a choice and has no derivative.
    model = lowrank.refitted(fitted.interferents, unknown, seen, stepped(variance))
    return jnp.where(seen, filled, filled - unknown + tucker.compose(*model))


def _with_gaps(basis: Basis, plan: Plan, x: Array, gaps: Gaps) -> tuple[Solution, Array]:
    """A complete sample takes one turn, and gets what it would without this."""
    has_gaps, fit = ~jnp.all(gaps.seen), jax.jit(partial(solution_of, plan=plan))

    def turn(state: _Filling) -> _Filling:
        solution = fit(basis=basis, x=state.filled, filling_error=state.filling_error)
        variance = solution.edge / basis.noise.edge
        refill = partial(_refilled, solution.fitted, state.filled, gaps.seen, variance)
        filled = lax.cond(anywhere(has_gaps), refill, lambda: state.filled)
        change = squares(filled - state.filled)
        return _Filling(
            filled,
            solution,
            *_next(change, state.filling_error, state.turns, solution.converged, variance),
        )

    blank = jax.tree.map(
        jnp.zeros_like, fit.eval_shape(basis=basis, x=x, filling_error=gaps.filling_error)
    )
    first = _Filling(x, blank, gaps.filling_error, jnp.int32(0), jnp.asarray(True))
    end = lax.while_loop(lambda state: state.going & (state.turns < _MOST_FILLINGS), turn, first)
    solution = end.solution._replace(
        plain_squares=jnp.where(has_gaps, gaps.plain_squares, end.solution.plain_squares),
        converged=end.solution.converged & ~end.going,
    )
    return solution, end.filled


@jax.jit
def _next(
    change: Array, filling_error: Array, turns: Array, converged: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The filling's error, the turns and whether to go on, after a change of these squares."""
    going = change > _SETTLED * _GROWTH ** turns.astype(change.dtype) * variance
    going |= (filling_error > 0) & ~converged
    return (
        jnp.minimum(_ERROR_OF_CHANGE * change, jnp.where(turns > 0, filling_error / 2, change)),
        turns + 1,
        going,
    )


def _followed(plan: Plan, solution: tuple[tuple[Array, Array | None], _Inputs]) -> Fitted:
    """The solution again, as the fixed point of one step and one filling, for its derivatives."""

    def evaluated(
        point: tuple[Array, Array | None], inputs: _Inputs
    ) -> tuple[Fitted, Array, Array]:
        basis, x, seen, edge, penalty, units = inputs
        x = x if seen is None or point[1] is None else jnp.where(seen, x, point[1])
        core, parameters = core_of(basis, plan.ranks, x), point[0] * units
        price = partial(cost, ranks=plan.ranks, edge=edge * plan.auto, softness=0 * edge)
        at = objective(basis, core, price, penalty, parameters)
        step = ratio(solve(constant(at.curvature), at.gradient), units)
        return on_all_cells(basis, core, parameters, at), step, x

    def advanced(point: tuple[Array, Array | None], inputs: _Inputs) -> tuple[Array, Array | None]:
        (fitted, step, x), seen = evaluated(point, inputs), inputs.seen
        if seen is None:
            return point[0] + step, None
        variance = inputs.edge / inputs.basis.noise.edge
        return point[0] + step, _refilled(fitted, x, seen, variance) * ~seen

    (parameters, filled), inputs = solution
    point = (
        ratio(parameters, inputs.units),
        None if filled is None else filled * ~jnp.asarray(inputs.seen),
    )
    return evaluated(at_fixed_point(advanced, point, inputs), inputs)[0]
