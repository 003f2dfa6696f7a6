"""The simplest explanation of what a run holds inside the peaks' spectra.

First come a few fits: peaks at rest, peaks that changed together, peaks that each changed on their
own, and one more interferent. Then the kinds of change are weighed by their evidence, since each
kind that is left free lets an interferent take more of a peak's signal.
"""

import itertools
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra.small import diagonal, inverse
from jaxchem_kernels.batching import either
from jaxchem_kernels.products import epsilon, length, matmul, root
from jaxchem_kernels.signals import moving
from jaxchem_kernels.signals.moving import Fit, Freedom, Parameters, Peaks, Point

from ...core import thresholds
from .templates import Foreign, Run, Templates, least_change, noise_within, shape_limit

# Which of a shift, widening, blur and skew may be large: in the run, and in each compound besides.
_OF_RUN = (1, 0, 0, 0), (1, 1, 0, 0), (1, 0, 1, 0), (1, 1, 1, 1)
_OF_EACH = (0, 0, 0, 0), (0.1, 0, 0, 0), (1, 0, 0, 0), (1, 1, 1, 1)
_CHANGES = tuple(itertools.product(_OF_RUN, _OF_EACH))
_ANY = len(_CHANGES) - 1
_TOGETHER = _CHANGES.index((_OF_RUN[-1], _OF_EACH[1]))
_NONE = -1


class _Start(IntEnum):
    AT_REST = 0
    RUN_SCAN = 1
    OWN_SCAN = 2
    SO_FAR = 3


class _Interferents(IntEnum):
    STRONG = 0
    WEAK_TOO = 1
    ONE_MORE = 2  # than show outside the peaks' spectra


class _Attempt(NamedTuple):
    change: int  # in _CHANGES, or _NONE
    interferents: int
    start: int


# Those that the best fit so far leaves no need for are skipped.
_ATTEMPTS = (
    _Attempt(_NONE, _Interferents.STRONG, _Start.AT_REST),
    _Attempt(_TOGETHER, _Interferents.STRONG, _Start.RUN_SCAN),
    _Attempt(_TOGETHER, _Interferents.WEAK_TOO, _Start.SO_FAR),
    _Attempt(_ANY, _Interferents.STRONG, _Start.SO_FAR),
    _Attempt(_ANY, _Interferents.STRONG, _Start.OWN_SCAN),
    _Attempt(_NONE, _Interferents.ONE_MORE, _Start.AT_REST),
    _Attempt(_TOGETHER, _Interferents.ONE_MORE, _Start.RUN_SCAN),
)


class Explanation(NamedTuple):
    change: Array  # in _CHANGES, or _NONE
    number: Array  # of interferents
    freedom: Freedom
    fit: Fit
    converged: Array
    spread: Array  # (groups,) how far a unit of noise moves each amount
    structure: Array  # the sum of squares inside the peaks' spectra, beyond the noise
    score: Array  # the loss, with what the changes cost
    rivals: Array  # (groups,) how far other kinds of change that fit as well move each amount
    changed: Array  # whether the change explains most of what peaks at rest leave


class _Search(NamedTuple):
    attempt: Array
    best: Explanation
    at_rest: (
        Array  # (2,) the sum of squares that unchanged peaks leave, and with one more interferent
    )


def freedom_for(peaks: Peaks, change: Array | int, variance: Array, unknown: Array) -> Freedom:
    """For one of the kinds of change, against misfit of this `variance`."""
    used, dtype = peaks.used, variance.dtype
    sizes = (
        jnp.array(_CHANGES, dtype)
        * jnp.array([thresholds.RUN_CHANGE, thresholds.OWN_CHANGE], dtype)[None]
    )
    run, each = jnp.maximum(sizes[change], thresholds.LEAST_CHANGE)
    expected = Parameters(
        amounts=jnp.full(len(used), jnp.inf, dtype), run=run, each=jnp.tile(each, (len(used), 1))
    )
    moves = jnp.full(4, change != _NONE)
    free = Parameters(amounts=used, run=moves, each=used[:, None] & moves[None]).flat()
    return Freedom(
        free=free, penalty=variance / expected.flat() ** 2, unknown=unknown.astype(dtype)
    )


