"""Learning the peaks from standards that may themselves move, or lie on a baseline.

Each compound is a few terms of one profile and one spectrum. Cutting it to that rank is what
keeps shifts that happen to follow the concentrations out of the profiles. The fit alternates
between each standard's changes, the spectra, and the profiles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.small import diagonal, orthonormal, solve, solve_masked
from jaxchem_kernels.algebra.spectral import singular_values
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import at_fixed_point, constant
from jaxchem_kernels.products import (
    einsum,
    epsilon,
    length,
    lengths,
    matmul,
    outside,
    ratio,
    root,
    unit,
)
from jaxchem_kernels.signals import moving, warp
from jaxchem_kernels.signals.moving import Peaks
from jaxchem_kernels.solvers.iterate import Step, iterate

from ...core import thresholds
from ..residual import beside_the_others
from . import baselines
from .design import Design, Guess, guesses, regressed, spectral_span

# Each guess gets a few stages: a search for large shifts, then some rounds with the amounts held
# at their references. The best goes on with the amounts free.
_STAGES, _GUIDED_ROUNDS = 3, 6
_ROUNDS = 400
_POLISH = 200  # rounds that aim at the very minimum, so that finite differences match the gradient
# How far a shift in widths and a widening are expected to go, in a run and in one compound. They
# matter only where the data say little. The standards get no other change.
_OF_RUN, _OF_COMPOUND = (4.0, 0.1), (1.0, 0.1)


class Templates(NamedTuple):
    """Each term is a profile times a spectrum. The first groups of terms are the analytes."""

    profiles: Array  # (terms, times), at the top of the calibrated range
    spectra: Array  # (terms, channels) of unit length or zero
    members: Array  # (groups, terms)
    baseline: Array  # (polynomials, times): the drift that the standards showed; else zeros
    misfit: Array  # the norm of what the moved peaks leave inside their spectra, beyond the noise
    reshaped: Array  # whether the peaks' widths differ among the standards, as in an overload


class Aligned(NamedTuple):
    templates: Templates
    restored: Array  # the standards
    changed: Array  # whether they move or drift
    proportional: Array  # whether the amounts follow the references, and no peak is upside down


class _State(NamedTuple):
    profiles: Array
    spectra: Array
    amounts: Array  # (standards, groups)
    motion: Array  # (standards, 1 + groups, 4)
    filling: Array | None  # of the missing cells


class _Problem(NamedTuple):
    runs: Array  # (standards, times, channels)
    seen: Array | None
    design: Design
    baseline: Array
    variance: Array

    def peaks(self, state: _State) -> Peaks:
        return moving.peaks(state.profiles, state.spectra, self.design.members, self.baseline)

    def filled(self, state: _State) -> Array:
        if self.seen is None or state.filling is None:
            return self.runs
        return jnp.where(self.seen, self.runs, state.filling)


def breadth(runs: Array, design: Design) -> Array:
    """The width of the listed compounds' peaks, as a share of the mode's length."""
    energy = jnp.sum(regressed(lowrank.fill_with_means(design.amounts), runs) ** 2, axis=2)
    return jnp.mean(warp.centre_and_width(energy)[1]) / runs.shape[1]


def aligned(runs: Array, seen: Array | None, blanks: Array | None, design: Design) -> Aligned:
    """The templates, and the standards as they would be at rest and on no baseline."""
    x, held = constant((runs, design))
    spectra, unlisted, _ = spectral_span(x, held)
    narrow = breadth(x, held) < thresholds.NARROW
    baseline, variance = baselines.shown(x, constant(blanks), spectra, design.windows, narrow)
    level = jax.vmap(lambda run: baselines.removed(run, baseline, design.polynomials))(x)
    problem = _Problem(runs, seen, design, baseline, variance)
    state = _converged(guesses(level, held, unlisted), constant(problem))
    state = at_fixed_point(_free_round, state, problem)
    peaks, filled = problem.peaks(state), moving.levelled(problem.filled(state), baseline)
    as_run = _as_run(peaks, state, state.profiles)
    residuals = filled - matmul(as_run.mT, state.spectra[None])

    chance = thresholds.FIRST_CHANGE * variance * 2 * design.amounts.size
    structure = jnp.maximum(jnp.sum(residuals**2) - variance * residuals.size, 0)
    # Peaks at rest need no more profiles than there are terms, whatever else the fit got wrong.
    side_by_side = jnp.moveaxis(constant(filled), 1, 0).reshape(x.shape[1], -1)
    terms = jnp.sum(jnp.any(state.spectra != 0, axis=1))
    at_rest = _beyond_rank(side_by_side, terms)
    moves = at_rest - jnp.sum(residuals**2) > chance + structure
    # Compounds of several species, or a background, need more terms than the templates have.
    # Yet if nothing moves, the standards are mixtures of that few signals.
    signals = jnp.sum(jnp.any(matmul(design.members, state.spectra) != 0, axis=1)) + 1
    spare = (len(x) - signals).astype(x.dtype)
    mixed = ratio(_beyond_rank(x.reshape(len(x), -1), signals) * len(x), spare) - variance * x.size
    still = (spare > 2) & (jnp.maximum(mixed, 0) < thresholds.MOST_LEFT**2 * (structure - chance))
    changed = (moves | jnp.any(baseline != 0)) & ~still | design.internal

    expected = _injected(state.amounts, design)
    off = jnp.nan_to_num(jnp.abs(state.amounts - expected)) / jnp.max(jnp.nan_to_num(expected))
    compounds = einsum("gj,jt,jc->gtc", design.members, state.profiles, state.spectra)
    negative = jnp.max(jax.vmap(_negative_share)(compounds))
    upright = negative < thresholds.NEGATIVE + 4 * _negative_share(jnp.sum(compounds, 0))
    misfit = changed * _misfit(*constant((residuals, filled, state.spectra, variance)))
    of_one_width = state._replace(motion=state.motion.at[..., warp.WIDENING].set(0))
    by_width = constant(as_run - _as_run(peaks, of_one_width, state.profiles))
    reshaped = changed & (jnp.sum(by_width**2) > chance)
    return Aligned(
        templates=Templates(
            state.profiles, state.spectra, design.members, changed * baseline, misfit, reshaped
        ),
        restored=_restored(
            peaks,
            state,
            compounds,
            _without_misfit(residuals, state.spectra, variance),
            design.internal,
        ),
        changed=changed,
        proportional=(jnp.max(off) < thresholds.AMBIGUOUS) & upright,
    )


def _restored(
    peaks: Peaks, state: _State, compounds: Array, residuals: Array, internal: bool
) -> Array:
    """The peaks at rest and the residuals, scaled by an internal standard and without it."""
    # Whole points only: interpolation would smooth the noise.
    late = jnp.round(constant(state.motion[:, 0, warp.SHIFT] * peaks.typical_width))
    residuals = jax.vmap(lambda run, by: jnp.roll(run, -by, axis=0))(
        residuals, late.astype(jnp.int32)
    )
    # The amounts are found, so the residuals must not add to them where the peaks now stand.
    flat = compounds.reshape(len(compounds), -1)
    left = lowrank.outside_span(residuals.reshape(len(residuals), -1), flat)
    if not internal:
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
            jnp.max(inside) - variance * (cells + thresholds.CHANCE * jnp.sqrt(2 * cells)), 0
        )
    )


def _beyond_rank(matrix: Array, rank: Array) -> Array:
    energies = singular_values(matrix) ** 2
    return jnp.sum(jnp.where(jnp.arange(len(energies)) < rank, 0, energies))


def _negative_share(signal: Array) -> Array:
    return ratio(jnp.sum(jnp.minimum(signal, 0) ** 2), jnp.sum(signal**2))


def _injected(amounts: Array, design: Design) -> Array:
    """The references, times each standard's injection as its internal standard shows it."""
    if not design.internal:
        return design.references
    injection = amounts[:, len(design.species) - 1, None]
    return design.references * injection / jnp.mean(injection)


