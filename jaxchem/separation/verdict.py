"""From a sample's fit to its errors and its status."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.tucker import Tucker
from jaxchem_kernels.batching import anywhere, map_samples, with_missing
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import length, lengths, matmul, outside, ratio, root, squares
from jaxchem_kernels.solvers.follow import influence

from ..core import thresholds
from ..core.method import Budget, Context, Prediction
from ..core.status import Evidence, Status, apart_from, first_of
from . import hidden
from .assessment import Left, assessed, error_bound_of, is_ambiguous, misfit_error
from .calibrated import CalibratedSignals
from .linear import with_noise_gain
from .residual import Noise, roughness

_ROUGH = 0.01  # what the estimator of a sample with gaps may be off by; its variance by the square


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
    lacked: Array | None = None  # a mode whose fit it asks for and the program lacks; else STILL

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


class Outcome(NamedTuple):
    """A sample's solution, whichever basis gave it. Signals are in the units of a basis."""

    scores: Array  # (k,)
    model: tucker.Tucker  # of the interferents
    ranks: Array  # (modes,) of that
    residuals: Array  # (...), zero where missing
    signals: Array | None  # (k, ...) the calibrated ones as they stand in this sample
    noise_gain: Array  # (analytes,) how far a unit of noise moves each share, were no cell missing
    inflation: Array  # (analytes,) of that, by the motion and by an internal standard
    rivals: Array  # (analytes,) how far other kinds of change that fit as well move each share
    shifts: Array | None
    moved: Array
    by_motion: Array  # the squares that the motion explains, and no change of the amounts could
    deformed: Array  # whether a peak changed beyond belief
    noise: Noise
    spent: Array  # the degrees of freedom of the signals and a baseline
    plain_squares: Array  # what the signals alone leave
    energies: Array  # of the interferents' terms
    uncounted: Array  # the energy of the largest term in the residual
    edge: Array
    chance: Array
    objective: Array
    converged: Array


def judge_of(
    calibrated: CalibratedSignals, context: Context, probes: Array | None
) -> Callable[[Outcome, Array, Array | None], Separation]:
    """It takes a sample's outcome, its cells in the units of a basis, and which were measured."""
    held, most = constant(calibrated), max(context.ranks)
    unit = held.noise.size
    basis, to_scores = orthonormal(held.signals.reshape(len(held.signals), -1) / unit)
    readout, origin = matmul(held.readout, to_scores.T), jnp.nan_to_num(held.origin) / unit
    direct: Any = 0
    if calibrated.direct is not None:  # what PLS reads from the residual has noise of its own
        direct = lengths(outside(calibrated.direct * unit, basis)) ** 2
    if looks_closer := held.noise.smooth is not None and most > 0:
        under, clear = hidden.regions(held.signals)
        smooth = jax.vmap(hidden.smooth_part)(basis.reshape(held.signals.shape))
        smooth = smooth.reshape(len(basis), -1)

    def judge(outcome: Outcome, x: Array, seen: Array | None) -> Separation:
        noise, model, residuals = outcome.noise, outcome.model, outcome.residuals
        complete = root(outcome.noise_gain**2 + direct)
        noise_gain, gradient = _noise_gain(calibrated, context, outcome, complete, seen)
        left, size = _left(outcome, context.ranks, seen), jnp.sqrt(squares(x - origin))
        assessment = assessed(noise, left, size, noise_gain, length(readout, axis=1), context.auto)
        level = jnp.maximum(assessment.deviation, noise.typical)
        # The standards' noise knows nothing of how moved peaks misfit.
        bias = jnp.where(outcome.moved, assessment.structure, assessment.open)
        misfit = misfit_error(noise_gain, bias) ** 2 + outcome.rivals**2
        evidence = assessment.evidence._replace(
            error_bound=assessment.evidence.error_bound + 2 * outcome.rivals
        )
        if looks_closer:
            dip = hidden.dip(constant(tucker.compose(*model)), under, clear, noise.least_dip(level))
            # A compound may dip below a fitted baseline, or beside an amount that is left open.
            dip *= ~outcome.moved & ~is_ambiguous(evidence.error_bound)
            evidence = evidence._replace(dip=dip).unbounded_where(dip > 1)
        if looks_closer and context._errors and context.auto:
            assert noise.smooth is not None
            part, estimators = hidden.smooth_part(constant(residuals)), matmul(readout, smooth)
            # The calibration's noise lies along one mode at a time; a term takes a quarter of it.
            with_it = jnp.sqrt(
                0.75 * level**2 + 0.25 * jnp.maximum(left.chance / noise.edge, level**2)
            )
            faint = hidden.faint_bias(
                part, smooth, estimators, noise.smooth, with_it, left.uncounted
            )
            misfit += faint**2
        budget = Budget(noise_gain / unit, calibrated.alone, root(misfit), gradient)
        return Separation(
            scores=outcome.scores,
            probed=None if probes is None else unit * matmul(probes, residuals.ravel()),
            residual=unit
            * assessment.deviation
            * root(ratio(left.squares, constant(left.squares))),
            status=first_of(
                apart_from(assessment.status, Status.MAX_ITER),
                (outcome.deformed, Status.UNEXPLAINED),
                (is_ambiguous(evidence.error_bound), Status.AMBIGUOUS),
                assessment.status,
            ),
            interferents=left.interferents,
            trials=unit * assessment.trials,
            model=model._replace(core=unit * model.core) if most else None,
            budget=budget if context._errors else None,
            evidence=evidence,
            residuals=unit * residuals if context._residuals else None,
            shifts=outcome.shifts,
            moved=outcome.moved,
        )

    return judge


