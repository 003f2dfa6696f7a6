"""Splitting samples into calibrated signals, interferents and a residual, for every method."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.lowrank import column_space
from jaxchem_kernels.algebra.nnls import normal_equations
from jaxchem_kernels.algebra.small import diagonal, inverse, orthonormal, solve_masked
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import branch, map_samples, with_missing
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.products import epsilon, length, lengths, matmul, ratio, root
from jaxchem_kernels.solvers.follow import followed, influence
from jaxchem_kernels.solvers.multilinearise import (
    Sample,
    multilinearise,
    orthonormal_signals,
    ran_away,
    sample,
    unabsorbed,
    without_model,
)

from ..core.method import Budget, Context, Prediction
from ..core.status import Status, first_of
from .count import Counter, Outcome, Trial, is_ambiguous, misfit_error
from .residual import Noise


class CalibratedSignals(NamedTuple):
    """What a calibration knows of signals. A sample is `origin + scores · signals + ...`."""

    signals: Array  # (k, ...); unused rows are zero
    origin: Array  # NaN in cells that no standard measured
    spans: tuple[Array, ...]  # for each mode, the leading profiles of the signals
    frames: tuple[Array, ...] | None  # all of them, where the signals are multilinear
    noise: Noise
    readout: Array  # (analytes, k): each concentration, as a share of its range, from the scores
    alone: Array  # (analytes,) how far a unit of noise would move that share, with no others
    direct: Array | None  # (analytes, cells): what the residual adds to that share, if anything

    def spread(self) -> Array:
        """(analytes,): how far a unit of noise moves each share, in a complete standard."""
        return _spread((self.signals, None, None, self.readout, self.direct))


def calibrated_signals(
    signals: Array, origin: Array, noise: Noise, readout: Array, terms: int | None = None
) -> CalibratedSignals:
    """`terms` is how many multilinear terms make up all the signals, if that is known."""
    signals = jnp.where(jnp.isnan(origin)[None], 0, jnp.nan_to_num(signals))

    def profiles(mode: int) -> Array:
        vectors, values = column_space(unfold(constant(signals), mode), terms)
        real = values > 16 * epsilon(values) * values[0]  # rounding would choose the others
        return (vectors * real[None])[:, : terms or 2 * len(signals)]

    frames = tuple(profiles(mode) for mode in range(1, signals.ndim) if signals.ndim > 2)
    spans = tuple(frame[:, : len(frame) // 2] for frame in frames)  # leaves room for interferents
    alone = length(ratio(readout, lengths(signals)[None]), axis=1)
    return CalibratedSignals(
        signals=signals,
        origin=origin,
        spans=spans,
        frames=frames if terms else None,
        noise=noise,
        readout=readout,
        alone=alone,
        direct=None,
    )


def zero_where_measured(signals: Array, X: Array) -> Array:
    """The origin of an additive model: NaN in cells that its `signals`, or all standards, lack."""
    unknown = jnp.any(jnp.isnan(signals), axis=0) | jnp.all(jnp.isnan(X), axis=0)
    return jnp.where(unknown, jnp.nan, jnp.zeros_like(X[0]))


class Separation(NamedTuple):
    scores: Array  # (samples, k)
    probed: Any  # (samples, probes): each probe's product with the residual
    residual: Array  # (samples,), as are the next two
    status: Array
    interferents: Array
    trials: Array  # (samples, counts)
    model: Any  # a Tucker model of each sample's interferents
    budget: Budget | None  # in shares of the range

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
        )


def separate(
    calibrated: CalibratedSignals, X: Array, context: Context, probes: Array | None = None
) -> Separation:
    """Fit each sample, with the interferents that `context` asks for. `probes` is (m, cells)."""
    if not any(context.ranks):
        return _plain(calibrated, X - calibrated.origin[None], context, probes)
    held = constant(calibrated)
    complete = orthonormal_signals(held.signals, None, held.frames)

    def one(cleared: Array | None, x: Array, seen: Array | None) -> Separation:
        basis, transform = (
            complete if seen is None else orthonormal_signals(held.signals, seen, None)
        )
        prepared = sample(constant(x), seen, basis, held.spans)
        chosen, deviations, status = _with_interferents(prepared, held, transform, context, cleared)
        fit = chosen.outcome.fit
        found = matmul(fit.coefficients, transform), fit.model, chosen.outcome.residual
        solution = found[0], transform, calibrated.signals
        scores, model, residuals = followed(_signal, found, x, seen, solution)
        spread: Any = chosen.outcome.spread
        if held.direct is not None:
            spread = (
                root(spread**2 + unabsorbed(prepared, fit, held.direct)) if seen is None else None
            )
        return Separation(
            scores=scores,
            probed=None if probes is None else matmul(probes, residuals.ravel()),
            residual=chosen.deviation * ratio(length(residuals), constant(length(residuals))),
            status=status,
            interferents=chosen.number.astype(jnp.int32),
            trials=deviations,
            model=tucker.principal_axes(fit.model),
            budget=_budget(calibrated, seen, model, context, spread, chosen.bias),
        )

    def any_sample(x: Array, cleared: Array | None) -> Separation:
        return with_missing(partial(one, cleared), x - calibrated.origin, context.missing)

    return map_samples(any_sample, X, context._cleared)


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
    bias: Array,
) -> Budget | None:
    """Of one sample. `spread` is what its solver found, if it did."""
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
        misfit=misfit_error(spread, bias),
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
    doubtful = is_ambiguous(jnp.max(spread, axis=1), jnp.maximum(residual, noise.typical), 0)
    status = first_of(
        (freedom < 0, Status.UNDETERMINED),
        (residual > noise.residual_limit(length(jnp.nan_to_num(X), axis=1)), Status.UNEXPLAINED),
        (doubtful, Status.AMBIGUOUS),
    )
    probed = None if probes is None else matmul(residuals, probes.T)

    def one(seen: Array | None, spread: Array) -> Budget | None:
        given_spread = spread if calibrated.direct is None else None
        return _budget(calibrated, seen, None, context, given_spread, noise.misfit / 3)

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
    )


def _with_interferents(
    sample: Sample,
    calibrated: CalibratedSignals,
    transform: Array,
    context: Context,
    cleared: Array | None,
) -> tuple[Trial, Array, Array]:
    x, widths, readout = sample.x, jnp.array(context.ranks), matmul(calibrated.readout, transform.T)
    cells = jnp.asarray(x.size, x.dtype) if sample.seen is None else jnp.sum(sample.seen)
    cells -= jnp.sum(jnp.any(transform != 0, axis=1))

    def freedom(count: Array) -> Array:
        return cells - tucker.parameters(x.shape, jnp.minimum(count, widths))

    def attempt(count: Any, guess: Array, enough: Array, not_worth_starts: Array) -> Outcome:
        ranks = jnp.minimum(count, widths)
        fit, rough = branch(
            count == 0,
            lambda: (without_model(sample, context.ranks), jnp.asarray(False)),
            lambda: multilinearise(sample, ranks, context.ranks, guess, enough, not_worth_starts),
        )
        t = fit.coefficients
        residuals = sample.residual(sample.rest(t), fit.model)
        covariance = inverse(fit.hessian)
        spread = jnp.sqrt(jnp.sum(matmul(readout, covariance) * readout, axis=1))
        # A signal that the interferents can make entirely is dropped from the inverse.
        dropped = jnp.any(diagonal(covariance) == 0)
        spread = jnp.where(dropped | ran_away(sample, fit), jnp.inf, spread)
        return Outcome(
            fit=fit,
            residual=residuals,
            shares=matmul(readout, t),
            spread=spread,
            size=length(t),
            converged=fit.converged,
            rough=rough,
            guess=t,
        )

    counter = Counter(
        noise=calibrated.noise, size=sample.size, freedom=freedom, solve=attempt, cleared=cleared
    )
    return counter.choose(max(context.ranks), context.auto, sample.plain)
