"""From a sample's fit to its errors and its status.

`assessment` judges the residual, `doubts` weighs the rival explanations, and `rivals.hidden` looks
for what a good fit can hide. The errors leave here as a `Budget`, from which `uncertainty.errors`
makes `std` and the detection limits.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import cholesky_qr, whitened
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import (
    epsilon,
    identity,
    length,
    lengths,
    matmul,
    outside,
    ratio,
    root,
    squares,
)
from jaxchem_kernels.signals import warp
from jaxchem_kernels.solvers.follow import influence
from jaxtyping import Float

from ..core import thresholds
from ..core.method import Budget, Context, Prediction
from ..core.status import Evidence, Status, apart_from, first_of
from .assessment import ResidualSquares, assessed, is_ambiguous, misfit_error
from .basis import Basis
from .calibrated import CalibratedSignals
from .doubts import FittedSample, rivals_of, weighed
from .moving.elution import MAX_SHIFT
from .moving.motion import STILL
from .moving.movement import Movement
from .polish import ROUGH, Fitted
from .rivals import hidden
from .search.solver import Solution


class Separation(NamedTuple):
    scores: Array  # (samples, k)
    probed: Any  # (samples, probes): each probe's product with the residual
    residual: Array  # (samples,), as are the next two
    status: Array
    interferents: Array
    trials: Array  # (samples, counts)
    model: Tucker | None  # a Tucker model of each sample's interferents
    budget: Budget | None  # in shares of the range
    evidence: Evidence
    residuals: Array | None = None  # of each cell, if the context asks for them
    shifts: Array | None = None  # (samples, compounds) in points
    moved: Array | None = None  # (samples,): whether the result is that of moving peaks
    # The mode along which the sample's peaks seem to move, if this program cannot fit that; else
    # STILL.
    lacked: Array | None = None

    def prediction(self, concentrations: Array, range: Array, position: Array) -> Prediction:
        """`range` broadcasts to (samples, analytes)."""
        (core, profiles), budget = self.model or (None, None), self.budget
        if budget is not None:
            size = jnp.abs(range)
            budget = jax.tree.map(
                lambda x: x * size.reshape(*size.shape, *[1] * (x.ndim - 2)), budget
            )
            budget = budget._replace(position=position)
        return Prediction(
            concentrations,
            self.residual,
            self.status,
            interferents=self.interferents,
            trial_residuals=self.trials,
            interferent_profiles=profiles,
            interferent_core=core,
            shifts=self.shifts,
            _budget=budget,
            _lacked=self.lacked,
            _residuals=self.residuals,
            _evidence=self.evidence,
        )


def judge_of(
    calibrated: CalibratedSignals, basis: Basis, context: Context
) -> Callable[[Solution, Fitted, Array, Array | None], Separation]:
    """The function that judges one sample, with what all samples share worked out beforehand.

    That function takes the search's result, the polished fit, the sample in the units of the
    `basis`, and the mask of its measured cells.
    """
    held, most = constant(basis), max(context.ranks)
    unit, k = constant(calibrated.noise.size), len(calibrated.signals)
    usual = matmul(calibrated.readout, basis.to_scores[:, :k].T)
    direct: Any = 0
    if calibrated.direct is not None:  # what PLS reads from the residual has noise of its own
        direct = lengths(outside(calibrated.direct * unit, basis.flat)) ** 2
    if looks_closer := held.noise.smooth is not None and most > 0:
        under, clear = hidden.regions(constant(calibrated.signals))
        smooth = jax.vmap(hidden.smooth_part)(basis.signals).reshape(len(held.signals), -1)
        span, estimators = cholesky_qr(smooth), matmul(usual, smooth)
    rivals = rivals_of(calibrated, basis, context)

    def judge(solution: Solution, fitted: Fitted, x: Array, seen: Array | None) -> Separation:
        moved, residuals = solution.mode != STILL, fitted.residual
        left = _left(solution, held.spent, residuals, context.ranks, seen).following(residuals)
        noise = either(moved, basis.noise_in_motion, basis.noise).at_least(left.level)
        scores, readout = _scores(calibrated, basis, fitted.parameters)
        noise_gain, gradient = root(_noise_gain(readout, fitted.curvature) ** 2 + direct), None
        if context._coloured:
            gradient = _estimators(calibrated, basis, solution.mode, fitted, readout, seen)
            noise_gain = lengths(gradient) * unit
        size = root(squares(x))
        assessment = assessed(noise, left, size, noise_gain, length(usual, axis=1), context.auto)
        level = jnp.maximum(assessment.deviation, noise.typical)
        sample = FittedSample(solution, fitted, noise, readout)
        by_rivals, evidence = weighed(rivals, sample, assessment.evidence)
        if looks_closer:
            others = tucker.compose(*constant(fitted.interferents))
            dip = hidden.dip(others, under, clear, noise.least_dip(level))
            # A compound may dip below a fitted baseline, or beside an amount that is left open.
            dip *= ~moved & ~is_ambiguous(evidence.error_bound)
            evidence = evidence._replace(dip=dip).unbounded_where(dip > 1)
        faint: Array | float = 0
        if looks_closer and context._errors and context.auto:
            assert noise.smooth is not None
            part = hidden.smooth_part(residuals)
            # The calibration's noise lies along one mode at a time; a term takes a quarter of it.
            with_it = jnp.sqrt(
                0.75 * level**2
                + 0.25 * jnp.maximum(left.noise_floor / noise.largest_term, level**2)
            )
            faint = hidden.faint_bias(part, span, estimators, noise.smooth, with_it, left.uncounted)

        def misfit(noise_gain: Array, share: Array | float) -> Array:
            """The error from misfit and rivals, were only this `share` of the calibrated signal
            left."""
            # The standards' residuals do not show how moved peaks misfit, so the sample's own does.
            of_moved = jnp.maximum(share * assessment.term, noise.misfit / 3)
            bias = misfit_error(noise_gain, jnp.where(moved, of_moved, assessment.open))
            return root(bias**2 + (share * by_rivals) ** 2 + faint**2)

        # The detection limit is that of the same sample without the analyte. Its peak then neither
        # misfits nor has to be followed.
        whole, blank_gain = fitted.parameters[: len(held.signals)] + basis.offset, noise_gain
        own = jnp.abs(matmul(usual, whole)) / (calibrated.alone * unit)
        others = jnp.maximum(1 - ratio(own, length(whole)), 0)
        if basis.movements is not None:
            at_rest = root(_noise_gain(readout, _held(fitted.curvature, readout)) ** 2 + direct)
            blank_gain = jnp.where(
                others < thresholds.ABSENT, jnp.minimum(at_rest, noise_gain), noise_gain
            )
        budget = Budget(noise_gain / unit, calibrated.alone, misfit(noise_gain, 1), gradient)
        budget = budget._replace(of_blank=(blank_gain / unit, misfit(blank_gain, others)))
        shifts, deformed = _peaks(basis, context, solution.mode, fitted.parameters)
        model = tucker.upright(fitted.interferents)
        return Separation(
            scores=scores,
            probed=None if fitted.probed is None else unit * fitted.probed,
            residual=unit * assessment.deviation,
            status=first_of(
                apart_from(assessment.status, Status.MAX_ITER),
                (deformed, Status.UNEXPLAINED),
                (is_ambiguous(evidence.error_bound), Status.AMBIGUOUS),
                assessment.status,
            ),
            interferents=left.interferents,
            trials=unit * constant(assessment.trials),
            model=model._replace(core=unit * model.core) if most else None,
            budget=budget if context._errors else None,
            evidence=constant(evidence),
            residuals=unit * residuals if context._residuals else None,
            shifts=shifts,
            moved=moved,
        )

    return judge


def _scores(calibrated: CalibratedSignals, basis: Basis, parameters: Array) -> tuple[Array, Array]:
    """The method's scores, and the derivative of each analyte's share by the coefficients."""
    scores = matmul(parameters[: len(basis.signals)], basis.to_scores)
    to_shares, k = calibrated.readout, len(calibrated.signals)
    if len(scores) > k:  # results are for the usual amount of the internal standard
        injected = jnp.maximum(scores[k], thresholds.LEAST_INJECTED)
        scores = scores[:k] / injected
        to_shares = jnp.column_stack([to_shares, -matmul(to_shares, scores)]) / injected
    return scores, matmul(to_shares, basis.to_scores.T)


@jax.jit
def _noise_gain(
    readout: Float[Array, "analytes k"], curvature: Float[Array, "parameters parameters"]
) -> Float[Array, "analytes"]:
    """√diag(readout · curvature⁻¹ · readoutᵀ), vast for a signal that the interferents can make."""
    rounding = 8 * epsilon(curvature) * identity(len(curvature), curvature.dtype)
    sides = jnp.pad(readout.T, ((0, len(curvature) - readout.shape[1]), (0, 0)))
    return length(whitened(curvature + rounding, sides), axis=0)


def _held(curvature: Array, readout: Array) -> Array:
    """The curvature in the coefficients alone, as if the peaks could not move."""
    return curvature[: readout.shape[1], : readout.shape[1]]


def _estimators(
    calibrated: CalibratedSignals,
    basis: Basis,
    mode: Array,
    fitted: Fitted,
    readout: Array,
    seen: Array | None,
) -> Float[Array, "analytes *cells"]:
    """∂ŷ/∂x, which coloured noise needs. It is found with the peaks held still, and then scaled by
    how much their freedom to move magnifies the noise."""
    k, unit = len(basis.signals), constant(calibrated.noise.size)
    signals = unit * basis.jacobian(mode, basis.changes(mode, fitted.parameters), k)
    model = fitted.interferents if fitted.interferents.core.size else None
    weights = None if seen is None else seen.astype(signals.dtype)
    inputs = signals, weights, model, readout, calibrated.direct
    rough = influence(*constant(inputs), tol=ROUGH)
    held = differentiated_as(lambda inputs: influence(*inputs), rough, inputs)
    free, fixed = (
        _noise_gain(readout, h) for h in (fitted.curvature, _held(fitted.curvature, readout))
    )
    return jax.vmap(jnp.multiply)(held, ratio(free, fixed))


def _peaks(
    basis: Basis, context: Context, mode: Array, parameters: Array
) -> tuple[Array | None, Array]:
    """Each analyte's shift in points, and whether a peak moved or widened too far to be trusted."""
    if basis.movements is None:
        shifts = None if context._motion is None else jnp.zeros_like(context._motion.full_scale)
        return shifts, jnp.asarray(False)

    def along(movement: Movement) -> tuple[Array, Array]:
        changes = (mode == movement.mode) * movement.peaks.changes(movement.motion(parameters))
        blurred = jnp.maximum(1 + 2 * changes[:, warp.BLUR], 0.1)
        widening = jnp.abs(changes[:, warp.WIDENING] + jnp.log(blurred) / 2)
        far = jnp.abs(changes[:, warp.SHIFT]) > MAX_SHIFT + 0.5
        vast = far | (widening > math.log(thresholds.MOST_WIDENING))
        present = movement.amounts(parameters) > thresholds.PRESENT
        return changes[:, warp.SHIFT] * movement.peaks.width, present & vast

    shifts, deformed = jax.vmap(along)(basis.movements.each)
    return jnp.sum(shifts, axis=0)[: len(context._motion.full_scale)], jnp.any(deformed)


def _left(
    solution: Solution, spent: Array, cells: Array, most: tuple[int, ...], seen: Array | None
) -> ResidualSquares:
    """`cells` are the residuals, and `spent` the degrees of freedom of the calibrated signals."""
    ranks = solution.ranks
    # No Tucker rank exceeds the product of the others, unless by noise.
    largest = jnp.max(ranks)
    count = jnp.minimum(largest, lax.div(jnp.prod(ranks, dtype=jnp.int32), jnp.maximum(largest, 1)))
    number = jnp.arange(max(most) + 1, dtype=jnp.int32)[:, None]
    each = jnp.where(
        number == count, ranks[None], jnp.minimum(number, jnp.array([most], jnp.int32))
    )
    spent += jax.vmap(partial(tucker.parameters, cells.shape))(each).astype(cells.dtype)
    measured = cells.size if seen is None else jnp.sum(seen, dtype=cells.dtype)
    return ResidualSquares(
        interferents=count,
        squares=squares(cells),
        plain_squares=solution.plain_squares,
        energies=solution.energies,
        uncounted=solution.uncounted,
        cutoff=solution.cutoff,
        noise_floor=solution.noise_floor,
        freedoms=measured - spent,
        converged=solution.converged,
        level=solution.level,
    )