def in_standards(peaks: Peaks, variance: Array) -> Freedom:
    """Each compound may shift and widen, and there are no interferents."""
    freedom, kinds = freedom_for(peaks, _ANY, variance, jnp.zeros(0, bool)), jnp.arange(4) < 2
    allowed = Parameters(peaks.used, kinds, jnp.tile(kinds, (len(peaks.used), 1)))
    return freedom._replace(free=freedom.free & allowed.flat())


def explain(templates: Templates, run: Run, others: Foreign, most: int) -> Explanation:
    """With up to `most` interferents, of which `others` are known to be there."""
    peaks, x, normal = templates.peaks(), run.values, templates.normal
    basis, rows, groups = templates.basis, jnp.arange(most), len(peaks.members)
    doubt = normal.deviation**2 + thresholds.ALONG_A_CHANGE * normal.shape**2
    rest = moving.at_rest(jnp.zeros(groups, x.dtype))
    # Where even the standards misfit, a weak interferent is modelled only if that costs little.
    weak = normal.imperfect & (others.sizes < thresholds.MEASURED_MISFIT * length(x))
    strong = jnp.minimum(others.number, jnp.sum(~weak, dtype=jnp.int32))
    counts = jnp.stack([strong, others.number, others.number + 1])

    def foreign_profiles(count: Array) -> Array:
        return others.profiles[:most] * (rows < jnp.minimum(count, others.number))[:, None]

    starts = jnp.stack(
        [
            scanned.flat()
            for scanned in (rest, *moving.scan(peaks, x, foreign_profiles(strong), doubt))
        ]
    )
    attempts = jnp.array(_ATTEMPTS, jnp.int32)
    last, alone = len(attempts), root(diagonal(inverse(templates.gram())))

    def size(found: Explanation) -> Array:
        return templates.size(Parameters.of(found.fit.point.parameters).amounts)

    def start_of(attempt: _Attempt, count: Array, free: Array, best: Explanation) -> Point:
        start = jnp.vstack([starts, best.fit.point.parameters])[attempt.start] * free
        # A further interferent starts from the time at which most is left.
        residual = moving.levelled(best.fit.residual, foreign_profiles(count))
        extra = matmul(residual, residual[jnp.argmax(jnp.sum(residual**2, axis=1))])
        unknown = jnp.where((rows == others.number)[:, None], extra[None], foreign_profiles(count))
        return Point(
            moving.with_amounts(peaks, x, foreign_profiles(count), start),
            unknown,
            best.fit.point.filling,
        )

    def fitted(change: Array, count: Array, freedom: Freedom, start: Point) -> Explanation:
        tolerance = jnp.asarray(max(1e-9 / x.size, epsilon(x)), x.dtype)
        fit, converged = moving.minimise(peaks, x, run.seen, freedom, start, tolerance)
        norm = templates.size(Parameters.of(fit.point.parameters).amounts)
        inside = jnp.sum(matmul(fit.residual, basis.T) ** 2)
        # Interpolation smooths the noise in a profile, which passes for a gain.
        inherited = len(x) * normal.leverage * (normal.deviation * norm) ** 2 / 4
        cost = (change != _NONE) * (thresholds.FIRST_CHANGE * others.variance + inherited)
        prospect = moving.prospect(fit, freedom, freedom.penalty)
        return Explanation(
            change=change,
            number=count,
            freedom=freedom,
            fit=fit,
            converged=converged,
            spread=root(diagonal(prospect.covariance)[:groups]),
            structure=jnp.maximum(inside - noise_within(templates, run, others.variance, norm), 0),
            score=fit.loss + cost + doubt * prospect.information,
            rivals=jnp.zeros(groups, x.dtype),
            changed=jnp.asarray(False),
        )

    def likeliest(best: Explanation) -> tuple[Array, Array]:
        """The kind of change with most evidence near `best`, and how far the others differ."""
        variance = doubt + thresholds.ALONG_A_CHANGE * best.structure

        def weigh(change: Array) -> tuple[Array, Array]:
            penalty = freedom_for(peaks, change, variance, rows).penalty
            found = moving.prospect(best.fit, best.freedom, penalty)
            return found.loss / variance + found.information, found.parameters[:groups]

        costs, amounts = jax.vmap(weigh)(jnp.arange(len(_CHANGES)))
        change, weights = jnp.argmin(costs).astype(jnp.int32), jax.nn.softmax(-costs / 2)
        return change, root(matmul(weights, (amounts - amounts[change][None]) ** 2))

    def advance(search: _Search) -> _Search:
        best, first, final = search.best, search.attempt == 0, search.attempt == last
        attempt = _Attempt(*attempts[jnp.minimum(search.attempt, last - 1)])
        listed = jnp.asarray(attempt.change), best.rivals
        change, rivals = lax.cond(final, lambda: likeliest(best), lambda: listed)
        count = jnp.where(
            final, best.number, jnp.maximum(counts[attempt.interferents], best.number)
        )
        variance = doubt + final * (thresholds.ALONG_A_CHANGE * best.structure)
        freedom = freedom_for(peaks, change, variance, rows < count)
        start = either(
            final,
            best.fit.point,
            start_of(attempt, count, freedom.free, best),
        )
        trial = fitted(change, count, freedom, start)._replace(rivals=rivals)

        # An interferent that mimics an analyte is more likely a change of its shape.
        distinct = jnp.max(trial.spread) * root(best.structure) < thresholds.AMBIGUOUS
        distinct |= root(best.structure) > thresholds.MOST_RESHAPED * size(best)
        clear = distinct & (trial.structure < thresholds.MOST_LEFT**2 * best.structure)
        affordable = jnp.all(trial.spread <= thresholds.WEAK_INFLATION * best.spread)
        clear = jnp.where(attempt.interferents == _Interferents.WEAK_TOO, affordable, clear)
        better = (trial.score < best.score) & ((trial.number == best.number) | clear)
        # A change that leaves the amounts far more open than an interferent would is no simpler.
        plainer = (change == _NONE) & (2 * jnp.max(trial.spread) < jnp.max(best.spread))
        better |= plainer & (trial.structure <= best.structure)
        best = either(first | final | better, trial, best)

        kinds, order = attempts[:, 1], jnp.arange(last)
        wanting = best.structure > shape_limit(templates, size(best)) ** 2
        wanted = jnp.where(
            kinds == _Interferents.WEAK_TOO, strong < others.number, wanting | (order == 1)
        )
        doubtful = jnp.max(best.spread) > thresholds.WEAK_INFLATION * jnp.max(alone)
        wanted |= (attempts[:, 0] == _NONE) & doubtful
        wanted &= (counts[kinds] <= most) & (order > search.attempt)
        following = jnp.where(jnp.any(wanted), jnp.argmax(wanted).astype(jnp.int32), last + final)
        following += (following == last) & (best.change == _NONE)
        unchanged = (change == _NONE) & (jnp.arange(2) == ~first)
        return _Search(
            following, best, jnp.where(unchanged, jnp.sum(trial.fit.residual**2), search.at_rest)
        )

    zero, nothing = jnp.zeros((), jnp.int32), jnp.zeros(2, x.dtype)
    start = Point(rest.flat(), foreign_profiles(strong), None if run.seen is None else x)
    blank = jax.eval_shape(fitted, zero, zero, freedom_for(peaks, 0, doubt, rows), start)
    blank = jax.tree.map(jnp.zeros_like, blank)
    blank = blank._replace(fit=blank.fit._replace(point=start))
    _, best, at_rest = lax.while_loop(
        lambda s: s.attempt <= last, advance, _Search(zero, blank, nothing)
    )
    at_rest = at_rest[(best.number > others.number).astype(jnp.int32)]
    at_rest += best.structure - jnp.sum(best.fit.residual**2)  # beyond what no change could take
    misfit = least_change(templates, length(moving.levelled(x, templates.baseline)), others) ** 2
    changed = (best.change != _NONE) & (best.structure <= thresholds.MOST_LEFT * at_rest)
    # Where the standards misfit, a change must stand out of that, and leave no more than that.
    # Nor may it rest on an interferent that shows nowhere else.
    plain = (best.structure <= misfit) & (best.number <= others.number)
    changed &= (at_rest > misfit) & (~normal.imperfect | plain)
    return best._replace(changed=changed)
