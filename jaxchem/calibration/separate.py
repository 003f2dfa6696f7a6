"""Splitting samples into calibrated signals, interferents and a residual, for every method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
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
from jaxchem_kernels.nnls import Limits, nnls_gram, normal_equations
from jaxchem_kernels.products import length, matmul, ratio
from jaxchem_kernels.small import solve
from jaxchem_kernels.tensor import unfold

from .._status import Status, first_of
from .method import Context, Prediction
from .noise import Noise, structure, white_share

# A result is ambiguous if the residual could move it by this share of the calibrated range.
_AMBIGUOUS = 0.2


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
        return _plain(space.noise, signals, X, context.missing, probes)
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
    basis, transform = orthonormal(signals)  # collinear signals would lose float32 when squared

    def fit(filled: Array, seen: Array | None) -> Array:
        if seen is None:
            return matmul(filled, basis.T)
        return nnls_gram(*normal_equations(basis, filled.T, seen.T), Limits()).x.T

    scores = with_missing(fit, X, missing)
    return matmul(scores, transform), X - matmul(scores, basis)


def _plain(
    noise: Noise, signals: Array, X: Array, missing: bool | None, probes: Array | None
) -> Separation:
    scores, left = least_squares(signals, X, missing)
    freedom = jnp.sum(~jnp.isnan(X), axis=1) - jnp.sum(jnp.any(signals != 0, axis=1))
    left = jnp.nan_to_num(left)
    residual = jnp.sqrt(ratio(jnp.sum(left**2, axis=1), jnp.maximum(freedom, 0).astype(X.dtype)))
    limit = noise.residual_limit(length(jnp.nan_to_num(X), axis=1))
    status = first_of((freedom < 0, Status.UNDETERMINED), (residual > limit, Status.UNEXPLAINED))
    probed = None if probes is None else matmul(left, probes.T)
    return Separation(scores, probed, residual, status, 0 * status, residual[:, None], None)


class _Trial(NamedTuple):
    number: Array
    fit: Fit
    left: Array  # the residual
    deviation: Array
    structure: Array  # the norm of the residual's leading term beyond white noise
    ambiguous: Array


class _Search(NamedTuple):
    chosen: _Trial
    rough: Array
    growing: Array
    trials: Array


def _with_interferents(
    sample: Sample, space: Space, transform: Array, context: Context
) -> Separation:
    x, noise = sample.x, space.noise
    widths = jnp.array(context.ranks)
    cells = jnp.asarray(x.size, x.dtype) if sample.seen is None else jnp.sum(sample.seen)
    cells -= jnp.sum(jnp.any(transform != 0, axis=1))
    readout = matmul(space.readout, transform.T)

    def freedom(count: Array) -> Array:
        return cells - tucker.parameters(x.shape, jnp.minimum(count, widths))

    def at_noise(count: Array) -> Array:
        """The largest loss that the standards' noise explains."""
        spare = jnp.maximum(freedom(count), 1)
        return noise.typical**2 * (spare + 3 * jnp.sqrt(2 * spare))

    def assess(count: Array, fit: Fit) -> _Trial:
        left = sample.residual(sample.rest(fit.coefficients), fit.model)
        deviation = jnp.sqrt(ratio(jnp.sum(left**2), jnp.maximum(freedom(count), 0)))
        white = (fit.loss <= at_noise(count)) & (noise.misfit <= noise.rounding)
        term = lax.cond(white, lambda: 0 * deviation, lambda: structure(left, deviation))
        # Noise moves a result by its deviation over the sensitivity, structure by up to its norm.
        # More may hide in the interferents' model, so the standards' misfit counts too.
        spread = jnp.sqrt(jnp.sum(readout * solve(fit.hessian, readout.T).T, axis=1))
        bias = jnp.maximum(jnp.where(count > 0, term, term / 2), noise.misfit / 3)
        doubt = jnp.max(spread) * (5 * deviation + bias)
        return _Trial(count, fit, left, deviation, term, ~(doubt <= _AMBIGUOUS))

    def attempt(count: Array, guess: Array, thorough: Any) -> tuple[_Trial, Array]:
        enough = at_noise(count)
        hopeless = jnp.where(thorough, jnp.inf, enough + noise.misfit_limit(size) ** 2)
        ranks = jnp.minimum(count, widths)
        fit, rough = multilinearise(sample, ranks, context.ranks, guess, enough, hopeless)
        return assess(count, fit), rough

    def deepen(search: _Search) -> _Search:
        """Try one more interferent. A count that was only roughed out is redone if it is final."""
        last, again = search.chosen, ~search.growing
        count = last.number + jnp.where(again, 0, 1)
        trial, rough = attempt(count, last.fit.coefficients, again)
        fall = last.fit.loss - trial.fit.loss - white_share(x.shape) * trial.deviation**2
        limit = noise.misfit_limit(length(trial.fit.coefficients))
        # A large change of result for a small gain is a second minimum, which no Hessian shows.
        jump = jnp.max(jnp.abs(matmul(readout, trial.fit.coefficients - last.fit.coefficients)))
        fickle = ~again & ((jump * limit) ** 2 > _AMBIGUOUS**2 * fall)
        trial = trial._replace(ambiguous=trial.ambiguous | fickle)
        # A term that mimics an analyte is more likely its misfit, so it must gain more.
        falls = fall > (jnp.where(trial.ambiguous & ~last.ambiguous, 2, 1) * limit) ** 2
        falls |= trial.deviation < last.deviation / 4  # however badly the standards fit
        chosen, rough = jax.tree.map(
            lambda new, old: jnp.where(falls | again, new, old),
            (trial, rough),
            (last, search.rough),
        )
        trials = search.trials.at[count].set(trial.deviation)
        return _Search(chosen, rough, falls & ~again & can_grow(chosen), trials)

    def can_grow(trial: _Trial) -> Array:
        room = (trial.number < most) & (freedom(trial.number + 1) > 0)
        return room & (trial.fit.loss > at_noise(trial.number)) & (trial.structure > noise.rounding)

    most, size, plain = max(context.ranks), length(x), without_model(sample, context.ranks)
    trials = jnp.full(most + 1, jnp.nan, x.dtype).at[0].set(jnp.sqrt(plain.loss / cells))
    if context.auto:
        first = assess(jnp.zeros((), int), plain)
        start = _Search(first, jnp.asarray(False), can_grow(first), trials)
        chosen, _, _, trials = lax.while_loop(lambda s: s.growing | s.rough, deepen, start)
    else:
        chosen, _ = attempt(jnp.asarray(most), plain.coefficients, True)
        trials = trials.at[most].set(chosen.deviation)

    unexplained = chosen.deviation > noise.residual_limit(size)
    if context.auto:
        unexplained |= (chosen.number == most) & (chosen.structure > noise.misfit_limit(size))
    status = first_of(
        (freedom(chosen.number) < 0, Status.UNDETERMINED),
        (unexplained, Status.UNEXPLAINED),
        (chosen.ambiguous, Status.AMBIGUOUS),
        (~chosen.fit.converged, Status.MAX_ITER),
    )
    return Separation(
        matmul(chosen.fit.coefficients, transform),
        chosen.left.ravel(),
        chosen.deviation,
        status,
        chosen.number.astype(jnp.int32),
        trials,
        tucker.principal_axes(chosen.fit.model),
    )
