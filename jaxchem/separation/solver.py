"""The minimum of a complete sample's objective: a blind start, a search, and then RBL itself.

From afar, interferents can take an analyte's place and let its amount run off. So the start is
blind to every profile that the calibrated signals cannot make. With peaks at rest the search then
counts interferents softly. With moving peaks it takes only those that the start saw, since a
soft count would reward a peak for moving onto an interferent.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import (
    cholesky_qr,
    diagonal,
    plus_diagonal,
    solve_definite,
    whitened,
    whitening,
)
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import either
from jaxchem_kernels.multilinear.jacobians import Jacobian, Products
from jaxchem_kernels.multilinear.objective import cost, iterated_terms, no_guess
from jaxchem_kernels.products import identity, length, matmul, outside, ratio, squares
from jaxchem_kernels.signals import moving
from jaxchem_kernels.solvers.gauss_newton import Minimum, Quadratic, descend
from jaxtyping import Float, PyTree

from ..core import thresholds
from .basis import Basis, Frames
from .moving import changes
from .moving.motion import STILL
from .moving.movement import Changes, Movement
from .objective import Core, Price, along_its_mode, core_of, objective, signal_in_motion, time_first
from .residual import Edge, Noise, level_of
from .rivals.second_peak import second_peaks

T = TypeVar("T")

_MOST_STEPS = 50
_FIRST_STEPS = 3  # the least in a search, by which the profiles of weak interferents have formed
_FIRST_TURNS = 6  # as many turns of orthogonal iteration, where there is no search
# The gain, in variances of the noise, below which a stage ends. One more step follows the last.
_SEARCHED, _SETTLED = 1.0, 1e-3
_FARTHEST = 3  # times the sample's norm; beyond that a signal only cancels an interferent
_BLIND_FROM = 0.1  # edges; less hides more of a weak interferent from the start, and adds noise
_NEARLY = 0.9
_MOST_LEAKED = 10  # variances that the noise in the interferents' profiles is taken to let through
_HELD = 2.0**24  # times the usual penalty holds the peaks at rest


class Plan(NamedTuple):
    """What shapes the program."""

    ranks: tuple[int, ...]  # the most interferents in each mode
    auto: bool  # whether they are counted, or there are just so many


class Solution(NamedTuple):
    """A search's result. It has the same shapes along whichever mode the peaks moved, if any."""

    mode: Array  # or STILL
    parameters: Float[Array, "parameters"]
    changes: Changes | None  # that they make in the peaks
    curvature: Float[Array, "parameters parameters"]  # were no cell missing
    penalty: Float[Array, "parameters"]  # on each squared parameter
    interferents: tucker.Tucker
    ranks: Array  # (modes,) of that model
    energies: Array  # of its terms
    uncounted: Array  # the energy of the largest term in the residual
    plain: Float[Array, "k"]  # the coefficients of the signals alone
    plain_squares: Array  # what those leave
    objective: Array  # without the price of the interferents
    edge: Array  # beyond which a term was counted
    chance: Array  # the part of that which is noise
    level: Array  # the deviation of the sample's own noise
    # How far rivals move t, weighted by their odds: other kinds of change, then second peaks.
    rivals: Float[Array, "rivals k"]
    converged: Array


