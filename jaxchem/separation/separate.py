"""Splitting samples into calibrated signals, interferents and a residual, for every method."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.nnls import normal_equations
from jaxchem_kernels.algebra.small import orthonormal, solve_masked
from jaxchem_kernels.batching import each_its_own, map_batches, map_samples, with_missing
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import epsilon, length, lengths, matmul, ratio, root
from jaxchem_kernels.solvers.follow import followed, influence

from ..core.method import Budget, Context, Prediction
from ..core.status import Evidence, Status, apart_from, first_of
from . import hidden, interferents
from .calibrated import CalibratedSignals
from .count import is_ambiguous, misfit_error, reach_of


class Separation(NamedTuple):
    scores: Array  # (samples, k)
    probed: Any  # (samples, probes): each probe's product with the residual
    residual: Array  # (samples,), as are the next two
    status: Array
    interferents: Array
    trials: Array  # (samples, counts)
    model: Any  # a Tucker model of each sample's interferents
    budget: Budget | None  # in shares of the range
    evidence: Evidence
    smooth: Any = None  # the smooth part of each residual
    residuals: Array | None = None  # of each cell, if the context asks for them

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
            _budget=budget,
            _residuals=self.residuals,
            _evidence=self.evidence,
        )


def separate(
    calibrated: CalibratedSignals, X: Array, context: Context, probes: Array | None = None
) -> Separation:
    """Fit each sample, with the interferents that `context` asks for. `probes` is (m, cells)."""
    if not any(context.ranks):
        return _plain(calibrated, X - calibrated.origin[None], context, probes)
    held = constant(calibrated)
    complete = None if context.missing else interferents.prepared(held, context.ranks, gappy=False)
    gappy = None
    if context.missing is not False:
        gappy = interferents.prepared(held, context.ranks, gappy=True)

    def solved(shared: Any, x: Array, seen: Array | None, cleared: Array) -> Separation:
        if seen is None:
            found = interferents.of_complete(shared, constant(x), context, cleared)
        else:
            found = interferents.with_gaps(shared, constant(x), seen, context, cleared)
        choice, trial = found.choice, found.choice.trial
        fit = trial.outcome.fit
        minimum = matmul(fit.coefficients, shared.to_scores), fit.model, found.residual
        solution = minimum[0], shared.to_scores, calibrated.signals
        scores, model, residuals = followed(_signal, minimum, x, seen, solution)
        return Separation(
            scores=scores,
            probed=None if probes is None else matmul(probes, residuals.ravel()),
            residual=differentiated_as(
                _in_proportion, trial.deviation, (trial.deviation, residuals)
            ),
            status=choice.status,
            interferents=trial.number.astype(jnp.int32),
            trials=choice.deviations,
            model=tucker.principal_axes(fit.model),
            budget=_budget(calibrated, seen, model, context, found.spread, trial.misfit),
            evidence=choice.evidence,
            smooth=hidden.smooth_part(found.residual),
            residuals=residuals if context._residuals else None,
        )

    def one(x: Array, cleared: Array) -> Separation:
        x = x - calibrated.origin
        if context.missing is False:
            return solved(complete, x, None, cleared)
        seen = ~jnp.isnan(x)
        x, has_gaps = jnp.where(seen, x, 0), ~jnp.all(seen)
        if context.missing:
            return solved(gappy, x, seen.astype(x.dtype), cleared)
        # Complete samples keep to their own path, so that a neighbour's gaps change nothing.
        return each_its_own(
            has_gaps,
            lambda: solved(gappy, x, seen.astype(x.dtype), cleared | ~has_gaps),
            lambda: solved(complete, x, None, cleared | has_gaps),
        )

    cleared = jnp.zeros(len(X), bool) if context._cleared is None else context._cleared
    return _with_hidden(held, map_samples(one, X, cleared), context)


def _with_hidden(calibrated: CalibratedSignals, found: Separation, context: Context) -> Separation:
    """With a flag for a negative interferent, and the error from one too faint to count."""
    noise, signals, budget = calibrated.noise, calibrated.signals, found.budget
    if noise.smooth is None:
        return found
    deviation, model = constant((jnp.maximum(found.residual, noise.typical), found.model))
    if budget is not None and context.auto:
        smooth = jax.vmap(hidden.smooth_part)
        bias = jax.vmap(hidden.faint_bias, (0, None, None, 0))(
            found.smooth,
            smooth(signals),
            smooth(calibrated.estimators()),
            noise.smooth * deviation**2,
        )
        budget = budget._replace(misfit=root(budget.misfit**2 + bias**2))
    dip = map_batches(
        lambda model, least: hidden.dip(model, signals, least),
        2 * signals[0].nbytes,
        model,
        noise.least_dip(deviation),
    )
    status = first_of(
        apart_from(found.status, Status.MAX_ITER), (dip > 1, Status.AMBIGUOUS), found.status
    )
    evidence = found.evidence._replace(dip=dip).with_doubt(dip > 1)
    return found._replace(status=status, budget=budget, evidence=evidence)


def _in_proportion(inputs: tuple[Array, Array]) -> Array:
    deviation, residuals = inputs
    return deviation * ratio(length(residuals), constant(length(residuals)))


def _signal(step: Array, solution: Any) -> tuple[Array, Array]:
    scores, transform, signals = solution
    scores += matmul(step, transform)
    return scores, matmul(scores, signals.reshape(len(signals), -1)).reshape(signals.shape[1:])


def _spread(inputs: Any) -> Array:
    return lengths(influence(*inputs))


def _budget(
    calibrated: CalibratedSignals,
    seen: Array | None,
    model: Any,
    context: Context,
    spread: Any,
    misfit: Callable[[Array], Array],
) -> Budget | None:
    """Of one sample. `spread` is what its solver found, if it did, and `misfit` follows from it."""
    if not context._errors:
        return None
    inputs = calibrated.signals, seen, model, calibrated.readout, calibrated.direct
    gradient = None
    if context._coloured or spread is None:
        gradient = influence(*inputs)
        spread = lengths(gradient)
    else:
        spread = differentiated_as(_spread, spread, inputs)
    return Budget(
        spread=spread,
        alone=calibrated.alone,
        misfit=misfit(spread),
        influence=gradient if context._coloured else None,
    )


def least_squares(signals: Array, X: Array, missing: bool | None) -> tuple[Array, Array]:
    """Scores (samples, k) on `signals` (k, cells) over the measured cells, and the residuals."""
    return _least_squares(signals, X, missing, signals[:, :0].T)[:2]


def standard_scores(signals: Array, X: Array, missing: bool | None) -> tuple[Array, Array]:
    """As `least_squares`, with NaN for a score that a standard's gaps leave far less precise."""
    scores, residuals, spread = _least_squares(
        signals, X, missing, jnp.eye(len(signals), dtype=X.dtype)
    )
    return jnp.where(
        spread > 5 * jnp.min(spread, axis=0, keepdims=True), jnp.nan, scores
    ), residuals


