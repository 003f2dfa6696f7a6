"""The fit of standards whose peaks move: run = Σ amount · moved(profile) ⊗ spectrum + baseline.

Each compound is a few terms of one profile and one spectrum. Cutting it to that rank is what
keeps shifts that happen to follow the concentrations out of the profiles. A round updates each
standard's changes, then the spectra, and then the profiles.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import diagonal, orthonormal, solve, solve_masked
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant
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
from jaxchem_kernels.signals import warp
from jaxchem_kernels.solvers.iterate import Iterate, iterate

from ...core import thresholds
from . import baselines, elution
from .design import Design, Guess
from .elution import Peaks

# Each guess gets a few stages: a search for large shifts, then some rounds with each run's amounts
# in proportion to its references. Their sum is free, since a vial may have been diluted wrongly.
# The best guess goes on with all amounts free.
_STAGES, _GUIDED_ROUNDS = 3, 6
_ROUNDS, _RIVAL_ROUNDS = 400, 40
_POLISH = 200  # rounds that aim at the very minimum, so that finite differences match the gradient
# How far a shift in widths and a widening are expected to go, in a run and in one compound. They
# matter only where the data say little. The standards get no other change.
_OF_RUN, _OF_COMPOUND = (4.0, 0.1), (1.0, 0.1)


class State(NamedTuple):
    profiles: Array
    spectra: Array
    amounts: Array  # (standards, groups)
    motion: Array  # (standards, 1 + groups, 4)
    filling: Array | None  # of the missing cells


class Problem(NamedTuple):
    runs: Array  # (standards, times, channels)
    seen: Array | None
    design: Design
    baseline: Array
    variance: Array
    rigid: Array  # whether each run only shifts as a whole

    def peaks(self, state: State) -> Peaks:
        return elution.peaks(state.profiles, state.spectra, self.design.members, self.baseline)

    def filled(self, state: State) -> Array:
        if self.seen is None or state.filling is None:
            return self.runs
        return jnp.where(self.seen, self.runs, state.filling)


def negative_share(signal: Array) -> Array:
    return ratio(jnp.sum(jnp.minimum(signal, 0) ** 2), jnp.sum(signal**2))


def injected_amounts(amounts: Array, design: Design) -> Array:
    """The references, times each standard's injection as its internal standard shows it."""
    if not design.internal:
        return design.references
    injection = amounts[:, len(design.species) - 1, None]
    return design.references * injection / jnp.mean(injection)


class _Best(NamedTuple):
    state: State
    loss: Array
    rigid: Array


