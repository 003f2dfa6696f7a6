"""Learning the peaks from standards that may themselves move, or lie on a baseline.

Each compound is a few terms of one profile and one spectrum. Cutting it to that rank is what
keeps shifts that happen to follow the concentrations out of the profiles. The fit alternates
between each standard's changes, the spectra, and the profiles.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.conjugate import conjugate_steps
from jaxchem_kernels.algebra.small import diagonal, inverse, orthonormal, solve
from jaxchem_kernels.algebra.spectral import singular_values
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import at_fixed_point, constant
from jaxchem_kernels.products import einsum, epsilon, length, lengths, matmul, outside, ratio, unit
from jaxchem_kernels.signals import moving, warp
from jaxchem_kernels.signals.moving import Fit, Freedom, Parameters, Peaks, Point
from jaxchem_kernels.solvers.iterate import Step, iterate

from ...core import thresholds
from . import baselines
from .design import Design, Guess, guesses, spectral_span, still_peaks
from .explain import in_standards
from .restore import put_back
from .templates import Run, Templates, leading_terms, learn_normal, unlearned

# Each guess gets a few stages: a search for large shifts, then some rounds with the amounts held
# at their references. The best goes on with the amounts free.
_STAGES, _GUIDED_ROUNDS = 3, 4
_ROUNDS = 300
_POLISH = 150  # rounds that aim at the very minimum, so that finite differences match the gradient


class Aligned(NamedTuple):
    templates: Templates
    restored: Array  # the standards
    changed: Array  # whether they move or drift
    proportional: (
        Array  # whether the amounts found follow the references, and no peak is upside down
    )


class _State(NamedTuple):
    profiles: Array
    spectra: Array
    parameters: Array  # (standards, ...) as `Parameters.flat`
    filling: Array | None


class _Problem(NamedTuple):
    runs: Run
    design: Design
    baseline: Array
    freedom: Freedom  # of a standard that holds every compound

    def peaks(self, state: _State) -> Peaks:
        return moving.peaks(state.profiles, state.spectra, self.design.members, self.baseline)


def unmoved(runs: Run, design: Design) -> Templates:
    """The templates if nothing moves, and there are only the listed compounds."""
    profiles, spectra = still_peaks(runs.values, lowrank.fill_with_means(design.amounts), design)
    templates = _templates(profiles, _measured(spectra, runs), design, 0 * design.polynomials)
    residuals = _residuals_at_rest(*constant((templates, runs)))
    return templates._replace(normal=learn_normal(templates, residuals, runs))


def aligned(runs: Run, blanks: Array | None, design: Design, narrow: Array) -> Aligned:
    """The templates, and the standards as they would be at rest and on no baseline.

    `narrow` says that their peaks leave a baseline in sight.
    """
    x, held = constant((runs.values, design))
    spectra, unlisted, _ = spectral_span(x, held, design.unlisted)
    baseline, variance = baselines.shown(x, constant(blanks), spectra, design.windows, narrow)
    starts = guesses(
        jax.vmap(lambda run: baselines.removed(run, baseline, design.polynomials))(x),
        held,
        unlisted,
    )
    peaks = moving.peaks(starts.profiles[0], starts.spectra[0], design.members, baseline)
    problem = _Problem(
        runs=runs, design=design, baseline=baseline, freedom=in_standards(peaks, variance)
    )
    state = at_fixed_point(_plain_round, _converged(starts, constant(problem)), problem)
    templates, peaks = (
        _templates(state.profiles, state.spectra, design, baseline),
        problem.peaks(state),
    )

    def as_samples(parameters: Array, _: None) -> tuple[Array, Array]:
        """No amount is held at zero."""
        fits = _fits(peaks, state._replace(parameters=parameters), problem)
        steps = jax.vmap(moving.newton_step, (0, None))(fits, problem.freedom.free)
        return parameters + steps, fits.residual

    flat, residuals = lax.scan(as_samples, state.parameters, length=2)
    parameters, residuals = jax.vmap(Parameters.of)(flat), residuals[-1]
    at_rest = _residuals_at_rest(*constant((templates, runs)))
    chance = thresholds.FIRST_CHANGE * variance * 2 * design.amounts.size
    structure = jnp.maximum(jnp.sum(residuals**2) - variance * residuals.size, 0)
    # Peaks at rest need no more profiles than there are terms, whatever else the fit got wrong.
    beside = jnp.moveaxis(jax.vmap(moving.levelled, (0, None))(x, baseline), 1, 0).reshape(
        x.shape[1], -1
    )
    used = jnp.any(templates.spectra != 0, axis=1)
    profiles = (
        leading_terms(beside, len(used))[0] * (jnp.arange(len(used)) < jnp.sum(used))[:, None]
    )
    moves = (
        jnp.sum(moving.levelled(beside, profiles) ** 2) - jnp.sum(residuals**2) > chance + structure
    )
    # Compounds of several species, or a background, need more terms than the templates have.
    # Yet if nothing moves, the standards are mixtures of that few signals.
    compounds = jnp.sum(jnp.any(matmul(design.members, templates.spectra) != 0, axis=1))
    still = _beyond_mixtures(x, compounds + 1, variance) < thresholds.MOST_LEFT**2 * (
        structure - chance
    )
    changed = (moves | jnp.any(baseline != 0)) & ~still | design.internal
    normal = learn_normal(templates, jnp.where(changed, residuals, at_rest), runs)
    if design.internal:  # a small injection gives a noisy peak, which a large one then magnifies
        energy = jnp.sum(constant(parameters.amounts) ** 2, axis=0) * diagonal(
            constant(templates).gram()
        )
        normal = normal._replace(leverage=jnp.clip(1 / jnp.min(energy), normal.leverage, 100))
    templates = templates._replace(normal=normal)

    internal = len(design.species) - 1 if design.internal else None
    restored = partial(put_back, templates, variance=normal.deviation**2, internal=internal)
    expected = _injected(parameters.amounts, design)
    off = jnp.nan_to_num(jnp.abs(parameters.amounts - expected)) / jnp.max(jnp.nan_to_num(expected))
    signals = einsum("gj,jt,jc->gtc", templates.members, templates.profiles, templates.spectra)
    upright = jnp.max(
        jax.vmap(_negative_share)(signals)
    ) < thresholds.NEGATIVE + 4 * _negative_share(jnp.sum(signals, 0))
    proportional = (jnp.max(off) < thresholds.AMBIGUOUS) & upright
    return Aligned(
        templates=templates,
        restored=jax.vmap(restored)(runs, parameters, residuals),
        changed=changed,
        proportional=proportional,
    )


def _beyond_mixtures(x: Array, signals: Array, variance: Array) -> Array:
    """The squares beyond noise that mixtures of so many signals leave of the standards `x`."""
    energies, spare = singular_values(x.reshape(len(x), -1)) ** 2, len(x) - signals
    left = jnp.sum(jnp.where(jnp.arange(len(energies)) < signals, 0, energies))
    beyond = jnp.maximum(ratio(left * len(x), spare.astype(x.dtype)) - variance * x.size, 0)
    return jnp.where(spare > 2, beyond, jnp.inf)


def _negative_share(signal: Array) -> Array:
    return ratio(jnp.sum(jnp.minimum(signal, 0) ** 2), jnp.sum(signal**2))


def _templates(profiles: Array, spectra: Array, design: Design, baseline: Array) -> Templates:
    return Templates(
        profiles=profiles,
        spectra=spectra,
        basis=orthonormal(spectra)[0],
        members=design.members,
        baseline=baseline,
        polynomials=design.polynomials,
        normal=unlearned(profiles.dtype),
    )


def _measured(spectra: Array, runs: Run) -> Array:
    return spectra if runs.seen is None else spectra * jnp.any(runs.seen > 0, axis=(0, 1))[None]


def _residuals_at_rest(templates: Templates, runs: Run) -> Array:
    profiles = outside(templates.profiles, templates.baseline)
    signals = einsum("gj,jt,jc->gtc", templates.members, profiles, templates.spectra)
    x = jax.vmap(moving.levelled, (0, None))(runs.values, templates.baseline)
    residuals = lowrank.outside_span(x.reshape(len(x), -1), signals.reshape(len(signals), -1))
    return residuals.reshape(x.shape) * (1 if runs.seen is None else runs.seen)


def _injected(amounts: Array, design: Design) -> Array:
    """The references, times each standard's injection as its internal standard shows it."""
    if not design.internal:
        return design.references
    injection = amounts[:, len(design.species) - 1, None]
    return design.references * injection / jnp.mean(injection)


