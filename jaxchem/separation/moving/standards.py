"""What the standards show of their peaks: the templates, and whether they move or drift."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.lowrank import beyond_rank
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.implicit import at_fixed_point, constant, differentiated_as
from jaxchem_kernels.products import (
    einsum,
    lengths,
    matmul,
    ratio,
    root,
    unit,
)
from jaxchem_kernels.signals import warp

from ...core import thresholds
from ..residual import beside_the_others
from . import baselines, elution
from .design import Design, guesses, regressed, spectral_span
from .elution import Peaks
from .rounds import (
    Problem,
    State,
    converged,
    free_round,
    injected_amounts,
    negative_share,
    profiles_as_run,
)


class Templates(NamedTuple):
    """Each term is a profile times a spectrum. The first groups of terms are the analytes."""

    profiles: Array  # (terms, times), at the top of the calibrated range
    spectra: Array  # (terms, channels) of unit length or zero
    members: Array  # (groups, terms)
    baseline: Array  # (polynomials, times): the drift that the standards showed; else zeros
    misfit: Array  # the norm of what the moved peaks leave inside their spectra, beyond the noise
    reshaped: Array  # whether the peaks' widths differ among the standards, as in an overload
    run_shift: Array  # the deviation of a whole run's shift among them, in widths
    own_shift: Array  # and of a compound's own


class Aligned(NamedTuple):
    templates: Templates
    restored: Array  # the standards
    changed: Array  # whether they move or drift
    proportional: Array  # whether the amounts follow the references, and no peak is upside down


def breadth(runs: Array, design: Design) -> Array:
    """The width of the listed compounds' peaks, as a share of the mode's length."""
    energy = jnp.sum(regressed(lowrank.fill_with_means(design.amounts), runs) ** 2, axis=2)
    return jnp.mean(warp.centre_and_width(energy)[1]) / runs.shape[1]


def shifted_share(runs: Array, design: Design) -> Array:
    """The share of what mixing leaves of the standards that a small shift of each explains."""
    amounts = lowrank.fill_with_means(design.amounts)
    mixtures = einsum("na,atc->ntc", amounts, regressed(amounts, runs))
    # Both are taken between neighbouring times, and without their means, which a baseline has.
    left = runs - mixtures
    pair = left[:, 1:] + left[:, :-1], jnp.diff(mixtures, axis=1)
    left, slopes = ((x - jnp.mean(x, axis=1, keepdims=True)).reshape(len(x), -1) for x in pair)
    of_noise = jnp.sum(jnp.diff(runs - mixtures, 2, axis=1) ** 2) / 3
    explained = jnp.sum(jnp.sum(left * unit(slopes, axis=1), axis=1) ** 2)
    return ratio(explained, jnp.maximum(jnp.sum(left**2) - of_noise, of_noise / runs.shape[1]))


def aligned(runs: Array, seen: Array | None, blanks: Array | None, design: Design) -> Aligned:
    """The templates, and the standards as they would be at rest and on no baseline."""
    x, held = constant((runs, design))
    spectra, unlisted, _ = spectral_span(x, held)
    narrow = breadth(x, held) < thresholds.NARROW
    baseline, variance = baselines.shown(x, constant(blanks), spectra, design.windows, narrow)
    level = jax.vmap(lambda run: baselines.removed(run, baseline, design.polynomials))(x)
    traced = Problem(runs, seen, design, baseline, variance, rigid=jnp.asarray(False))
    state, problem = converged(guesses(level, held, unlisted), constant(traced))
    inputs, design = (state, traced._replace(rigid=problem.rigid)), held
    peaks, filled, as_run, residuals = _fit(state, problem)
    results = state.profiles, state.spectra, _restored(state, problem)
    profiles, spectra, restored = differentiated_as(_followed, results, inputs)

    critical = thresholds.FIRST_CHANGE * variance * 2 * design.amounts.size
    structure = jnp.maximum(jnp.sum(residuals**2) - variance * residuals.size, 0)
    # Peaks at rest need no more profiles than there are terms, whatever else the fit got wrong.
    side_by_side = jnp.moveaxis(filled, 1, 0).reshape(x.shape[1], -1)
    terms = jnp.sum(jnp.any(state.spectra != 0, axis=1))
    at_rest = beyond_rank(side_by_side, terms)
    # Compounds of several species, or a background, need more terms than the templates have.
    # Yet if nothing moves, the standards are mixtures of that few signals.
    signals = jnp.sum(jnp.any(matmul(design.members, state.spectra) != 0, axis=1)) + 1
    spare = (len(x) - signals).astype(x.dtype)
    mixed = ratio(beyond_rank(x.reshape(len(x), -1), signals) * len(x), spare) - variance * x.size
    still = (spare > 2) & (jnp.maximum(mixed, 0) < thresholds.MOST_LEFT**2 * (structure - critical))
    # Broad profiles can make each other's slopes, and then only the mixtures show a shift.
    at_rest = jnp.maximum(at_rest, (spare > 2) * (mixed + variance * x.size))
    moves = at_rest - jnp.sum(residuals**2) > critical + structure
    changed = (moves | jnp.any(baseline != 0)) & ~still | design.internal

    expected = injected_amounts(state.amounts, design)
    off = jnp.nan_to_num(jnp.abs(state.amounts - expected)) / jnp.max(jnp.nan_to_num(expected))
    compounds = _compounds(state, design)
    negative = jnp.max(jax.vmap(negative_share)(compounds))
    upright = negative < thresholds.NEGATIVE + 4 * negative_share(jnp.sum(compounds, 0))
    misfit = changed * _misfit(residuals, filled, state.spectra, variance)
    reshaped = changed & (_by_widths(peaks, state, as_run) > critical)
    usual = changed * _usual_shifts(state, design)
    return Aligned(
        templates=Templates(
            profiles, spectra, design.members, changed * baseline, misfit, reshaped, *usual
        ),
        restored=restored,
        changed=changed,
        proportional=(jnp.max(off) < thresholds.AMBIGUOUS) & upright,
    )


def _fit(state: State, problem: Problem) -> tuple[Peaks, Array, Array, Array]:
    """The peaks, the standards on no baseline, their profiles as run, and their residuals."""
    peaks, filled = problem.peaks(state), elution.levelled(problem.filled(state), problem.baseline)
    as_run = profiles_as_run(peaks, state, state.profiles)
    return peaks, filled, as_run, filled - matmul(as_run.mT, state.spectra[None])


def _by_widths(peaks: Peaks, state: State, as_run: Array) -> Array:
    """The squares that the standards' own widths explain, and no amount or shift could."""
    of_one_width = state._replace(motion=state.motion.at[..., warp.WIDENING].set(0))
    change = as_run - profiles_as_run(peaks, of_one_width, state.profiles)
    others = jnp.stack([as_run, jnp.asarray(jnp.gradient(as_run, axis=2))], axis=2)
    return jnp.sum(jax.vmap(jax.vmap(lowrank.outside_span))(change, others) ** 2)


