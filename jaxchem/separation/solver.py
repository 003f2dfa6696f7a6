"""The minimum of a complete sample's objective: a blind start, a search, and then RBL itself.

From afar, interferents can take an analyte's place and let its amount run off. So the start is
blind to every profile that the calibrated signals cannot make. With peaks at rest the search then
counts interferents softly. With moving peaks it takes only those that the start saw, since a
soft count would reward a peak for moving onto an interferent.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import orthonormal, solve_definite
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.multilinear.objective import Interferents, cost, leading_terms
from jaxchem_kernels.products import length, matmul, outside, ratio, squares
from jaxchem_kernels.signals import moving
from jaxchem_kernels.solvers.gauss_newton import Minimum, Quadratic, descend
from jaxtyping import Float, PyTree

from ..core import thresholds
from .basis import Basis, Movement
from .moving import changes
from .objective import Core, Fitted, Price, core_of, objective, on_all_cells
from .residual import Edge, Noise

T = TypeVar("T")

_MOST_STEPS = 50
# The gain, in variances of the noise, below which a stage ends. One more step follows the last.
_SEARCHED, _SETTLED = 1.0, 1e-5
_FARTHEST = 3  # times the sample's norm; beyond that a signal only cancels an interferent
_BLIND_FROM = 0.1  # edges; less hides more of a weak interferent from the start, and adds noise


class Plan(NamedTuple):
    """What shapes the program."""

    ranks: tuple[int, ...]  # the most interferents in each mode
    auto: bool  # whether they are counted, or there are just so many


class Solution(NamedTuple):
    fitted: Fitted
    interferents: Interferents
    plain: Float[Array, "k"]  # the coefficients of the signals alone
    rest: Float[Array, "*cells"]  # what those leave
    plain_squares: Array  # its sum of squares
    objective: Array  # without the price of the interferents
    edge: Array  # beyond which a term was counted
    chance: Array  # the part of that which is noise
    level: Array  # the deviation of the sample's own noise
    penalty: Float[Array, "parameters"]  # on each squared parameter
    rivals: Float[Array, "kinds k"]  # how far other kinds of change move t, by their evidence
    converged: Array


def solution_of(
    basis: Basis, plan: Plan, x: Float[Array, "*cells"], filling_error: Float[Array, ""]
) -> Solution:
    """`x` is less the origin. A term with squares below `filling_error` may be the filling's."""
    core = core_of(basis, plan.ranks, x)
    basis = basis._replace(noise=basis.noise.at_least(level := core.level(plan.ranks)))
    if core.movement is None:
        best, edge = _at_rest(basis, plan, core, filling_error)
        penalty, rivals = 0 * best.x, 0 * best.x[None]
    else:
        best, (_, penalty, edge, rivals) = _in_motion(
            basis, plan, core, core.movement, filling_error
        )
    fitted = on_all_cells(basis, core, best.x, best.at)
    return Solution(
        fitted=fitted._replace(parameters=jnp.where(best.converged, best.ahead, best.x)),
        interferents=best.at.details.interferents,
        plain=core.plain,
        rest=core.rest,
        plain_squares=core.squares,
        objective=squares(fitted.residual) + matmul(penalty, best.x**2),
        edge=edge.whole,
        chance=edge.chance,
        level=level,
        penalty=penalty,
        rivals=rivals,
        converged=best.converged,
    )


def _descended(
    basis: Basis,
    core: Core,
    price: Price,
    penalty: Float[Array, "parameters"],
    start: Float[Array, "parameters"],
    enough: Float[Array, ""],
    most: Array | int,
) -> Minimum:
    count, total = len(core.plain), _total(core)
    bound = jnp.where(jnp.arange(len(start)) < count, _FARTHEST * jnp.sqrt(total), jnp.inf)

    def limited(x: Array, target: Array, _: Array) -> Array:
        return x + moving.shortened(target - x, count)

    return descend(
        partial(objective, basis, core, price, penalty),
        start,
        (-bound, bound),
        total,
        lambda *_: enough,
        max_iter=most,
        limited=None if core.movement is None else limited,
    )


def _total(core: Core) -> Array:
    return squares(core.plain) + core.squares


def _edge(basis: Basis, core: Core, deviation: Array, coefficients: Array) -> Edge:
    noise = basis.noise
    if core.values.ndim > 2:  # an unfolding takes more than a term does
        sides = zip(core.rest.shape, core.values.shape, strict=True)
        most = max((whole**0.5 + (core.values.size / part) ** 0.5) ** 2 for whole, part in sides)
        noise = noise._replace(edge=jnp.maximum(noise.edge, thresholds.EDGE_MARGIN * most))
    moves = core.movement is not None
    return _edge_beside(noise, deviation, coefficients, basis.to_leverage, _total(core), moves)