def _converged(starts: Guess, problem: _Problem) -> _State:
    """All stages are steps of one loop, so that a round compiles once."""
    runs, stages = problem.runs, len(starts.profiles) * _STAGES
    far = jnp.asarray(jnp.inf, runs.values.dtype)

    def begun(guess: Guess) -> _State:
        parameters = jax.vmap(lambda entry: moving.at_rest(entry).flat())(guess.amounts)
        filling = None if runs.seen is None else runs.values
        return _State(
            profiles=guess.profiles,
            spectra=_measured(guess.spectra, runs),
            parameters=parameters,
            filling=filling,
        )

    def stage(index: Array, found: tuple[_State, _State, Array]) -> tuple[_State, _State, Array]:
        (state, best, least), guided = found, index < stages
        fresh = begun(jax.tree.map(lambda entry: entry[index // _STAGES], starts))
        state = _rescanned(
            either(guided, either(index % _STAGES == 0, fresh, state), best), problem
        )

        def sweep(state: _State, _: None) -> Step:
            state, loss, move = _round(state, problem, guided, conjugate=True)
            return Step(point=state, extra=None, loss=loss, move=move)

        tolerance = jnp.asarray(max(1e-8, 8 * epsilon(far)), far.dtype)
        rounds = jnp.where(guided, _GUIDED_ROUNDS, _ROUNDS)
        options: Any = {
            "accelerate": True,
            "descends": True,
            "from_residuals": True,
            "polish": _POLISH,
        }
        end = iterate(
            sweep, Step(point=state, extra=None, loss=far, move=far), tolerance, rounds, **options
        ).step
        better = (end.loss < least) | ~guided
        return end.point, either(better, end.point, best), jnp.where(better, end.loss, least)

    first = begun(jax.tree.map(lambda entry: entry[0], starts))
    return lax.fori_loop(0, stages + 1, stage, (first, first, far))[1]


def _fits(peaks: Peaks, state: _State, problem: _Problem) -> Fit:
    def one(run: Run, flat: Array, filling: Array | None) -> Fit:
        point = Point(flat, peaks.baseline[:0], filling)
        return moving.evaluate(peaks, run.values, run.seen, problem.freedom, point)

    return jax.vmap(one)(problem.runs, state.parameters, state.filling)


def _rescanned(state: _State, problem: _Problem) -> _State:
    """Each standard at the shifts of a grid, where those suit it far better than its own."""
    peaks = problem.peaks(state)

    def one(x: Array, flat: Array) -> Array:
        unknown, amounts = problem.baseline[:0], Parameters.of(flat).amounts
        found = moving.scan(peaks, x, unknown, jnp.zeros((), x.dtype), amounts)
        rivals = jnp.stack([flat, *(entry.flat() for entry in found)])
        fitted = jax.vmap(lambda entry: matmul(moving.profiles(peaks, entry).T, peaks.spectra))(
            rivals
        )
        losses = lengths(jax.vmap(moving.levelled, (0, None))(x[None] - fitted, peaks.baseline))
        return rivals[jnp.argmin(losses * jnp.array([1, 1.1, 1.3], x.dtype))]

    return state._replace(parameters=jax.vmap(one)(problem.runs.values, state.parameters))


def _plain_round(state: _State, problem: _Problem) -> _State:
    """With the same fixed point, and smooth there."""
    return _round(state, problem, jnp.asarray(False), conjugate=False)[0]


def _round(
    state: _State, problem: _Problem, guided: Array, conjugate: bool
) -> tuple[_State, Array, Array]:
    """The next state, the loss before it, and how far the fitted data moved."""
    design, runs, baseline, peaks = (
        problem.design,
        problem.runs,
        problem.baseline,
        problem.peaks(state),
    )
    references, fits = design.references, _fits(peaks, state, problem)
    held = (references == 0) | (guided & ~jnp.isnan(references) & (not design.internal))
    free = jnp.pad(
        ~held, ((0, 0), (0, state.parameters.shape[1] - held.shape[1])), constant_values=True
    )
    steps = jax.vmap(moving.newton_step)(fits, free & problem.freedom.free[None])
    parameters = jax.vmap(Parameters.of)(state.parameters + steps)
    if design.internal:
        parameters = parameters._replace(
            amounts=jnp.where(
                guided, _in_proportion(parameters.amounts, state, design), parameters.amounts
            )
        )

    x = moving.filled_in(runs.values, runs.seen, fits.point.filling)
    changes = einsum(
        "gj,ngk->njk", peaks.members, jax.vmap(moving.changes, (None, 0))(peaks, parameters)
    )
    amounts = matmul(parameters.amounts, peaks.members)

    def as_run(profiles: Array) -> Array:
        moved = jax.vmap(warp.stretched, (None, None, 0))(peaks.curves, profiles, changes)
        return outside(amounts[..., None] * moved, baseline)

    moved = as_run(state.profiles)
    gram = einsum("njt,nkt->jk", moved, moved)
    spectra = _measured(solve(gram, einsum("njt,ntc->jc", moved, x)), runs)
    overlap = matmul(spectra, spectra.T)

    def gathered(traces: Array) -> Array:
        return jax.linear_transpose(as_run, state.profiles)(traces)[0]

    def mixed(moved: Array) -> Array:
        return einsum("jk,nkt->njt", overlap, moved)

    # Where all of a run's peaks move together, this small system is the whole answer.
    nearly = partial(matmul, inverse(matmul(amounts.T, amounts) * overlap))
    downhill = gathered(einsum("jc,ntc->njt", spectra, x) - mixed(moved))
    update = nearly(downhill)
    if conjugate:
        update = conjugate_steps(
            lambda factor: gathered(mixed(as_run(factor))), downhill, nearly, 2
        )
    move = jnp.sum(steps * fits.gradient) + jnp.sum(update * downhill)
    move += jnp.sum((spectra - state.spectra) ** 2 * diagonal(gram)[:, None])

    profiles = baselines.pinned((state.profiles + update) * length(spectra, 1, True), peaks)
    if design.internal:  # few standards tell it from the analytes, so signs help to find the way
        upright = guided & (_negative_share(x) < thresholds.NEGATIVE)
        profiles, spectra = (
            jnp.where(upright, jnp.maximum(factor, 0), factor) for factor in (profiles, spectra)
        )
    if design.internal and x.shape[2] == 1 and len(x) <= len(design.species):
        profiles = _resolved(profiles, peaks)
    profiles, parameters = _centred(
        peaks, profiles, parameters, _injected(parameters.amounts, design)
    )
    # What may not move is set to zero anew, so that the derivative cannot move it either.
    flat = jax.vmap(Parameters.flat)(parameters) * problem.freedom.free[None]
    flat = flat.at[:, : held.shape[1]].multiply(references != 0)
    return (
        _State(
            profiles=profiles,
            spectra=unit(spectra, axis=1),
            parameters=flat,
            filling=fits.point.filling,
        ),
        jnp.sum(fits.loss),
        move,
    )


def _in_proportion(amounts: Array, state: _State, design: Design) -> Array:
    """The references, times the injection that brings them nearest to these amounts."""
    expected = jnp.nan_to_num(design.references)
    weighted = expected * matmul(design.members, jnp.sum(state.profiles**2, axis=1))[None]
    injection = ratio(jnp.sum(weighted * amounts, axis=1), jnp.sum(weighted * expected, axis=1))
    return jnp.where(jnp.isnan(design.references), amounts, expected * injection[:, None])


def _resolved(profiles: Array, peaks: Peaks) -> Array:
    """In single traces with none to spare, only its place tells the internal standard's peak."""
    points, curves = jnp.arange(profiles.shape[1], dtype=profiles.dtype), peaks.curves
    distance = jnp.abs(points[None] - curves.centre[:, None]) / curves.width[:, None]
    near = distance[-1] < jnp.min(distance[:-1], axis=0)
    return profiles * (near[None] == (jnp.arange(len(profiles)) == len(profiles) - 1)[:, None])


def _centred(
    peaks: Peaks, profiles: Array, parameters: Parameters, references: Array
) -> tuple[Array, Parameters]:
    """The same fit, with the profiles at the references' scale and in the standards' midst.

    A compound's place is chosen so that its own changes are least, and then those of the runs.
    """
    amounts, members, expected = parameters.amounts, peaks.members, jnp.nan_to_num(references)
    scale = ratio(jnp.sum(amounts * expected, axis=0), jnp.sum(expected**2, axis=0))
    scale = jnp.where(
        jnp.any(expected != 0, axis=0), scale, lengths(amounts.T) / len(amounts) ** 0.5
    )
    amounts = ratio(amounts, scale[None])

    units = (
        jnp.ones_like(parameters.each[0]).at[:, warp.SHIFT].set(peaks.width / peaks.typical_width)
    )
    whole = parameters.each * units[None] + parameters.run[:, None]
    present = amounts**2 / (amounts**2 + thresholds.PRESENT**2)
    total = jnp.sum(present, axis=1, keepdims=True)
    share = present / (total + 0.01)
    gram = jnp.diag(jnp.sum(present, axis=0)) - matmul(present.T, share)
    apart = whole - einsum("ng,ngk->nk", share, whole)[:, None]
    middle = solve(gram, einsum("ng,ngk->gk", present, apart))
    whole -= middle[None]
    run = einsum("ng,ngk->nk", ratio(present, total), whole)
    each = jnp.where(present[..., None] > 0, whole - run[:, None], 0) / units[None]
    profiles = warp.stretched(peaks.curves, profiles, matmul(members.T, middle / units))
    return profiles * matmul(scale, members)[:, None], Parameters(amounts, run, each)