def _least_squares(signals: Array, X: Array, missing: bool | None, readout: Array) -> Any:
    """Also how far a unit of noise moves each `readout · scores`, (samples, readouts)."""
    basis, transform = orthonormal(signals)  # collinear signals would lose float32 when squared
    readout, k = matmul(readout, transform.T), len(signals)

    def fit(filled: Array, seen: Array | None) -> tuple[Array, Array]:
        if seen is None:
            return matmul(filled, basis.T), jnp.tile(length(readout, axis=1), (len(X), 1))
        gram, rhs = normal_equations(basis, filled.T, seen.T)
        gram += 8 * epsilon(X) * jnp.eye(k, dtype=X.dtype)[..., None]
        wanted = jnp.broadcast_to(readout.T[..., None], (k, len(readout), len(X)))
        solved = solve_masked(gram, jnp.ones(rhs.shape, bool), jnp.hstack([rhs[:, None], wanted]))
        return solved[:, 0].T, root(jnp.sum(wanted * solved[:, 1:], axis=0)).T

    scores, spread = with_missing(fit, X, missing)
    return matmul(scores, transform), X - matmul(scores, basis), spread


def _plain(
    calibrated: CalibratedSignals, X: Array, context: Context, probes: Array | None
) -> Separation:
    shape, X = X.shape[1:], X.reshape(len(X), -1)
    signals = calibrated.signals.reshape(len(calibrated.signals), -1)
    scores, residuals, spread = _least_squares(signals, X, context.missing, calibrated.readout)
    freedom = jnp.sum(~jnp.isnan(X), axis=1) - jnp.sum(jnp.any(signals != 0, axis=1))
    residuals, noise = jnp.nan_to_num(residuals), calibrated.noise
    residual = root(ratio(jnp.sum(residuals**2, axis=1), jnp.maximum(freedom, 0).astype(X.dtype)))
    usual = length(matmul(calibrated.readout, orthonormal(signals)[1].T), axis=1)
    reach = reach_of(spread, usual[None], jnp.maximum(residual, noise.typical)[:, None], 0)
    excess = ratio(residual, noise.residual_limit(length(jnp.nan_to_num(X), axis=1)))
    status = first_of(
        (freedom < 0, Status.UNDETERMINED),
        (excess > 1, Status.UNEXPLAINED),
        (is_ambiguous(reach), Status.AMBIGUOUS),
    )
    probed = None if probes is None else matmul(residuals, probes.T)

    def one(seen: Array | None, spread: Array) -> Budget | None:
        given_spread = spread if calibrated.direct is None else None
        misfit = partial(misfit_error, bias=noise.bias(0, 0))
        return _budget(calibrated, seen, None, context, given_spread, misfit)

    def budgets(_: Array, seen: Array | None) -> Budget | None:
        if seen is None:
            return jax.tree.map(lambda x: jnp.repeat(x[None], len(X), 0), one(None, spread[0]))
        return map_samples(one, seen.reshape(len(X), *shape), spread)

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
        evidence=constant(Evidence(residual=excess, reach=reach, dip=jnp.zeros_like(excess))),
        residuals=residuals.reshape(len(X), *shape) if context._residuals else None,
    )