@jax.jit
def _edge_beside(
    noise: Noise,
    deviation: Array,
    coefficients: Array,
    to_leverage: Array,
    total: Array,
    moves: bool,
) -> Edge:
    # A fit whose signals grow while the interferents cancel them must not excuse its residual.
    coefficients *= jnp.minimum(ratio(jnp.sqrt(total), length(coefficients)), 1)
    # The interferents of runs that move misfit as the analytes do, so there the whole run counts.
    size = jnp.where(moves, jnp.sqrt(total), length(coefficients))
    edge = noise.edge_for(deviation, size, squares(matmul(coefficients, to_leverage)))
    # Where the standards misfit at all, a weak term may be a change in an analyte's spectrum.
    tolerated = (thresholds.MEASURED_MISFIT * size) ** 2 * (moves & (noise.misfit > noise.typical))
    return edge._replace(whole=jnp.maximum(edge.whole, tolerated))


def _deviation(basis: Basis, core: Core, best: Minimum, ranks: Array) -> Array:
    spent = basis.spent + tucker.parameters(core.rest.shape, ranks).astype(best.x.dtype)
    variance = ratio(best.at.details.left, jnp.maximum(core.rest.size - spent, 0))
    return jnp.sqrt(jnp.maximum(variance, basis.noise.typical**2))


def _in_stages(
    turn: Callable[[PyTree, PyTree], tuple[PyTree, T]], state: PyTree, stages: PyTree
) -> T:
    """The last result of `turn(state, stage)`. As turns of a loop, the stages compile once."""
    jitted, first = jax.jit(turn), jax.tree.map(lambda values: values[0], stages)
    blank = jax.tree.map(jnp.zeros_like, jitted.eval_shape(state, first)[1])
    end, _ = lax.scan(lambda last, stage: (jitted(last[0], stage), None), (state, blank), stages)
    return end[1]


def _at_rest(basis: Basis, plan: Plan, core: Core, filling_error: Array) -> tuple[Minimum, Edge]:
    """The search, which sets the edge, and RBL."""
    noise, no_penalty = basis.noise, 0 * core.plain
    start = core.plain
    if any(plan.ranks):
        rough = _edge(basis, core, noise.typical, start).whole
        start = _blind_start(basis, core, jnp.maximum(rough, filling_error))
    first = _edge(basis, core, noise.typical, start)
    # Misfit raises the edge. Full softness would then pull a result far, and RBL have to return.
    softness = jnp.stack([jnp.sqrt(first.chance / first.whole), 0 * filling_error])
    # While the filling is rough, RBL would run off along its errors, so it only looks.
    steps = jnp.array([_MOST_STEPS, _MOST_STEPS], jnp.int32)
    steps = steps.at[1].set(jnp.where(filling_error > first.whole, 1, steps[1]))

    def turn(state: tuple[Array, Edge], stage: tuple[Array, ...]) -> tuple[Any, Any]:
        (start, edge), (softness, enough, steps) = state, stage
        # A given number of interferents is taken in the end, however weak they are.
        counted_from = jnp.maximum(edge.whole * ((softness > 0) | plan.auto), filling_error)
        price = partial(cost, ranks=plan.ranks, edge=counted_from, softness=softness)
        enough *= jnp.maximum(edge.whole, filling_error) / noise.edge
        best = _descended(basis, core, price, no_penalty, start, enough, steps)
        deviation = _deviation(basis, core, best, best.at.details.interferents.ranks)
        return (best.ahead, _edge(basis, core, deviation, best.ahead)), (best, edge)

    enough = jnp.array([_SEARCHED, _SETTLED], filling_error.dtype)
    return _in_stages(turn, (start, first), (softness, enough, steps))


def _blind_start(basis: Basis, core: Core, edge: Float[Array, ""]) -> Float[Array, "k"]:
    """Least squares that discounts, in each mode, the profiles of what the others cannot make."""
    pairs = zip(basis.frames, core.bases, strict=True)
    frames = [frame if own is None else matmul(own.T, frame) for frame, own in pairs]  # type: ignore[arg-type]
    projectors, weighted = [matmul(frame, frame.T) for frame in frames], core.signals  # type: ignore[arg-type,union-attr]
    for mode, points in enumerate(core.values.shape):
        foreign = unfold(core.values - tucker.contract(core.values, projectors, mode), mode)
        identity = jnp.eye(points, dtype=edge.dtype)
        covariance = identity + matmul(foreign, foreign.T) / (_BLIND_FROM * edge)
        weighted = tucker.along(weighted, solve_definite(covariance, identity), mode + 1)
    weighted, signals = (rows.reshape(len(core.plain), -1) for rows in (weighted, core.signals))
    sides = matmul(weighted, core.values.reshape(-1, 1))
    return core.plain + jnp.nan_to_num(solve_definite(matmul(weighted, signals.T), sides)[:, 0])