def converged(starts: Guess, problem: Problem) -> tuple[State, Problem]:
    """The minimum, and the problem with the kind of motion that was chosen.

    After the guesses come three stages: a fit with every change, its rival in which each run only
    shifts as a whole, and the very minimum of the one that is taken. A change that is not needed
    would let broad profiles trade their shapes, which spoils their spectra. All stages are steps of
    one loop, so that a round compiles once.
    """
    stages, dtype = len(starts.profiles) * _STAGES, problem.runs.dtype
    far = jnp.asarray(jnp.inf, dtype)
    tight, loose = (jnp.asarray(max(tol, 8 * epsilon(far)), dtype) for tol in (1e-8, 1e-6))

    def begun(index: Array | int) -> State:
        guess = jax.tree.map(lambda entry: entry[index], starts)
        motion = jnp.zeros((len(guess.amounts), 1 + guess.amounts.shape[1], 4), dtype)
        filling = None if problem.seen is None else problem.runs
        return State(guess.profiles, guess.spectra, guess.amounts, motion, filling)

    def stage(index: Array, states: tuple[State, _Best]) -> tuple[State, _Best]:
        (state, best), guided = states, index < stages
        rival, last = index == stages + 1, index == stages + 2
        own = problem._replace(rigid=rival | best.rigid)
        state = either(
            guided, either(index % _STAGES == 0, begun(index // _STAGES), state), best.state
        )

        def sweep(state: State, _: None) -> Iterate:
            state, loss, move = _round(state, own, guided)
            return Iterate(point=state, extra=None, loss=loss, move=move)

        end = iterate(
            sweep,
            Iterate(point=_rescanned(state, own), extra=None, loss=far, move=far),
            jnp.where(last, tight, loose),
            jnp.where(guided, _GUIDED_ROUNDS, jnp.where(rival, _RIVAL_ROUNDS, _ROUNDS)),
            accelerate=True,
            descends=True,
            from_residuals=True,
            polish=last * _POLISH,
        ).step
        # A likelihood-ratio test. Of each compound's shift and widening, a run keeps one shift.
        present = best.state.amounts > thresholds.ABSENT
        counts = jnp.sum(present, axis=1, keepdims=True, dtype=dtype)
        spared = rival * jnp.sum(jnp.maximum(2 * counts - 1, 0))
        critical = problem.variance * (spared + thresholds.CRITICAL_Z * jnp.sqrt(2 * spared))
        # A compound that no standard holds beside another has not shown that it moves with them.
        shown = jnp.all(jnp.any(present & (counts > 1), axis=0) | ~jnp.any(present, axis=0))
        better = (end.loss < best.loss + critical) & (guided | shown) | ~(guided | rival)
        return end.point, either(better, _Best(end.point, end.loss, own.rigid), best)

    best = lax.fori_loop(0, stages + 3, stage, (begun(0), _Best(begun(0), far, problem.rigid)))[1]
    return best.state, problem._replace(rigid=best.rigid)


def profiles_as_run(peaks: Peaks, state: State, profiles: Array) -> Array:
    """(standards, terms, times): these `profiles` as each standard has them, less a baseline."""
    changes = einsum("gj,ngk->njk", peaks.members, jax.vmap(peaks.changes)(state.motion))
    centre, width = (matmul(each, peaks.members) for each in (peaks.centre, peaks.width))
    moved = jax.vmap(warp.stretched, (None, None, None, 0))(profiles, centre, width, changes)
    return outside(matmul(state.amounts, peaks.members)[..., None] * moved, peaks.baseline)


def _rescanned(state: State, problem: Problem) -> State:
    """Each standard at a shift of the grid, where that suits it far better than its own motion."""
    peaks, runs = problem.peaks(state), elution.levelled(problem.filled(state), problem.baseline)
    fitted = matmul(profiles_as_run(peaks, state, state.profiles).mT, state.spectra[None])
    totals = lengths(runs) ** 2
    shifts, amounts, explained = jax.vmap(elution.scan, (None, 0, None, 0))(
        peaks, runs, peaks.baseline, totals
    )
    better = totals - explained < 0.8 * lengths(runs - fitted) ** 2
    amounts = jnp.where(jnp.isnan(problem.design.references), amounts, state.amounts)
    scanned = amounts, jnp.zeros_like(state.motion).at[:, 0, warp.SHIFT].set(shifts)
    amounts, motion = either(better, scanned, (state.amounts, state.motion))
    return state._replace(amounts=amounts, motion=motion)


def free_round(state: State, problem: Problem) -> State:
    return _round(state, problem, jnp.asarray(False))[0]


def _stepped(
    state: State, problem: Problem, peaks: Peaks, runs: Array
) -> tuple[State, Array, Array]:
    """After a Gauss-Newton step in each one's amounts and motion; the loss before; the gain."""
    frame, curves, groups = orthonormal(peaks.spectra)[0], peaks.curves(), len(peaks.members)
    within = peaks._replace(spectra=matmul(peaks.spectra, frame.T))
    usual = jnp.array([(*_OF_RUN, 0, 0), *[(*_OF_COMPOUND, 0, 0)] * groups], runs.dtype).ravel()
    usual *= ~problem.rigid | (jnp.arange(len(usual)) == warp.SHIFT)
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
    present = problem.design.references != 0
    free = jnp.hstack([present, jnp.tile(usual > 0, (len(runs), 1))])
    steps = solve_masked(jnp.moveaxis(curvature, 0, -1), free.T, gradient.T[:, None], unroll=False)[
        :, 0
    ].T
    steps = jax.vmap(lambda step: elution.shortened(step, groups))(steps)
    # What may not move is set to zero anew, so that the derivative cannot move it either.
    state = state._replace(
        amounts=(state.amounts + steps[:, :groups]) * present,
        motion=(state.motion + steps[:, groups:].reshape(state.motion.shape))
        * (usual > 0).reshape(1, -1, 4),
    )
    loss = jnp.sum(losses) + jnp.sum((runs - matmul(inside, frame[None])) ** 2)
    return state, loss, jnp.sum(steps * gradient)


def _round(before: State, problem: Problem, guided: Array) -> tuple[State, Array, Array]:
    """The next state, the loss before it, and how far the fitted data moved."""
    design, peaks, filled = problem.design, problem.peaks(before), problem.filled(before)
    runs = elution.levelled(filled, problem.baseline)
    state, loss, move = _stepped(before, problem, peaks, runs)
    state = state._replace(
        amounts=jnp.where(guided, _in_proportion(state.amounts, state, design), state.amounts)
    )

    moved, gathered = jax.vjp(
        lambda profiles: profiles_as_run(peaks, state, profiles), state.profiles
    )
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
        upright = guided & (negative_share(filled) < thresholds.NEGATIVE)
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
    return _centred(peaks, state, problem), loss, move


def _in_proportion(amounts: Array, state: State, design: Design) -> Array:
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


def _centred(peaks: Peaks, state: State, problem: Problem) -> State:
    """The same fit, with the profiles at the references' scale and in the standards' midst.

    A compound's place is chosen so that its own changes are least, and then those of the runs.
    """
    amounts, members = state.amounts, peaks.members
    expected = jnp.nan_to_num(injected_amounts(amounts, problem.design))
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
    common = ratio(matmul(total[:, 0], state.motion[:, 0]), jnp.sum(total))
    middle = jnp.where(problem.rigid, common[None], middle)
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
