"""The search with moving peaks.

A scan over shifts gives the start. The first stage refines it, blind to the interferents' elution
profiles. The second fits a mere shift of the run beside the interferents. The third frees the other
changes, and chooses among their kinds. The last is RBL with the kind that was chosen.

Until the last stage there are only as many interferents as show outside the peaks' spectra, since a
smooth count would reward a peak for moving onto one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import (
    cholesky_qr,
    diagonal,
)
from jaxchem_kernels.batching import either
from jaxchem_kernels.multilinear.jacobians import Jacobian, Products
from jaxchem_kernels.multilinear.objective import cost, iterated_terms, no_guess
from jaxchem_kernels.products import length, matmul, outside, squares
from jaxchem_kernels.solvers.gauss_newton import Minimum, Quadratic
from jaxtyping import PyTree

from ...core import thresholds
from ..basis import Basis
from ..moving import changes, elution
from ..moving.movement import Movement
from ..residual import Cutoff
from ..rivals.second_peak import second_peaks
from .objective import Core, signal_in_motion
from .stages import (
    FIRST_STEPS,
    MOST_STEPS,
    SEARCHED,
    SETTLED,
    cutoff_of,
    descended,
    deviation_of,
    in_stages,
)

_FIRST_TURNS = 6  # of orthogonal iteration, by which weak interferents' profiles have formed
_MOST_LEAKED = 10  # variances that the noise in the interferents' profiles is taken to let through
_NEARLY_FITS = 2  # times the squares that noise and the interferents are expected to leave
_HELD = 2.0**24  # times the usual penalty holds the peaks at rest


class _Stage(NamedTuple):
    blind: Array  # whether the interferents' elution profiles are left out
    chooses: Array  # whether it chooses the kind of change for the next stage
    most: Array  # interferents
    least: Array  # steps
    enough: Array


class _Moving(NamedTuple):
    """What a stage begins with."""

    start: Array
    penalty: Array
    cutoff: Cutoff
    rivals: Array
    guess: PyTree
    variance: Array  # of the noise and misfit, by which changes are judged


def search_in_motion(
    basis: Basis, ranks: tuple[int, ...], core: Core, movement: Movement, filling_error: Array
) -> tuple[Minimum, _Moving]:
    """The minimum, and the penalty, the cutoff and the rivals that go with it."""
    noise, peaks, count = basis.noise, movement.peaks, len(core.plain)
    groups = len(peaks.members)
    first = cutoff_of(basis, core, noise.typical, core.plain)
    cutoff = jnp.maximum(first.total, filling_error)

    # No shift changes a spectrum, so what lies outside the peaks' is interferents.
    def signal(amounts: Array) -> Array:
        profiles = outside(peaks.profiles, peaks.baseline)
        return matmul(profiles.T * matmul(amounts, peaks.members)[None], peaks.spectra)

    amounts = movement.amounts(core.plain)
    frame = cholesky_qr(cholesky_qr(peaks.spectra))
    run = core.values.reshape(len(core.values), -1) + signal(amounts)
    beside, none = outside(run, frame), jnp.zeros((run.shape[1], ranks[0]), run.dtype)
    others = iterated_terms(beside, none, _FIRST_TURNS)
    room = jnp.arange(ranks[0], dtype=jnp.int32) < core.layout.ranks[0]
    counted = room & (others.energies > cutoff)
    foreign = jnp.vstack([peaks.baseline, others.rows.T * counted[:, None]])
    on_frame = outside(matmul(frame, run.T), foreign)

    within = peaks._replace(spectra=matmul(peaks.spectra, frame.T))
    shift, scanned, explained = elution.scan(within, on_frame.T, foreign, squares(on_frame))
    # Where there is no peak to follow, one would go wherever the noise or an interferent suits it.
    unexplained = (squares(on_frame) - explained) / (peaks.points * squares(frame))
    critical = thresholds.CRITICAL_Z**2 * jnp.minimum(unexplained, _MOST_LEAKED * noise.typical**2)
    # A peak that lies on an interferent also fits the noise in that interferent's profile.
    inside = length(matmul(frame, matmul(run.T, others.rows)), axis=0)
    let_through = matmul(counted * inside, 1 / jnp.maximum(others.energies, cutoff))
    critical += 2 * peaks.points * noise.typical**2 * let_through * length(signal(scanned))
    seen = explained > critical

    def coefficients_of(amounts: Array) -> Array:
        assert core.times is not None
        added = matmul(core.times, signal(amounts))
        return core.signals.times(added.reshape(core.signals.cells.shape[1:]))

    start = core.plain + coefficients_of(seen * scanned - amounts)
    start = jnp.pad(jnp.append(start, seen * shift), (0, 4 * groups + 3))

    # What the interferents leave outside the spectra, and noise inside them.
    expected = squares(outside(beside.T, foreign)) + noise.most_in(peaks.points * jnp.sum(frame**2))

    def variance_with(structure: Array) -> Array:
        structure = jnp.maximum(noise.misfit**2, structure)
        variance = changes.effective_variance(noise.typical**2, structure)
        return jnp.where(seen, variance, _HELD * variance)

    at_first = variance_with(filling_error)
    usual = changes.usual_precisions(count, groups, movement.own_shift)
    at_start, shifted, in_search = changes.before_the_choice(count, groups, at_first)
    shifted = jnp.minimum(shifted, at_first * usual)

    def turn(state: _Moving, stage: _Stage) -> tuple[_Moving, tuple[Minimum, _Moving]]:
        counted_from = jnp.maximum(state.cutoff.total, filling_error)

        def price(residual: Array, jacobian: Jacobian, guess: PyTree) -> Quadratic:
            assert isinstance(jacobian, Products)
            unseen = foreign[len(peaks.baseline) :] * stage.blind
            residual = elution.levelled(residual.reshape(run.shape), unseen).reshape(residual.shape)
            jacobian = jacobian._replace(profiles=outside(jacobian.profiles, unseen))
            most = jnp.append(stage.most, core.layout.ranks[1:])
            return cost(residual, jacobian, ranks, counted_from, None, most, guess)

        enough, steps = stage.enough * counted_from / noise.largest_term, (stage.least, MOST_STEPS)
        best = descended(core, price, state.penalty, state.start, state.guess, enough, steps)
        state = state._replace(guess=best.at.guess)

        def choice() -> _Moving:
            left, at = best.at.details.interferents, Quadratic(*best.at[:3])
            variance = variance_with(left.left - expected)
            penalty, start, rivals = changes.chosen(
                at, best.x, state.penalty, variance, movement.reshaped, usual, groups
            )
            deviation = deviation_of(basis, core, best, left.ranks)
            cutoff = cutoff_of(basis, core, deviation, start[:count])
            return _Moving(start, penalty, cutoff, rivals, state.guess, variance)

        # If a mere shift does not nearly fit, the search goes on from the blind start.
        fits = stage.blind | (best.at.details.interferents.left < _NEARLY_FITS * expected)
        start, penalty = either(fits, best.x, state.start), either(stage.blind, shifted, in_search)
        onward = lax.cond(
            stage.chooses, choice, lambda: state._replace(start=start, penalty=penalty)
        )
        return onward, (best, state)

    shown = jnp.sum(counted, dtype=jnp.int32)
    stages = _Stage(
        blind=jnp.array([True, False, False, False]),
        chooses=jnp.array([False, False, True, False]),
        most=jnp.array([0, shown, shown, core.layout.ranks[0]], jnp.int32),
        least=jnp.array([1, FIRST_STEPS, FIRST_STEPS, 1], jnp.int32),
        enough=jnp.array([SEARCHED, SEARCHED, SEARCHED, SETTLED], filling_error.dtype),
    )
    undecided = jnp.zeros((changes.KINDS, count), filling_error.dtype)
    begun = _Moving(start, at_start, first, undecided, no_guess(core.values, ranks), 0 * cutoff)
    best, end = in_stages(turn, begun, stages)[1]

    residual = (core.values - signal_in_motion(core, movement, best.x)[0]).reshape(run.shape)
    free = movement.motion((diagonal(best.at.curvature) > 2 * end.penalty).astype(cutoff.dtype))
    foreign = best.at.details.interferents.model.bases[0].T
    spreads = second_peaks(movement, best.x, free, residual, foreign, end.variance)
    of_second_peaks = jax.vmap(coefficients_of)(jnp.diag(spreads))
    return best, end._replace(rivals=jnp.vstack([end.rivals, of_second_peaks]))