def solution_of(
    basis: Basis,
    frames: Sequence[Frames],
    movement: Movement | None,
    plan: Plan,
    x: Float[Array, "*cells"],
    filling_error: Float[Array, ""],
    start: Float[Array, "k"] | None,
) -> Solution:
    """`x` is less the origin. A term with squares below `filling_error` may be the filling's.

    A fit at rest begins at the coefficients `start`, unless they are NaN.
    """
    core = core_of(basis, frames, movement, plan.ranks, x)
    noise = basis.noise if movement is None else basis.noise_in_motion
    noise = noise.at_least(level := level_of(core.beyond.loss, core.layout.freedom))
    basis = basis._replace(noise=noise)
    if core.movement is None:
        best, edge = _at_rest(basis, frames[0], plan, core, filling_error, start)
        penalty, rivals = 0 * best.x, _no_rivals(basis)
    else:
        most = tuple(
            map(max, zip(*(time_first(own.mode, plan.ranks) for own in frames), strict=True))
        )
        best, (_, penalty, edge, rivals, *_) = _in_motion(
            basis, most, core, core.movement, filling_error
        )

    found = best.at.details.interferents
    pairs = zip(found.model.bases, core.bases, strict=True)
    profiles = [part if own is None else matmul(own, part) for part, own in pairs]
    # A spare interferent would take a moved peak's place, so there a given count is only the most.
    ranks = found.ranks if plan.auto or movement is not None else core.layout.ranks

    def in_order(mode: int | None) -> tuple[tucker.Tucker, Array]:
        """With the sample's order of axes, and no padding."""
        back = [time_first(mode, range(x.ndim)).index(axis) for axis in range(x.ndim)]
        sides = zip(back, x.shape, plan.ranks, strict=True)
        bases = tuple(profiles[axis][:points, :rank] for axis, points, rank in sides)
        weights = found.model.core.transpose(back)[*map(slice, plan.ranks)]
        return tucker.Tucker(weights, bases), jnp.stack([ranks[axis] for axis in back])

    ways = [partial(in_order, own.mode) for own in frames]
    interferents, counts = along_its_mode(frames, movement, ways)
    # The parameters of a motion that this fit lacks are zero, and held there by a penalty.
    spare = 0, basis.parameters - len(best.x)
    held = jnp.pad(0 * penalty, spare, constant_values=1)
    parameters = jnp.pad(either(best.converged, best.ahead, best.x), spare)
    if core.movement is None:
        mode = jnp.int32(STILL)
        changed = jax.tree.map(jnp.zeros_like, jax.eval_shape(basis.changes, mode, parameters))
    else:
        mode, changed = core.movement.mode, core.movement.changes(parameters)
    return Solution(
        mode=mode,
        parameters=parameters,
        changes=changed,
        curvature=plus_diagonal(jnp.pad(best.at.curvature, spare), held),
        penalty=jnp.pad(penalty, spare) + held,
        interferents=interferents,
        ranks=counts,
        energies=jnp.pad(found.energies, (0, max(plan.ranks) + 1 - len(found.energies))),
        uncounted=found.uncounted,
        plain=core.plain,
        plain_squares=core.squares,
        objective=best.at.details.left + matmul(penalty, best.x**2),
        edge=edge.whole,
        chance=edge.chance,
        level=level,
        rivals=rivals,
        converged=best.converged,
    )


