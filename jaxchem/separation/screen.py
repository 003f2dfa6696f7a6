"""Whether a sample that was fitted at rest shows peaks that changed, and along which mode.

No shift changes a spectrum. So what lies outside the compounds' spectra is interferents, and away
from their elution profiles what is left inside is the peaks' own change. It is taken for one if
the peaks' slopes, or a shift of them all, explain nearly all of it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import orthonormal, whitened, whitening
from jaxchem_kernels.algebra.tensor import unfold
from jaxchem_kernels.batching import anywhere
from jaxchem_kernels.multilinear.objective import iterated_terms
from jaxchem_kernels.products import einsum, matmul, outside, ratio, squares
from jaxchem_kernels.signals import moving

from ..core import thresholds
from .basis import Basis, content
from .moving.motion import STILL
from .residual import Noise
from .solver import Solution

# A change must gain this share of the noise's edge. A smaller one stays in the residual, where it
# widens the errors as a faint interferent does.
_EVIDENCE = 0.5
# It may leave this share of what it explains. Slopes also fit much of any broad background.
MOST_LEFT = 0.15
# A shift alone may leave this share more, where noise in the interferents' profiles accounts for
# it. With no such limit, a third of the samples on a strong background are fitted again in vain.
_MOST_LET_THROUGH = 0.3
_BEYOND_SLOPES = 0.1  # of the peaks' squares; a shift that leaves more is too far for slopes
_SHARED = 10  # edges; noise and misfit leave up to this much of a signal that an interferent shares
_OTHER_SHAPES = 0.5  # of what a widening gains; a blur or a skew may leave so much beside it
_TURNS = 2  # of orthogonal iteration; the profiles that it begins with are nearly in order
_OFF_THE_GRID = 0.02  # the share of them that the nearest shift of the scan may miss


class Screen(NamedTuple):
    """What all samples share, for one mode."""

    peaks: moving.Peaks  # with the spectra as coordinates on the frame
    frame: Array  # (terms, channels), orthonormal
    unfitted: (
        Array  # (1 + k, terms, times): the peaks in the origin and each signal, less the signal
    )
    changes: Array  # (3 terms, times): the profiles, and their slopes by a shift and by a widening
    products: Array  # of those with each other
    overlaps: Array  # of their spectra
    members: Array  # (3 groups, 3 terms)


def screen_of(basis: Basis, peaks: moving.Peaks, mode: int) -> Screen:
    frame, profiles = orthonormal(peaks.spectra)[0], peaks.profiles
    spectra, points = (
        matmul(peaks.spectra, frame.T),
        jnp.arange(profiles.shape[1], dtype=frame.dtype),
    )
    slopes = jnp.pad(profiles[:, 2:] - profiles[:, :-2], ((0, 0), (1, 1))) / 2
    offsets = points[None] - matmul(peaks.centre, peaks.members)[:, None]
    changes = jnp.concatenate([profiles, slopes, offsets * slopes])
    amounts = matmul(content(basis, peaks, mode), peaks.members)
    fitted = einsum("kj,jf,jt->kft", amounts, spectra, profiles)
    on_frame = jax.vmap(lambda signal: tucker.on_others(signal, frame, mode))(basis.signals)
    return Screen(
        peaks=peaks._replace(spectra=spectra),
        frame=frame,
        unfitted=fitted - jnp.pad(on_frame, ((1, 0), (0, 0), (0, 0))),
        changes=changes,
        products=matmul(changes, changes.T),
        overlaps=jnp.tile(matmul(spectra, spectra.T), (3, 3)),
        members=jnp.kron(jnp.eye(3, dtype=frame.dtype), peaks.members),
    )


def changed_mode(
    screens: dict[int, Screen], noise: Noise, solution: Solution, x: Array
) -> tuple[Array, Array]:
    """The mode or STILL, and the least that a change must gain to be believed."""
    misfit = (solution.edge - solution.chance) * (
        thresholds.SHAPE_MARGIN / thresholds.MISFIT_MARGIN
    ) ** 2
    variance, least = solution.chance / noise.edge, _EVIDENCE * solution.chance + misfit
    merits = jnp.stack(
        [_merit(screen, mode, solution, x, variance, least) for mode, screen in screens.items()]
    )
    mode = jnp.array(list(screens), jnp.int32)[jnp.argmax(merits)]
    return jnp.where(jnp.max(merits) > 1, mode, STILL), least / 2


@jax.jit
def _selectivity(solution: Solution) -> Array:
    """About the least share of a calibrated signal that the interferents cannot make; zero if
    they are too few for the sample."""
    count = len(solution.plain)
    least = jnp.nan_to_num(1 / squares(whitening(solution.curvature[:count, :count])))
    return least * (solution.uncounted <= solution.edge)


def _foreign(screen: Screen, mode: int, model: tucker.Tucker, edge: Array) -> tuple[Array, Array]:
    """The orthonormal elution profiles of the interferents' part outside the peaks' spectra.

    Their noise lets some of the part inside through: so many variances at each time.
    """
    profiles = model.bases[mode].T
    if not len(profiles):
        return profiles, 0 * edge
    spectra = unfold(tucker.contract(model.core, [basis.T for basis in model.bases], mode), mode)
    beside = outside(spectra, screen.frame)
    others = iterated_terms(beside, beside.T, _TURNS)
    counted = others.rows.T * (others.energies > edge)[:, None]
    inside = matmul(counted, matmul(spectra, screen.frame.T)) ** 2
    return matmul(counted, profiles), jnp.sum(inside / jnp.maximum(others.energies, edge)[:, None])


def _merit(
    screen: Screen, mode: int, solution: Solution, x: Array, variance: Array, least: Array
) -> Array:
    """What the best change may leave over what it leaves; zero if it gains less than `least`."""
    peaks, groups = screen.peaks, len(screen.peaks.members)
    foreign, let_through = _foreign(screen, mode, solution.interferents, solution.edge)
    unfitted = matmul(
        jnp.pad(solution.plain, (1, 0), constant_values=1),
        screen.unfitted.reshape(len(screen.unfitted), -1),
    )
    run = tucker.on_others(x, screen.frame, mode) + unfitted.reshape(len(screen.frame), -1)
    run = outside(run, foreign)

    hidden = matmul(screen.changes, foreign.T)
    gram = (screen.products - matmul(hidden, hidden.T)) * screen.overlaps
    sides = jnp.sum(screen.changes * jnp.tile(matmul(peaks.spectra, run), (3, 1)), axis=1)
    gram = matmul(screen.members, matmul(gram, screen.members.T))
    gains = whitened(gram, matmul(screen.members, sides)[:, None])[:, 0] ** 2
    by_widening = jnp.sum(gains[2 * groups :])
    inside, at_rest, gain = squares(run), jnp.sum(gains[:groups]), jnp.sum(gains[groups:])

    far = inside - at_rest > _BEYOND_SLOPES * at_rest + least
    # Peaks that far off are interferents with the spectra of the analytes, and hide those.
    unshared = (inside - at_rest) * _selectivity(solution)
    far &= unshared < _SHARED * solution.edge
    scanned = lax.cond(
        anywhere(far),
        lambda: moving.scan(peaks, run.T, jnp.vstack([peaks.baseline, foreign]), inside)[2],
        lambda: at_rest,
    )
    gain = jnp.maximum(gain, far * ((1 + _OFF_THE_GRID) * scanned - at_rest))
    of_noise = variance * run.shape[1] * squares(screen.frame)
    let_through = jnp.minimum(variance * run.shape[1] * let_through, _MOST_LET_THROUGH * gain)
    let_through *= by_widening < MOST_LEFT * gain
    left = jnp.maximum(inside - at_rest - gain - of_noise - let_through - least, variance)
    # One interferent within the spectra, which shares no analyte's, is more likely a background.
    # The slopes may then leave only what they miss of a real change: a shift's second order, and
    # part of a widening.
    lone = (solution.ranks[mode] < squares(foreign) + 1.5) & (unshared > solution.edge)
    missed = ratio(gain**2, at_rest) + _OTHER_SHAPES * by_widening + solution.edge
    allowed = jnp.minimum(MOST_LEFT * gain, jnp.where(lone, missed, jnp.inf))
    return jnp.where(gain > least, allowed / left, 0)
