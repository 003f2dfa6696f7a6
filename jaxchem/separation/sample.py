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
from jaxchem_kernels.products import matmul, ratio, squares

from .basis import Basis
from .objective import Fitted, core_of, objective, on_all_cells
from .solver import Plan, Solution, solution_of

_MOST_FILLINGS = 40
# A term may be the filling's own if its squares are below these shares: of the first filling, and
# then of its last change. With less it is counted for a turn; with more a real one is missed.
_FIRST_DOUBT, _DOUBT = 1e-3, 0.1
# The filling has settled once a turn changes it by less than this, in variances of the noise. The
# limit grows with each turn, so that a term on the very edge cannot come and go for ever.
_SETTLED, _GROWTH = 1.0, 1.5


class _Filling(NamedTuple):
    filled: Array
    solution: Solution
    doubt: Array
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


def solved(basis: Basis, plan: Plan, x: Array, seen: Array | None) -> Solution:
    """`x` is zero where not `seen`, and so is the residual."""
    x = x - basis.origin
    held, values = constant((basis, x))
    if seen is None:
        solution, filled = solution_of(held, plan, values, jnp.zeros((), x.dtype)), None
    else:
        solution, filled = _with_gaps(held, plan, values, seen)
    units = ratio(1, jnp.sqrt(diagonal(solution.fitted.curvature)))
    inputs = _Inputs(
        basis._replace(noise=held.noise), x, seen, solution.edge, solution.penalty, units
    )
    point = solution.fitted.parameters, filled
    fitted = differentiated_as(partial(_followed, plan), solution.fitted, (point, inputs))
    if seen is not None:
        fitted = fitted._replace(residual=fitted.residual * seen)
    return solution._replace(fitted=fitted)


def _refilled(fitted: Fitted, filled: Array, seen: Array, variance: Array) -> Array:
    """The interferents' profiles are found anew from the measured cells, so that a term which
    lives in the gaps alone dies out."""
    unknown = fitted.residual + tucker.compose(*fitted.interferents)
    model = lowrank.refitted(fitted.interferents, unknown, seen, variance)
    return jnp.where(seen, filled, filled - unknown + tucker.compose(*model))


def _with_gaps(basis: Basis, plan: Plan, x: Array, seen: Array) -> tuple[Solution, Array]:
    """A complete sample takes one turn, and gets what it would without this."""
    has_gaps, fit = ~jnp.all(seen), jax.jit(partial(solution_of, plan=plan))

    def first_filling() -> tuple[Array, Array, Array]:
        measured = basis.flat * seen.reshape(1, -1)
        plain = solve_definite(matmul(measured, measured.T), matmul(measured, x.reshape(-1, 1)))
        fitted = matmul(plain[:, 0], basis.flat).reshape(x.shape)
        guess = lowrank.bridged(x - fitted, seen)
        return jnp.where(seen, x, fitted + guess), squares(guess * ~seen), squares(guess * seen)

    def turn(state: _Filling) -> _Filling:
        solution = fit(basis=basis, x=state.filled, doubt=state.doubt)
        variance = solution.edge / basis.noise.edge
        refill = partial(_refilled, solution.fitted, state.filled, seen, variance)
        filled = lax.cond(anywhere(has_gaps), refill, lambda: state.filled)
        change = squares(filled - state.filled)
        going = change > _SETTLED * _GROWTH ** state.turns.astype(x.dtype) * variance
        going |= state.doubt > solution.edge
        doubt = jnp.minimum(_DOUBT * change, jnp.where(state.turns > 0, state.doubt / 2, jnp.inf))
        return _Filling(filled, solution, doubt, state.turns + 1, going)

    nothing = jnp.zeros((), x.dtype)
    filled, guessed, plain = lax.cond(
        anywhere(has_gaps), first_filling, lambda: (x, nothing, nothing)
    )
    blank = jax.tree.map(jnp.zeros_like, fit.eval_shape(basis=basis, x=filled, doubt=nothing))
    first = _Filling(filled, blank, _FIRST_DOUBT * guessed, jnp.int32(0), jnp.asarray(True))
    end = lax.while_loop(lambda state: state.going & (state.turns < _MOST_FILLINGS), turn, first)
    solution = end.solution._replace(
        plain_squares=jnp.where(has_gaps, plain, end.solution.plain_squares),
        converged=end.solution.converged & ~end.going,
    )
    return solution, end.filled


def _followed(plan: Plan, solution: tuple[tuple[Array, Array | None], _Inputs]) -> Fitted:
    """The solution again, as the fixed point of one step and one filling, for its derivatives."""

    def evaluated(
        point: tuple[Array, Array | None], inputs: _Inputs
    ) -> tuple[Fitted, Array, Array]:
        basis, x, seen, edge, penalty, units = inputs
        x = x if seen is None else jnp.where(seen, x, point[1])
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
    point = ratio(parameters, inputs.units), None if inputs.seen is None else filled * ~inputs.seen
    return evaluated(at_fixed_point(advanced, point, inputs), inputs)[0]
