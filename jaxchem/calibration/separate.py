"""Splitting samples into calibrated signals, interferents and a residual, for every method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels import tucker
from jaxchem_kernels.batching import map_samples, with_missing
from jaxchem_kernels.lowrank import orthonormal
from jaxchem_kernels.multilinearise import (
    Fit,
    Sample,
    multilinearise,
    orthonormal_signals,
    sample,
    without_model,
)
from jaxchem_kernels.nnls import normal_equations
from jaxchem_kernels.products import epsilon, length, matmul, ratio
from jaxchem_kernels.small import solve, solve_masked
from jaxchem_kernels.tensor import unfold

from .._status import Status, first_of
from .count import Counter, Outcome, is_ambiguous
from .method import Context, Prediction
from .noise import Noise


class Space(NamedTuple):
    """What a calibration knows of signals. A sample is `origin + scores · signals + ...`."""

    signals: Array  # (k, ...); unused rows are zero
    origin: Array  # NaN in cells that no standard measured
    spans: tuple[Array, ...]  # for each mode, the leading profiles of the signals
    frames: tuple[Array, ...] | None  # all of them, where the signals are multilinear
    noise: Noise
    readout: Array  # (analytes, k): each concentration, as a share of its range, from the scores


def space(
    signals: Array, origin: Array, noise: Noise, readout: Array, terms: int | None = None
) -> Space:
    """`terms` is how many multilinear terms make up all the signals, if that is known."""
    signals = jnp.where(jnp.isnan(origin)[None], 0, jnp.nan_to_num(signals))
    frames = tuple(
        jnp.linalg.svd(unfold(signals, mode), full_matrices=False)[0][
            :, : terms or 2 * len(signals)
        ]
        for mode in range(1, signals.ndim)
        if signals.ndim > 2
    )
    spans = tuple(frame[:, : len(frame) // 2] for frame in frames)  # leaves room for interferents
    return Space(signals, origin, spans, frames if terms else None, noise, readout)


class Separation(NamedTuple):
    scores: Array  # (samples, k)
    probed: Any  # (samples, probes): each probe's product with the residual
    residual: Array
    status: Array
    interferents: Array
    trials: Array  # (samples, counts)
    model: Any  # a Tucker model of each sample's interferents

    def prediction(self, concentrations: Array) -> Prediction:
        core, profiles = self.model or (None, None)
        return Prediction(
            concentrations,
            self.residual,
            self.status,
            interferents=self.interferents,
            trial_residuals=self.trials,
            interferent_profiles=profiles,
            interferent_core=core,
        )


def separate(space: Space, X: Array, context: Context, probes: Array | None = None) -> Separation:
    """Fit each sample, with the interferents that `context` asks for. `probes` is (m, cells)."""
    if not any(context.ranks):
        signals, X = (a.reshape(len(a), -1) for a in (space.signals, X - space.origin[None]))
        return _plain(space, signals, X, context.missing, probes)
    complete = orthonormal_signals(space.signals, None, space.frames)

    def one(x: Array, seen: Array | None) -> Separation:
        basis, transform = (
            complete if seen is None else orthonormal_signals(space.signals, seen, None)
        )
        found = _with_interferents(sample(x, seen, basis, space.spans), space, transform, context)
        return found._replace(probed=None if probes is None else matmul(probes, found.probed))

    return map_samples(lambda x: with_missing(one, x - space.origin, context.missing), X)


def least_squares(signals: Array, X: Array, missing: bool | None) -> tuple[Array, Array]:
    """Scores (samples, k) on `signals` (k, cells) over the measured cells, and the residuals."""
    return _least_squares(signals, X, missing, signals[:, :0].T)[:2]


def standard_scores(signals: Array, X: Array, missing: bool | None) -> tuple[Array, Array]:
    """As `least_squares`, with NaN for a score that a standard's gaps leave far less precise."""
    scores, left, spread = _least_squares(signals, X, missing, jnp.eye(len(signals), dtype=X.dtype))
    return jnp.where(spread > 5 * jnp.min(spread, axis=0, keepdims=True), jnp.nan, scores), left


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
        return solved[:, 0].T, jnp.sqrt(jnp.sum(wanted * solved[:, 1:], axis=0)).T

    scores, spread = with_missing(fit, X, missing)
    return matmul(scores, transform), X - matmul(scores, basis), spread


def _plain(
    space: Space, signals: Array, X: Array, missing: bool | None, probes: Array | None
) -> Separation:
    scores, left, spread = _least_squares(signals, X, missing, space.readout)
    freedom = jnp.sum(~jnp.isnan(X), axis=1) - jnp.sum(jnp.any(signals != 0, axis=1))
    left, noise = jnp.nan_to_num(left), space.noise
    residual = jnp.sqrt(ratio(jnp.sum(left**2, axis=1), jnp.maximum(freedom, 0).astype(X.dtype)))
    doubtful = is_ambiguous(jnp.max(spread, axis=1), jnp.maximum(residual, noise.typical), 0)
    status = first_of(
        (freedom < 0, Status.UNDETERMINED),
        (residual > noise.residual_limit(length(jnp.nan_to_num(X), axis=1)), Status.UNEXPLAINED),
        (doubtful, Status.AMBIGUOUS),
    )
    probed = None if probes is None else matmul(left, probes.T)
    return Separation(scores, probed, residual, status, 0 * status, residual[:, None], None)


def _with_interferents(
    sample: Sample, space: Space, transform: Array, context: Context
) -> Separation:
    x, widths, readout = sample.x, jnp.array(context.ranks), matmul(space.readout, transform.T)
    cells = jnp.asarray(x.size, x.dtype) if sample.seen is None else jnp.sum(sample.seen)
    cells -= jnp.sum(jnp.any(transform != 0, axis=1))

    def freedom(count: Array) -> Array:
        return cells - tucker.parameters(x.shape, jnp.minimum(count, widths))

    def outcome(fit: Fit, rough: Array) -> Outcome:
        t = fit.coefficients
        left = sample.residual(sample.rest(t), fit.model)
        spread = jnp.sqrt(jnp.sum(readout * solve(fit.hessian, readout.T).T, axis=1))
        return Outcome(fit, left, matmul(readout, t), spread, length(t), fit.converged, rough)

    def attempt(count: Array, last: Fit, enough: Array, hopeless: Array) -> Outcome:
        ranks, guess = jnp.minimum(count, widths), last.coefficients
        return outcome(*multilinearise(sample, ranks, context.ranks, guess, enough, hopeless))

    plain = outcome(without_model(sample, context.ranks), jnp.asarray(False))
    counter = Counter(space.noise, length(x), freedom, attempt)
    chosen, deviations, status = counter.choose(plain, max(context.ranks), context.auto)
    fit = chosen.outcome.fit
    return Separation(
        matmul(fit.coefficients, transform),
        chosen.outcome.left.ravel(),
        chosen.deviation,
        status,
        chosen.number.astype(jnp.int32),
        deviations,
        tucker.principal_axes(fit.model),
    )