def _no_rivals(basis: Basis) -> Array:
    groups = max((basis.parameters - len(basis.signals)) // 4 - 1, 0)
    return jnp.zeros((changes.KINDS + groups, len(basis.signals)), basis.signals.dtype)


def _descended(
    core: Core,
    price: Price,
    penalty: Float[Array, "parameters"] | None,
    start: Float[Array, "parameters"],
    guess: PyTree,
    enough: Float[Array, ""],
    steps: tuple[Array, Array | int],
) -> Minimum:
    """It takes from the first to the second number of `steps`."""
    count, total = len(core.plain), _total(core)
    bound = jnp.full(count, _FARTHEST * jnp.sqrt(total))
    bound = jnp.append(bound, jnp.full(len(start) - count, jnp.inf, start.dtype))

    def limited(x: Array, target: Array, _: Array) -> Array:
        return x + moving.shortened(target - x, count)

    return descend(
        partial(objective, core, price, penalty),
        start,
        (-bound, bound),
        total,
        lambda _, taken: jnp.where(taken + 1 < steps[0], -jnp.inf, enough),
        max_iter=steps[1],
        limited=None if core.movement is None else limited,
        guess=guess,
    )


def _total(core: Core) -> Array:
    return squares(core.plain) + core.squares


def _edge(basis: Basis, core: Core, deviation: Array, coefficients: Array) -> Edge:
    noise = basis.noise
    if core.values.ndim > 2:  # an unfolding takes more than a term does
        noise = noise._replace(
            edge=jnp.maximum(noise.edge, thresholds.EDGE_MARGIN * core.layout.edge)
        )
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
    left = jnp.prod(core.layout.shape) - tucker.parameters(core.layout.shape, ranks)
    variance = ratio(best.at.details.left, jnp.maximum(left.astype(best.x.dtype) - basis.spent, 0))
    return jnp.sqrt(jnp.maximum(variance, basis.noise.typical**2))


def _in_stages(
    turn: Callable[[PyTree, PyTree], tuple[PyTree, T]], state: PyTree, stages: PyTree
) -> T:
    """The last result of `turn(state, stage)`. As turns of a loop, the stages compile once."""
    jitted, first = jax.jit(turn), jax.tree.map(lambda values: values[0], stages)
    blank = jax.tree.map(jnp.zeros_like, jitted.eval_shape(state, first)[1])
    end, _ = lax.scan(lambda last, stage: (jitted(last[0], stage), None), (state, blank), stages)
    return end[1]


class _StageAtRest(NamedTuple):
    softness: Array
    enough: Array
    steps: tuple[Array, Array]  # the least and the most
    one_more: Array  # whether the largest term that was left counts too


class _AtRest(NamedTuple):
    """What a stage begins with."""

    start: Array
    guess: PyTree
    edge: Edge
    uncounted: Array


def _at_rest(
    basis: Basis, frames: Frames, plan: Plan, core: Core, filling_error: Array, given: Array | None
) -> tuple[Minimum, Edge]:
    """The search, which sets the edge; RBL; and its rival with one more interferent."""
    noise, start = basis.noise, core.plain
    if any(plan.ranks):
        rough = _edge(basis, core, noise.typical, start).whole
        start = _blind_start(frames, core, jnp.maximum(rough, filling_error))
    if given is not None:
        start = jnp.where(jnp.isnan(given), start, given)
    first = _edge(basis, core, noise.typical, start)
    # Misfit raises the edge. Full softness would then pull a result far, and RBL have to return.
    softness = jnp.pad(jnp.sqrt(first.chance / first.whole)[None], (0, 2))
    # While the filling is rough, RBL would run off along its errors, so it only looks.
    most = jnp.array([[_MOST_STEPS, 1, 0], [_MOST_STEPS] * 3], jnp.int32)
    most = either(filling_error > first.whole, most[0], most[1])
    stages = _StageAtRest(
        softness=softness,
        enough=jnp.array([_SEARCHED, _SETTLED, _SETTLED], filling_error.dtype),
        steps=(jnp.array([_FIRST_STEPS, 1, 1], jnp.int32), most),
        one_more=jnp.array([False, False, True]),
    )

    known = basis.to_moves is not None and jnp.any(basis.to_moves != 0)

    def turn(state: _AtRest, stage: _StageAtRest) -> tuple[_AtRest, tuple[Minimum, Edge]]:
        edge, (softness, enough, (least, most), one_more) = state.edge, stage
        if plan.auto:
            # The next term counts from a little below its own size, since the fit changes that.
            lowered = jnp.maximum(_NEARLY * state.uncounted, edge.chance)
            edge = edge._replace(whole=jnp.where(one_more, lowered, edge.whole))
            most *= ~one_more | (known & (state.uncounted > edge.chance + noise.misfit**2))
        # A given number of interferents is taken in the end, however weak they are.
        counted_from = jnp.maximum(edge.whole * ((softness > 0) | plan.auto), filling_error)

        def price(residual: Array, jacobian: Jacobian, guess: PyTree) -> Quadratic:
            return cost(residual, jacobian, plan.ranks, counted_from, softness, guess=guess)

        enough *= jnp.maximum(edge.whole, filling_error) / noise.edge
        best = _descended(core, price, None, state.start, state.guess, enough, (least, most))
        found = best.at.details.interferents
        next_edge = _edge(basis, core, _deviation(basis, core, best, found.ranks), best.ahead)
        return _AtRest(best.ahead, best.at.guess, next_edge, found.uncounted), (best, edge)

    begun = _AtRest(start, no_guess(core.values, plan.ranks), first, 0 * filling_error)
    if not plan.auto or basis.to_moves is None:
        return _in_stages(turn, begun, jax.tree.map(lambda each: each[:2], stages))
    each = lax.scan(turn, begun, stages)[1]
    (fit, edge), (rival, _) = (jax.tree.map(itemgetter(stage), each) for stage in (1, 2))
    # What the standards' misfit would excuse is an interferent all the same, if it moves a result
    # materially, and far more than theirs does.
    moves = jnp.abs(matmul(basis.to_moves, rival.ahead - fit.ahead))
    # Unless it does so by taking the analyte's place.
    before, after = (
        length(whitened(each.at.curvature, basis.to_moves.T), axis=0) for each in (fit, rival)
    )
    kept = after < thresholds.LOST_SELECTIVITY * before
    real = rival.converged & jnp.any(moves > 1) & jnp.all(kept | (before == 0))
    return either(real, rival, fit), edge


def _blind_start(frames: Frames, core: Core, edge: Float[Array, ""]) -> Float[Array, "k"]:
    """Least squares that discounts, in each mode, the profiles of what the others cannot make."""
    known, projectors = core.values, []
    for frame, own in zip(frames.profiles, core.bases, strict=True):
        assert frame is not None
        if own is None:
            projectors.append(matmul(frame, frame.T))
        else:  # the basis begins with the frame
            projectors.append(jnp.pad(matmul(frame.T, frame), (0, own.shape[1] - frame.shape[1])))
    arrays = jnp.concatenate([known[None], core.filling(core.signals.cells)])
    for mode, points in enumerate(known.shape):
        foreign = unfold(known - tucker.contract(known, projectors, mode), mode)
        covariance = matmul(foreign, foreign.T) / (_BLIND_FROM * edge)
        discount = whitening(identity(points, edge.dtype) + covariance)
        arrays = tucker.along(arrays, discount, mode + 1)
    flat = arrays.reshape(len(arrays), -1)
    products = matmul(flat[1:], flat.T)
    step = solve_definite(products[:, 1:], products[:, :1])[:, 0]
    return core.plain + jnp.where(jnp.isfinite(step), step, 0)


class _Stage(NamedTuple):
    blind: Array  # to the profiles of what lies outside the spectra
    chooses: Array  # the kinds of change for the next
    most: Array  # interferents
    least: Array  # steps
    enough: Array


class _Moving(NamedTuple):
    """What a stage begins with."""

    start: Array
    penalty: Array
    edge: Edge
    rivals: Array
    guess: PyTree
    variance: Array  # by which changes are judged


def _in_motion(
    basis: Basis, ranks: tuple[int, ...], core: Core, movement: Movement, filling_error: Array
) -> tuple[Minimum, _Moving]:
    """The start, the search, which chooses the changes, and RBL."""
    noise, peaks, count = basis.noise, movement.peaks, len(core.plain)
    groups = len(peaks.members)
    first = _edge(basis, core, noise.typical, core.plain)
    edge = jnp.maximum(first.whole, filling_error)

    # No shift changes a spectrum, so what lies outside the peaks' is interferents.
    def signal(amounts: Array) -> Array:
        profiles = outside(peaks.profiles, peaks.baseline)
        return matmul(profiles.T * matmul(amounts, peaks.members)[None], peaks.spectra)

    amounts = movement.amounts(core.plain)
    frame = cholesky_qr(cholesky_qr(peaks.spectra))
    run = core.values.reshape(len(core.values), -1) + signal(amounts)
    beside, none = outside(run, frame), jnp.zeros((run.shape[1], ranks[0]), run.dtype)
    others = iterated_terms(beside, none, _FIRST_TURNS)
    room = jnp.arange(ranks[0], dtype=jnp.int32) < core.layout.ranks[0]
    counted = room & (others.energies > edge)
    foreign = jnp.vstack([peaks.baseline, others.rows.T * counted[:, None]])
    on_frame = outside(matmul(frame, run.T), foreign)

    within = peaks._replace(spectra=matmul(peaks.spectra, frame.T))
    shift, scanned, explained = moving.scan(within, on_frame.T, foreign, squares(on_frame))
    # Where there is no peak to follow, one would go wherever the noise or an interferent suits it.
    unexplained = (squares(on_frame) - explained) / (peaks.points * squares(frame))
    seen = explained > thresholds.CHANCE**2 * jnp.minimum(
        unexplained, _MOST_LEAKED * noise.typical**2
    )

    def coefficients_of(amounts: Array) -> Array:
        assert core.times is not None
        added = matmul(core.times, signal(amounts))
        return core.signals.times(added.reshape(core.signals.cells.shape[1:]))

    start = core.plain + coefficients_of(seen * scanned - amounts)
    start = jnp.pad(jnp.append(start, seen * shift), (0, 4 * groups + 3))

    # What the interferents leave outside the spectra, and noise inside them.
    expected = squares(outside(beside.T, foreign)) + noise.most_in(peaks.points * jnp.sum(frame**2))

    def variance_with(structure: Array) -> Array:
        structure = jnp.maximum(noise.misfit**2, structure)
        variance = changes.effective_variance(noise.typical**2, structure)
        return jnp.where(seen, variance, _HELD * variance)

    at_start, in_search = changes.before_the_choice(count, groups, variance_with(filling_error))

    def turn(state: _Moving, stage: _Stage) -> tuple[_Moving, tuple[Minimum, _Moving]]:
        counted_from = jnp.maximum(state.edge.whole, filling_error)

        def price(residual: Array, jacobian: Jacobian, guess: PyTree) -> Quadratic:
            assert isinstance(jacobian, Products)
            unseen = foreign[len(peaks.baseline) :] * stage.blind
            residual = moving.levelled(residual.reshape(run.shape), unseen).reshape(residual.shape)
            jacobian = jacobian._replace(profiles=outside(jacobian.profiles, unseen))
            most = jnp.append(stage.most, core.layout.ranks[1:])
            return cost(residual, jacobian, ranks, counted_from, None, most, guess)

        enough, steps = stage.enough * counted_from / noise.edge, (stage.least, _MOST_STEPS)
        best = _descended(core, price, state.penalty, state.start, state.guess, enough, steps)
        state = state._replace(guess=best.at.guess)

        def choice() -> _Moving:
            left, at = best.at.details.interferents, Quadratic(*best.at[:3])
            variance = variance_with(left.left - expected)
            usual = movement.reshaped, movement.own_shift
            penalty, start, rivals = changes.chosen(
                at, best.x, state.penalty, variance, *usual, groups
            )
            deviation = _deviation(basis, core, best, left.ranks)
            edge = _edge(basis, core, deviation, start[:count])
            return _Moving(start, penalty, edge, rivals, state.guess, variance)

        onward = lax.cond(
            stage.chooses, choice, lambda: state._replace(start=best.x, penalty=in_search)
        )
        return onward, (best, state)

    stages = _Stage(
        blind=jnp.array([True, False, False]),
        chooses=jnp.array([False, True, False]),
        most=jnp.array([0, jnp.sum(counted, dtype=jnp.int32), core.layout.ranks[0]], jnp.int32),
        least=jnp.array([1, _FIRST_STEPS, 1], jnp.int32),
        enough=jnp.array([_SEARCHED, _SEARCHED, _SETTLED], filling_error.dtype),
    )
    undecided = jnp.zeros((changes.KINDS, count), filling_error.dtype)
    begun = _Moving(start, at_start, first, undecided, no_guess(core.values, ranks), 0 * edge)
    best, end = _in_stages(turn, begun, stages)

    residual = (core.values - signal_in_motion(core, movement, best.x)[0]).reshape(run.shape)
    free = movement.motion((diagonal(best.at.curvature) > 2 * end.penalty).astype(edge.dtype))
    foreign = best.at.details.interferents.model.bases[0].T
    spreads = second_peaks(movement, best.x, free, residual, foreign, end.variance)
    of_second_peaks = jax.vmap(coefficients_of)(jnp.diag(spreads))
    return best, end._replace(rivals=jnp.vstack([end.rivals, of_second_peaks]))