def _converged(starts: Guess, problem: _Problem) -> _State:
    """All stages are steps of one loop, so that a round compiles once."""
    stages, dtype = len(starts.profiles) * _STAGES, problem.runs.dtype
    far = jnp.asarray(jnp.inf, dtype)

    def begun(index: Array | int) -> _State:
        guess = jax.tree.map(lambda entry: entry[index], starts)
        motion = jnp.zeros((len(guess.amounts), 1 + guess.amounts.shape[1], 4), dtype)
        filling = None if problem.seen is None else problem.runs
        return _State(guess.profiles, guess.spectra, guess.amounts, motion, filling)

    def stage(index: Array, states: tuple[_State, _State, Array]) -> tuple[_State, _State, Array]:
        (state, best, least), guided = states, index < stages
        state = either(guided, either(index % _STAGES == 0, begun(index // _STAGES), state), best)

        def sweep(state: _State, _: None) -> Step:
            state, loss, move = _round(state, problem, guided)
            return Step(point=state, extra=None, loss=loss, move=move)

        end = iterate(
            sweep,
            Step(point=_rescanned(state, problem), extra=None, loss=far, move=far),
            jnp.asarray(max(1e-8, 8 * epsilon(far)), dtype),
            jnp.where(guided, _GUIDED_ROUNDS, _ROUNDS),
            accelerate=True,
            descends=True,
            from_residuals=True,
            polish=_POLISH,
        ).step
        better = (end.loss < least) | ~guided
        return end.point, either(better, end.point, best), jnp.where(better, end.loss, least)

    return lax.fori_loop(0, stages + 1, stage, (begun(0), begun(0), far))[1]


def _as_run(peaks: Peaks, state: _State, profiles: Array) -> Array:
    """(standards, terms, times): these `profiles` as each standard has them, less a baseline."""
    changes = einsum("gj,ngk->njk", peaks.members, jax.vmap(peaks.changes)(state.motion))
    centre, width = (matmul(each, peaks.members) for each in (peaks.centre, peaks.width))
    moved = jax.vmap(warp.stretched, (None, None, None, 0))(profiles, centre, width, changes)
    return outside(matmul(state.amounts, peaks.members)[..., None] * moved, peaks.baseline)


def _rescanned(state: _State, problem: _Problem) -> _State:
    """Each standard at a shift of the grid, where that suits it far better than its own motion."""
    peaks, runs = problem.peaks(state), moving.levelled(problem.filled(state), problem.baseline)
    fitted = matmul(_as_run(peaks, state, state.profiles).mT, state.spectra[None])
    totals = lengths(runs) ** 2
    shifts, amounts, explained = jax.vmap(moving.scan, (None, 0, None, 0))(
        peaks, runs, peaks.baseline, totals
    )
    better = totals - explained < 0.8 * lengths(runs - fitted) ** 2
    amounts = jnp.where(jnp.isnan(problem.design.references), amounts, state.amounts)
    scanned = amounts, jnp.zeros_like(state.motion).at[:, 0, warp.SHIFT].set(shifts)
    amounts, motion = either(better, scanned, (state.amounts, state.motion))
    return state._replace(amounts=amounts, motion=motion)


def _free_round(state: _State, problem: _Problem) -> _State:
    return _round(state, problem, jnp.asarray(False))[0]


def _stepped(
    state: _State, problem: _Problem, peaks: Peaks, runs: Array, held: Array
) -> tuple[_State, Array, Array]:
    """After a Gauss-Newton step in each one's amounts and motion; the loss before; the gain."""
    frame, curves, groups = orthonormal(peaks.spectra)[0], peaks.curves(), len(peaks.members)
    within = peaks._replace(spectra=matmul(peaks.spectra, frame.T))
    usual = jnp.array([(*_OF_RUN, 0, 0), *[(*_OF_COMPOUND, 0, 0)] * groups], runs.dtype).ravel()
    prior = jnp.pad(ratio(problem.variance, usual**2), (groups, 0))

    def linearised(run: Array, amounts: Array, motion: Array) -> tuple[Array, Array, Array]:
        profiles, slopes = within.moved(curves, motion)
        signals = within.signals(jnp.concatenate([profiles[None], slopes]))
        jacobian = jnp.concatenate([signals[0], within.by_motion(signals[1:], amounts)])
        jacobian, parameters = jacobian.reshape(len(jacobian), -1), jnp.append(amounts, motion)
        residual = run.ravel() - matmul(amounts, jacobian[:groups])
        loss = jnp.sum(residual**2) + jnp.sum(prior * parameters**2)
        return (
            matmul(jacobian, jacobian.T) + jnp.diag(prior),
            matmul(jacobian, residual) - prior * parameters,
            loss,
        )

    inside = matmul(runs, frame.T[None])
    curvature, gradient, losses = jax.vmap(linearised)(inside, state.amounts, state.motion)
    free = jnp.hstack([~held, jnp.tile(usual > 0, (len(runs), 1))])
    steps = solve_masked(jnp.moveaxis(curvature, 0, -1), free.T, gradient.T[:, None], unroll=False)[
        :, 0
    ].T
    steps = jax.vmap(lambda step: moving.shortened(step, groups))(steps)
    # What may not move is set to zero anew, so that the derivative cannot move it either.
    state = state._replace(
        amounts=(state.amounts + steps[:, :groups]) * (problem.design.references != 0),
        motion=(state.motion + steps[:, groups:].reshape(state.motion.shape))
        * (usual > 0).reshape(1, -1, 4),
    )
    loss = jnp.sum(losses) + jnp.sum((runs - matmul(inside, frame[None])) ** 2)
    return state, loss, jnp.sum(steps * gradient)


def _round(before: _State, problem: _Problem, guided: Array) -> tuple[_State, Array, Array]:
    """The next state, the loss before it, and how far the fitted data moved."""
    design, peaks, filled = problem.design, problem.peaks(before), problem.filled(before)
    references, runs = design.references, moving.levelled(filled, problem.baseline)
    held = (references == 0) | (guided & ~jnp.isnan(references) & (not design.internal))
    state, loss, move = _stepped(before, problem, peaks, runs, held)
    if design.internal:
        state = state._replace(
            amounts=jnp.where(guided, _in_proportion(state.amounts, state, design), state.amounts)
        )

    moved, gathered = jax.vjp(lambda profiles: _as_run(peaks, state, profiles), state.profiles)
    gram = einsum("njt,nkt->jk", moved, moved)
    spectra = solve(gram, einsum("njt,ntc->jc", moved, runs))
    residuals = runs - matmul(moved.mT, spectra[None])
    downhill = gathered(einsum("jc,ntc->njt", spectra, residuals))[0]
    # Were each run to move as one, this system would be exact. The rest keeps the step safe.
    amounts = matmul(state.amounts, peaks.members)
    system = matmul(amounts.T, amounts) * matmul(spectra, spectra.T)
    coupled = jnp.abs(system) * (1 - matmul(peaks.members.T, peaks.members))
    sizes = root(diagonal(system))
    update = solve(system + jnp.diag(0.7 * sizes * matmul(coupled, ratio(1, sizes))), downhill)
    # A profile's end also stands for all the points that are shifted in from beyond it.
    beyond = jnp.max(
        jnp.abs(
            constant(jax.vmap(peaks.changes)(state.motion)[..., warp.SHIFT] * peaks.width[None])
        )
    )
    update = update.at[:, :: update.shape[1] - 1].divide(2 + beyond)
    move += jnp.sum(update * downhill) + jnp.sum(
        (spectra - state.spectra) ** 2 * diagonal(gram)[:, None]
    )

    profiles = baselines.pinned((state.profiles + update) * length(spectra, 1, True), peaks)
    if design.internal:  # few standards tell it from the analytes, so signs help to find the way
        upright = guided & (_negative_share(filled) < thresholds.NEGATIVE)
        profiles, spectra = (
            jnp.where(upright, jnp.maximum(factor, 0), factor) for factor in (profiles, spectra)
        )
    if design.internal and runs.shape[2] == 1 and len(runs) <= len(design.species):
        profiles = _resolved(profiles, peaks)
    state = state._replace(
        profiles=profiles,
        spectra=unit(spectra, axis=1),
        filling=None if problem.seen is None else (filled - residuals) * ~problem.seen,
    )
    return _centred(peaks, state, _injected(state.amounts, design)), loss, move


def _in_proportion(amounts: Array, state: _State, design: Design) -> Array:
    """The references, times the injection that brings them nearest to these amounts."""
    expected = jnp.nan_to_num(design.references)
    weighted = expected * matmul(design.members, jnp.sum(state.profiles**2, axis=1))[None]
    injection = ratio(jnp.sum(weighted * amounts, axis=1), jnp.sum(weighted * expected, axis=1))
    return jnp.where(jnp.isnan(design.references), amounts, expected * injection[:, None])


def _resolved(profiles: Array, peaks: Peaks) -> Array:
    """In single traces with none to spare, only its place tells the internal standard's peak."""
    distance = peaks.distances()
    near = distance[-1] < jnp.min(distance[:-1], axis=0)
    return profiles * (near[None] == (jnp.arange(len(profiles)) == len(profiles) - 1)[:, None])


def _centred(peaks: Peaks, state: _State, references: Array) -> _State:
    """The same fit, with the profiles at the references' scale and in the standards' midst.

    A compound's place is chosen so that its own changes are least, and then those of the runs.
    """
    amounts, members, expected = state.amounts, peaks.members, jnp.nan_to_num(references)
    scale = ratio(jnp.sum(amounts * expected, axis=0), jnp.sum(expected**2, axis=0))
    scale = jnp.where(
        jnp.any(expected != 0, axis=0), scale, lengths(amounts.T) / len(amounts) ** 0.5
    )
    amounts = ratio(amounts, scale[None])

    units = ratio(1, peaks.units)
    whole = state.motion[:, 1:] * units[None] + state.motion[:, :1]
    present = amounts**2 / (amounts**2 + thresholds.PRESENT**2)
    total = jnp.sum(present, axis=1, keepdims=True)
    share = present / (total + 0.01)
    gram = jnp.diag(jnp.sum(present, axis=0)) - matmul(present.T, share)
    apart = whole - einsum("ng,ngk->nk", share, whole)[:, None]
    middle = solve(gram, einsum("ng,ngk->gk", present, apart))
    whole -= middle[None]
    run = einsum("ng,ngk->nk", ratio(present, total), whole)
    each = jnp.where(present[..., None] > 0, whole - run[:, None], 0) * peaks.units[None]
    centre, width = (matmul(values, members) for values in (peaks.centre, peaks.width))
    profiles = warp.stretched(
        state.profiles, centre, width, matmul(members.T, ratio(middle, units))
    )
    return state._replace(
        profiles=profiles * matmul(scale, members)[:, None],
        amounts=amounts,
        motion=jnp.concatenate([run[:, None], each], axis=1),
    )
