"""Splitting samples into calibrated signals, interferents and a residual, for every method.

Each sample is fitted with its peaks at rest. If that fit shows a change of the peaks along some
mode, it is fitted with them moving too, and that result is kept if it is clearly better. Where the
standards move, every sample is fitted as they were.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import whitened
from jaxchem_kernels.batching import anywhere, either, map_samples
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.products import epsilon, length, matmul, ratio, squares
from jaxchem_kernels.signals import warp
from jaxchem_kernels.signals.moving import MAX_SHIFT
from jaxtyping import Float

from ..core import thresholds
from ..core.method import Context
from .basis import Basis, at_rest, in_motion, peaks_along, scaled
from .calibrated import CalibratedSignals
from .moving.on_demand import STILL
from .sample import Gaps, first_filling, solved
from .screen import MOST_LEFT, changed_mode, screen_of
from .solver import Plan, Solution
from .verdict import Outcome, Separation, judge_of, without_interferents


def separate(
    calibrated: CalibratedSignals,
    X: Float[Array, "samples *cells"],
    context: Context,
    probes: Float[Array, "probes _"] | None = None,
    whiten: Float[Array, "terms scores"] | None = None,
) -> Separation:
    """Fit each sample, with the interferents that `context` asks for.

    If it is given, ‖whiten · scores‖² is a sample's leverage among the standards.
    """
    motion = context._motion
    if not any(context.ranks) and motion is None:
        return without_interferents(calibrated, X - calibrated.origin[None], context, probes)
    holes = context._holes and calibrated.direct is not None  # multilinear signals have none

    def levered(basis: Basis) -> Basis:
        if whiten is None:
            return basis
        return basis._replace(to_leverage=matmul(basis.to_scores[:, : whiten.shape[1]], whiten.T))

    modes = [] if motion is None else motion.modes
    moving = {
        m: levered(in_motion(calibrated, motion, m, holes)) for m in modes if m in context._modes
    }
    if not context._moved:
        still = levered(at_rest(calibrated, holes))
        screens = {
            m: screen_of(*constant((still, peaks_along(calibrated, motion, m))), m) for m in modes
        }
    judge, unit = judge_of(calibrated, context, probes), constant(calibrated.noise.size)
    signals = scaled(calibrated, holes)[0]

    def one(x: Array) -> Separation:
        x, gaps = x / unit, None
        if context.missing is not False:
            x, gaps = first_filling(signals, calibrated.origin / unit, x)
        fit, seen = partial(_fit, calibrated, context, x, gaps), None if gaps is None else gaps.seen
        if context._moved:
            ((mode, basis),) = moving.items()
            return judge(fit(basis, mode)[0], x, seen)
        outcome, solution = fit(still, None)
        if motion is None:
            return judge(outcome, x, seen)
        asked, least = changed_mode(screens, *constant((still.noise, solution)))
        asked = jnp.where(motion.mode == STILL, asked, motion.mode)

        def better(mode: int, outcome: Outcome) -> Outcome:
            rival = fit(moving[mode], mode)[0]
            # An interferent costs an edge, and takes up errors of the calibration besides.
            fewer = (jnp.max(outcome.ranks) - jnp.max(rival.ranks)).astype(least.dtype)
            gain = outcome.objective - rival.objective + 2 * fewer * outcome.edge
            # The two fits compress a sample differently, so the motion itself must earn the gain.
            clear = jnp.minimum(gain, rival.by_motion) > least
            # Motion also fits much of a faint background, but leaves a term of it above the noise.
            usual = rival.noise.edge * rival.noise.typical**2 / thresholds.EDGE_MARGIN
            left = rival.uncounted - usual - (rival.edge - rival.chance)
            clear = clear & (left < MOST_LEFT * rival.by_motion) | (motion.mode == mode)
            return either((asked == mode) & clear, rival, outcome)

        lacked = asked
        for mode in moving:
            outcome = lax.cond(
                anywhere(asked == mode), partial(better, mode), lambda same: same, outcome
            )
            lacked = jnp.where(asked == mode, STILL, lacked)
        return judge(outcome, x, seen)._replace(lacked=lacked)

    return map_samples(one, X, used=context._used)


def _fit(
    calibrated: CalibratedSignals,
    context: Context,
    x: Array,
    gaps: Gaps | None,
    basis: Basis,
    mode: int | None,
) -> tuple[Outcome, Solution]:
    """Peaks move along `mode`, if there is one, which is the first axis of the `basis`."""
    order = sorted(range(x.ndim), key=lambda axis: axis != mode)
    back = [order.index(axis) for axis in range(x.ndim)]
    # A spare interferent would take a moved peak's place, so there a given count is only the most.
    plan = Plan(tuple(context.ranks[axis] for axis in order), context.auto or mode is not None)
    gaps = gaps and gaps._replace(seen=gaps.seen.transpose(order))
    solution = solved(basis, plan, x.transpose(order), gaps)
    parameters, curvature, model, residuals, signals = solution.fitted
    coefficients, k = parameters[: len(signals)], len(calibrated.signals)

    scores, to_shares = matmul(coefficients, basis.to_scores), calibrated.readout
    if len(scores) > k:  # results are for the usual amount of the internal standard
        injected = jnp.maximum(scores[k], thresholds.LEAST_INJECTED)
        scores = scores[:k] / injected
        to_shares = jnp.column_stack([to_shares, -matmul(to_shares, scores)]) / injected
    readout = matmul(to_shares, basis.to_scores.T)
    noise_gain, held = _noise_gain(readout, curvature), constant(readout)

    inflation, deformed, in_sample = (
        jnp.ones_like(noise_gain),
        jnp.asarray(False),
        calibrated.signals,
    )
    by_motion = jnp.zeros((), x.dtype)
    shifts = None if context._motion is None else jnp.zeros_like(context._motion.full_scale)
    if basis.movement is not None:
        peaks = basis.movement.peaks
        changes = peaks.changes(parameters[len(signals) :].reshape(-1, 4))
        shifts = (changes[:, warp.SHIFT] * peaks.width)[: len(context._motion.full_scale)]
        deformed = _is_deformed(changes, basis.movement.amounts(coefficients))
        gains = whitened(curvature, matmul(curvature, parameters[:, None]))
        by_motion = constant(squares(gains[len(signals) :]))
        unmoving = matmul(calibrated.readout, basis.to_scores[:, :k].T)
        inflation = ratio(
            noise_gain, _noise_gain(unmoving, curvature[: len(signals), : len(signals)])
        )
        along = matmul(jnp.moveaxis(in_sample, order[0] + 1, 1).reshape(k, -1), basis.flat.T)
        in_sample = tucker.along(signals, along, 0).transpose(0, *(axis + 1 for axis in back))
    ranks = solution.interferents.ranks if plan.auto else jnp.array(plan.ranks, jnp.int32)
    energies = solution.interferents.energies
    outcome = Outcome(
        scores=scores,
        model=tucker.Tucker(model.core.transpose(back), tuple(model.bases[axis] for axis in back)),
        ranks=jnp.stack([ranks[axis] for axis in back]),
        residuals=residuals.transpose(back),
        signals=in_sample if gaps is not None or context._coloured else None,
        noise_gain=noise_gain,
        inflation=inflation,
        rivals=length(matmul(held, solution.rivals.T), axis=1),
        shifts=shifts,
        moved=jnp.asarray(mode is not None),
        by_motion=by_motion,
        deformed=deformed,
        noise=constant(basis.noise).at_least(solution.level),
        spent=constant(basis.spent),
        plain_squares=solution.plain_squares,
        energies=jnp.pad(energies, (0, max(plan.ranks) + 1 - len(energies))),
        uncounted=solution.interferents.uncounted,
        edge=solution.edge,
        chance=solution.chance,
        objective=solution.objective,
        converged=solution.converged,
    )
    return outcome, solution


@jax.jit
def _noise_gain(
    readout: Float[Array, "analytes k"], curvature: Float[Array, "parameters parameters"]
) -> Float[Array, "analytes"]:
    """√diag(readout · curvature⁻¹ · readoutᵀ), vast for a signal that the interferents can make."""
    rounding = 8 * epsilon(curvature) * jnp.eye(len(curvature), dtype=curvature.dtype)
    sides = jnp.pad(readout.T, ((0, len(curvature) - readout.shape[1]), (0, 0)))
    return length(whitened(curvature + rounding, sides), axis=0)


@jax.jit
def _is_deformed(changes: Array, amounts: Array) -> Array:
    """Whether a compound that is present changed its width or its place beyond belief."""
    blurred = jnp.maximum(1 + 2 * changes[:, warp.BLUR], 0.1)
    widening = jnp.abs(changes[:, warp.WIDENING] + jnp.log(blurred) / 2)
    far = jnp.abs(changes[:, warp.SHIFT]) > MAX_SHIFT + 0.5
    vast = far | (widening > math.log(thresholds.MOST_WIDENING))
    return jnp.any((amounts > thresholds.PRESENT) & vast)