def _left(outcome: Outcome, most: tuple[int, ...], seen: Array | None) -> Left:
    ranks, cells = outcome.ranks, outcome.residuals
    # No Tucker rank exceeds the product of the others, unless by noise.
    largest = jnp.max(ranks)
    count = jnp.minimum(largest, lax.div(jnp.prod(ranks, dtype=jnp.int32), jnp.maximum(largest, 1)))
    number = jnp.arange(max(most) + 1, dtype=jnp.int32)[:, None]
    each = jnp.where(
        number == count, ranks[None], jnp.minimum(number, jnp.array([most], jnp.int32))
    )
    spent = jax.vmap(partial(tucker.parameters, cells.shape))(each).astype(cells.dtype)
    measured = cells.size if seen is None else jnp.sum(seen, dtype=cells.dtype)
    return Left(
        interferents=count,
        squares=squares(cells),
        plain_squares=outcome.plain_squares,
        energies=outcome.energies,
        uncounted=outcome.uncounted,
        edge=outcome.edge,
        chance=outcome.chance,
        freedoms=measured - outcome.spent - spent,
        converged=outcome.converged,
    )


def _noise_gain(
    calibrated: CalibratedSignals,
    context: Context,
    outcome: Outcome,
    complete: Array,
    seen: Array | None,
) -> tuple[Array, Array | None]:
    """The curvature gives that of a `complete` sample. Gaps and coloured noise need ∂ŷ/∂x."""
    if (signals := outcome.signals) is None:
        return complete, None

    def gradient() -> Array:
        weights = None if seen is None else seen.astype(complete.dtype)
        model = outcome.model if any(context.ranks) else None
        inputs = signals, weights, model, calibrated.readout, calibrated.direct
        rough = influence(*constant(inputs), tol=_ROUGH)
        at_rest = differentiated_as(lambda inputs: influence(*inputs), rough, inputs)
        return jax.vmap(jnp.multiply)(at_rest, outcome.inflation)

    if context._coloured:
        return lengths(each := gradient()) * calibrated.noise.size, each
    assert seen is not None
    gappy = lax.cond(
        anywhere(~seen), lambda: lengths(gradient()) * calibrated.noise.size, lambda: complete
    )
    return jnp.where(jnp.all(seen), complete, gappy), None


def without_interferents(
    calibrated: CalibratedSignals, X: Array, context: Context, probes: Array | None
) -> Separation:
    """Plain least squares, for all samples at once. `X` is less the origin."""
    shape, X = X.shape[1:], X.reshape(len(X), -1)
    signals = calibrated.signals.reshape(len(calibrated.signals), -1)
    scores, residuals, noise_gain = with_noise_gain(signals, X, context.missing, calibrated.readout)
    freedom = jnp.sum(~jnp.isnan(X), axis=1) - jnp.sum(jnp.any(signals != 0, axis=1))
    residuals, noise = jnp.nan_to_num(residuals), calibrated.noise
    residual = root(ratio(jnp.sum(residuals**2, axis=1), jnp.maximum(freedom, 0).astype(X.dtype)))
    usual = length(matmul(calibrated.readout, orthonormal(signals)[1].T), axis=1)
    error_bound = error_bound_of(
        noise_gain, usual[None], jnp.maximum(residual, noise.typical)[:, None], 0
    )
    limit = noise.residual_limit(length(jnp.nan_to_num(X), axis=1))

    def of_noisier_samples() -> Array:
        own = thresholds.RESIDUAL_MARGIN * roughness(constant(residuals))
        return jnp.where(residual > limit, jnp.maximum(limit, own), limit)

    excess = ratio(
        residual, lax.cond(anywhere(residual > limit), of_noisier_samples, lambda: limit)
    )
    status = first_of(
        (freedom < 0, Status.UNDETERMINED),
        (excess > 1, Status.UNEXPLAINED),
        (is_ambiguous(error_bound), Status.AMBIGUOUS),
    )
    probed = None if probes is None else matmul(residuals, probes.T)

    def one(seen: Array | None, noise_gain: Array) -> Budget | None:
        gradient = None
        if context._coloured or calibrated.direct is not None:
            gradient = influence(
                calibrated.signals, seen, None, calibrated.readout, calibrated.direct
            )
            noise_gain = lengths(gradient)
        misfit = misfit_error(noise_gain, noise.bias(0, 0))
        return Budget(noise_gain, calibrated.alone, misfit, gradient if context._coloured else None)

    def budgets(_: Array, seen: Array | None) -> Budget | None:
        if seen is None:
            return jax.tree.map(lambda x: jnp.repeat(x[None], len(X), 0), one(None, noise_gain[0]))
        return map_samples(one, seen.reshape(len(X), *shape), noise_gain)

    budget = with_missing(budgets, X, context.missing) if context._errors else None
    return Separation(
        scores=scores,
        probed=probed,
        residual=residual,
        status=status,
        interferents=0 * status,
        trials=residual[:, None],
        model=None,
        budget=budget,
        evidence=constant(
            Evidence(residual=excess, error_bound=error_bound, dip=jnp.zeros_like(excess))
        ),
        residuals=residuals.reshape(len(X), *shape) if context._residuals else None,
    )