class _Stage(NamedTuple):
    blind: Array  # to the profiles of what lies outside the spectra
    chooses: Array  # the kinds of change for the next
    most: Array  # interferents
    enough: Array


class _Moving(NamedTuple):
    """What a stage begins with."""

    start: Array
    penalty: Array
    edge: Edge
    rivals: Array


def _in_motion(
    basis: Basis, plan: Plan, core: Core, movement: Movement, filling_error: Array
) -> tuple[Minimum, _Moving]:
    """The start, the search, which chooses the changes, and RBL."""
    noise, peaks, count = basis.noise, movement.peaks, len(core.plain)
    groups = len(peaks.members)
    first = _edge(basis, core, noise.typical, core.plain)
    edge = jnp.maximum(first.whole, filling_error)

    # No shift changes a spectrum, so what lies outside the peaks' is interferents.
    compounds = peaks.signals(peaks.profiles).reshape(groups, -1)
    amounts, frame = movement.amounts(core.plain), orthonormal(peaks.spectra)[0]
    run = (core.values.ravel() + matmul(amounts, compounds)).reshape(len(core.values), -1)
    others = leading_terms(beside := outside(run, frame), plan.ranks[0])
    counted = others.energies > edge
    foreign = jnp.vstack([peaks.baseline, others.rows.T * counted[:, None]])
    on_frame = outside(matmul(frame, run.T), foreign)

    within = peaks._replace(spectra=matmul(peaks.spectra, frame.T))
    shift, scanned, _ = moving.scan(within, on_frame.T, foreign, squares(on_frame))
    start = core.plain + matmul(
        core.signals.reshape(count, -1), matmul(scanned - amounts, compounds)
    )
    start = jnp.pad(jnp.append(start, shift), (0, 4 * groups + 3))

    # What the interferents leave outside the spectra, and noise inside them.
    expected = squares(outside(beside.T, foreign)) + noise.most_in(len(run) * jnp.sum(frame**2))

    def variance_with(structure: Array) -> Array:
        return changes.effective_variance(noise.typical**2, jnp.maximum(noise.misfit**2, structure))

    at_start, in_search = changes.before_the_choice(count, groups, variance_with(filling_error))

    def turn(state: _Moving, stage: _Stage) -> tuple[_Moving, tuple[Minimum, _Moving]]:
        counted_from = jnp.maximum(state.edge.whole, filling_error)

        def price(residual: Array, jacobian: Array) -> Quadratic:
            arrays = jnp.concatenate([residual[None], jacobian])
            flat = moving.levelled(arrays.reshape(-1, *run.shape), foreign * stage.blind)
            arrays = flat.reshape(arrays.shape)
            return cost(
                arrays[0], arrays[1:], plan.ranks, counted_from, 0 * filling_error, stage.most
            )

        enough = stage.enough * counted_from / noise.edge
        best = _descended(basis, core, price, state.penalty, state.start, enough, _MOST_STEPS)

        def choice() -> _Moving:
            left, at = best.at.details.interferents, best.at._replace(details=None)
            variance = variance_with(left.left - expected)
            penalty, start, rivals = changes.chosen(
                at, best.x, state.penalty, variance, movement.reshaped, groups
            )
            deviation = _deviation(basis, core, best, left.ranks)
            return _Moving(start, penalty, _edge(basis, core, deviation, start[:count]), rivals)

        onward = lax.cond(
            stage.chooses, choice, lambda: state._replace(start=best.x, penalty=in_search)
        )
        return onward, (best, state)

    stages = _Stage(
        blind=jnp.array([True, False, False]),
        chooses=jnp.array([False, True, False]),
        most=jnp.array([0, jnp.sum(counted, dtype=jnp.int32), plan.ranks[0]], jnp.int32),
        enough=jnp.array([_SEARCHED, _SEARCHED, _SETTLED], filling_error.dtype),
    )
    undecided = jnp.zeros((changes.KINDS, count), filling_error.dtype)
    return _in_stages(turn, _Moving(start, at_start, first, undecided), stages)
