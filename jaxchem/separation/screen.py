"""A score test for moving peaks, on a sample that was fitted with them at rest.

No shift changes a spectrum. So the part of a run outside the compounds' spectra is due to
interferents, and shows their elution profiles. The part inside those spectra, but away from those
profiles, is due to a change of the peaks. The sample is fitted again if the peaks' slopes, or a
shift of them all, explain nearly all of that part.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import whitened, whitening
from jaxchem_kernels.batching import anywhere, best_of, padded_stack
from jaxchem_kernels.multilinear.objective import iterated_terms
from jaxchem_kernels.products import einsum, identity, matmul, outside, squares

from ..core import thresholds
from .basis import Basis
from .moving import elution
from .moving.motion import STILL
from .moving.movement import Movement, Movements, unpadded
from .residual import Noise
from .search.solver import Solution

# A change must explain this share of the noise floor. A smaller one stays in the residual, where it
# widens the errors as a faint interferent does.
_EVIDENCE = 0.5
# What a change leaves unexplained may be at most this share of what it explains. With more, the
# slopes would pass for any broad background.
MOST_UNEXPLAINED = 0.15
# Noise in the interferents' profiles leaks into the test. For a mere shift it is excused up to this
# share of the gain. With no limit, a third of the samples on a strong background are refitted in
# vain.
_MOST_LET_THROUGH = 0.3
_HARMLESS = 4  # So many times the least gain is excused besides, since slopes fit little of that.
# A residual above this share of the peaks' squares means a shift too far for their slopes.
_BEYOND_SLOPES = 0.1
# In cutoffs: the most that noise and misfit leave of a signal that an interferent hides.
_SHARED = 10
# A slight change may leave this share of its gain. Backgrounds leave a twentieth or more.
_LEFT_BY_SLIGHT = 0.02
_PRECISE = 0.01  # A fit whose error is above this share of the largest standard may have run off.
_TURNS = 2  # of orthogonal iteration; the profiles that it begins with are nearly in order
# The share of the peaks' squares that the nearest shift on the scan's grid may miss.
_OFF_THE_GRID = 0.02


class Screen(NamedTuple):
    """What all samples share, for a mode."""

    peaks: elution.Peaks  # with the spectra as coordinates on the frame
    frame: Array  # (terms, channels), orthonormal
    unfitted: Array  # (1 + k, terms, times): the peaks in the origin and each signal, less that
    changes: Array  # (3 terms, times): the profiles, and their slopes by a shift and by a widening
    products: Array  # of those with each other
    overlaps: Array  # of their spectra
    members: Array  # (3 groups, 3 terms)


class View(NamedTuple):
    """A sample and its interferents, with one mode taken for time."""

    run: Array  # (terms, times), on the frame of the peaks' spectra
    profiles: Array  # (interferents, times), orthonormal
    inside: Array  # (interferents, terms): their spectra on that frame
    beside: Array  # the products of what those have outside it


def screens_of(basis: Basis, movements: Movements) -> Screen:
    """Stacked as the `movements` are."""
    on_frames = []
    for mode, frame in zip(movements.modes, movements.each.frame, strict=True):
        product = partial(
            tucker.on_others, rows=unpadded(frame, mode, basis.origin.shape), mode=mode
        )
        on_frames.append(jax.vmap(product)(basis.signals))
    return jax.vmap(_screen)(movements.each, padded_stack(on_frames))


def _screen(movement: Movement, on_frame: Array) -> Screen:
    peaks, profiles, frame = movement.peaks, movement.peaks.profiles, movement.frame
    spectra, points = (
        matmul(peaks.spectra, frame.T),
        jnp.arange(profiles.shape[1], dtype=frame.dtype),
    )
    slopes = jnp.pad(profiles[:, 2:] - profiles[:, :-2], ((0, 0), (1, 1))) / 2
    slopes *= (points < peaks.points - 1)[None]
    offsets = points[None] - matmul(peaks.centre, peaks.members)[:, None]
    changes = jnp.concatenate([profiles, slopes, offsets * slopes])
    amounts = matmul(movement.content, peaks.members)
    fitted = einsum("kj,jf,jt->kft", amounts, spectra, profiles)
    return Screen(
        peaks=peaks._replace(spectra=spectra),
        frame=frame,
        unfitted=fitted - jnp.pad(on_frame, ((1, 0), (0, 0), (0, 0))),
        changes=changes,
        products=matmul(changes, changes.T),
        overlaps=jnp.tile(matmul(spectra, spectra.T), (3, 3)),
        members=jnp.kron(identity(3, frame.dtype), peaks.members),
    )


def changed_mode(
    screens: Screen, modes: Sequence[int], noise: Noise, solution: Solution, x: Array
) -> tuple[Array, Array]:
    """The mode along which the peaks changed, or STILL; and the least that a refit must gain."""
    misfit = (solution.cutoff - solution.noise_floor) * (
        thresholds.SHAPE_MARGIN / thresholds.MISFIT_MARGIN
    ) ** 2
    variance, least = (
        solution.noise_floor / noise.largest_term,
        _EVIDENCE * solution.noise_floor + misfit,
    )
    views = padded_stack(
        [_view(*each, solution, x) for each in zip(modes, screens.frame, strict=True)]
    )
    gain_of = partial(_gain, solution=solution, variance=variance, least=least)
    gains = jnp.pad(lax.map(lambda each: gain_of(*each), (screens, views)), (1, 0))
    return best_of(jnp.array([STILL, *modes], jnp.int32), gains), least / 2


@jax.jit
def _selectivity(solution: Solution) -> Array:
    """About the least share of a calibrated signal that the interferents cannot make; zero if
    they are too few for the sample."""
    count = len(solution.plain)
    least = 1 / squares(whitening(solution.curvature[:count, :count]))
    return jnp.where((least > 0) & (solution.uncounted <= solution.cutoff), least, 0)


def _view(mode: int, frame: Array, solution: Solution, x: Array) -> View:
    frame, model = unpadded(frame, mode, x.shape), solution.interferents
    spectra = tucker.contract(model.core, [basis.T for basis in model.bases], mode)
    spectra = jnp.moveaxis(spectra, mode, 0).reshape(spectra.shape[mode], frame.shape[1])
    inside = matmul(spectra, frame.T)
    beside = spectra - matmul(inside, frame)
    run, products = tucker.on_others(x, frame, mode), matmul(beside, beside.T)
    return View(run, model.bases[mode].T, inside, products)


def _foreign(view: View, cutoff: Array) -> tuple[Array, Array]:
    """The orthonormal elution profiles of the interferents' part outside the peaks' spectra.

    Their noise lets some of the part inside through: so many variances at each time.
    """
    if not len(view.profiles):
        return view.profiles, 0 * cutoff
    factor = matmul(view.beside, whitening(view.beside).T)  # has that part's singular values
    others = iterated_terms(factor, factor.T, _TURNS)
    counted = others.rows.T * (others.energies > cutoff)[:, None]
    inside = matmul(counted, view.inside) ** 2 / jnp.maximum(others.energies, cutoff)[:, None]
    return matmul(counted, view.profiles), jnp.sum(inside)


def _gain(screen: Screen, view: View, solution: Solution, variance: Array, least: Array) -> Array:
    """The sum of squares that a change of the peaks explains.

    It is zero if it is below `least`, or if the change leaves too much unexplained.
    """
    peaks, groups = screen.peaks, len(screen.peaks.members)
    foreign, let_through = _foreign(view, solution.cutoff)
    unfitted = screen.unfitted.reshape(len(screen.unfitted), -1)
    selectivity, found = _selectivity(solution), solution.parameters[: len(solution.plain)]
    coefficients = jnp.where(variance < _PRECISE**2 * selectivity, found, solution.plain)
    unfitted = matmul(jnp.pad(coefficients, (1, 0), constant_values=1), unfitted)
    run = outside(view.run + unfitted.reshape(view.run.shape), foreign)

    hidden = matmul(foreign, screen.changes.T)
    gram = (screen.products - matmul(hidden.T, hidden)) * screen.overlaps
    sides = jnp.sum(matmul(run, screen.changes.T).T * jnp.tile(peaks.spectra, (3, 1)), axis=1)
    gram = matmul(screen.members, matmul(gram, screen.members.T))
    gains = whitened(gram, matmul(screen.members, sides)[:, None])[:, 0] ** 2
    by_widening = jnp.sum(gains[2 * groups :])
    inside, at_rest, gain = squares(run), jnp.sum(gains[:groups]), jnp.sum(gains[groups:])

    far = inside - at_rest > _BEYOND_SLOPES * at_rest + least
    # Peaks that far off are interferents with the spectra of the analytes, and hide those.
    unshared = (inside - at_rest) * selectivity
    far &= unshared < _SHARED * solution.cutoff
    scanned = lax.cond(
        anywhere(far),
        lambda: elution.scan(peaks, run.T, jnp.vstack([peaks.baseline, foreign]), inside)[2],
        lambda: at_rest,
    )
    gain = jnp.maximum(gain, far * ((1 + _OFF_THE_GRID) * scanned - at_rest))
    of_noise = variance * peaks.points * squares(screen.frame)
    most = _MOST_LET_THROUGH * gain + _HARMLESS * least
    let_through = jnp.minimum(variance * peaks.points * let_through, most)
    let_through *= by_widening < MOST_UNEXPLAINED * gain
    left = jnp.maximum(inside - at_rest - gain - of_noise - let_through - least, variance)
    # The terms of a changed peak hide its analyte, unless the change is slight. Terms that hide
    # none are therefore a background, unless the slopes explain them all but exactly.
    slight = jnp.where(
        unshared > solution.cutoff, _LEFT_BY_SLIGHT * gain + solution.cutoff, jnp.inf
    )
    return jnp.where(
        (gain > least) & (left < jnp.minimum(MOST_UNEXPLAINED * gain, slight)), gain, 0
    )