def _usual_shifts(state: State, design: Design) -> Array:
    shifts = state.motion[..., warp.SHIFT]
    sizes = state.amounts**2 * matmul(design.members, jnp.sum(state.profiles**2, axis=1))[None]
    # A run's shift is the mean of its compounds', which takes up part of their own.
    spare = sizes * (1 - ratio(sizes, jnp.sum(sizes, axis=1, keepdims=True)))
    own = ratio(
        jnp.sum(sizes * shifts[:, 1:] ** 2), jnp.sum(spare) + thresholds.UNCHECKED * jnp.sum(sizes)
    )
    return root(jnp.stack([jnp.mean(shifts[:, 0] ** 2), own]))


def _compounds(state: State, design: Design) -> Array:
    return einsum("gj,jt,jc->gtc", design.members, state.profiles, state.spectra)


def _followed(inputs: tuple[State, Problem]) -> tuple[Array, Array, Array]:
    """What the calibration takes from the fit, as a function of the standards."""
    state = at_fixed_point(free_round, *inputs)
    return state.profiles, state.spectra, _restored(state, inputs[1])


def _restored(state: State, problem: Problem) -> Array:
    """The peaks at rest and the residuals, scaled by an internal standard and without it."""
    (peaks, *_, residuals), compounds = _fit(state, problem), _compounds(state, problem.design)
    residuals = _without_misfit(residuals, state.spectra, problem.variance)
    # Whole points only: interpolation would smooth the noise.
    late = jnp.round(constant(state.motion[:, 0, warp.SHIFT] * peaks.typical_width))
    residuals = jax.vmap(lambda run, by: jnp.roll(run, -by, axis=0))(
        residuals, late.astype(jnp.int32)
    )
    # The amounts are found, so the residuals must not add to them where the peaks now stand.
    flat = compounds.reshape(len(compounds), -1)
    left = lowrank.outside_span(residuals.reshape(len(residuals), -1), flat)
    if not problem.design.internal:
        return (matmul(state.amounts, flat) + left).reshape(residuals.shape)
    injected = jnp.maximum(state.amounts[:, -1:], thresholds.LEAST_INJECTED)
    return ((matmul(state.amounts[:, :-1], flat[:-1]) + left) / injected).reshape(residuals.shape)


def _without_misfit(residuals: Array, spectra: Array, variance: Array) -> Array:
    """With no more inside the spectra than noise leaves, since PLS would model the rest."""
    frame = orthonormal(spectra)[0]
    inside = matmul(matmul(residuals, frame.T[None]), frame[None])
    of_noise = jnp.sqrt(variance * residuals.shape[1] * jnp.sum(frame**2))
    kept = constant(jnp.minimum(ratio(of_noise, lengths(inside)), 1))
    return residuals - (1 - kept)[:, None, None] * inside


def _misfit(residuals: Array, runs: Array, spectra: Array, variance: Array) -> Array:
    frame = orthonormal(spectra)[0]
    cells = residuals.shape[1] * jnp.sum(frame**2)
    inside = jnp.sum(matmul(residuals, frame.T[None]) ** 2, axis=(1, 2))
    if len(runs) >= len(spectra) + thresholds.LEAST_SPARE:
        inside *= jnp.all(beside_the_others(residuals, runs)[1] <= 1, axis=1)
    return root(
        jnp.maximum(
            jnp.max(inside) - variance * (cells + thresholds.CRITICAL_Z * jnp.sqrt(2 * cells)), 0
        )
    )
