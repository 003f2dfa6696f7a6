"""Each standard as the others have it.

Every method takes signals to be linear in the concentrations. So a standard is a combination of
the others, x_i ≈ Σ_j β_ij x_j, and its concentrations are the same combination of theirs. That
needs no further fit of the method, and noise of deviation s leaves s √(1 + ‖β_i‖²) of either.
"""

from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxchem_kernels.algebra import lowrank
from jaxchem_kernels.algebra.small import orthonormal
from jaxchem_kernels.algebra.spectral import svd
from jaxchem_kernels.products import einsum, epsilon, length, matmul, ratio, root
from jaxchem_kernels.student import widening

from ..core import thresholds

_MOST_TERMS = 30  # that describe a standard in the regression of its concentrations
_CANDIDATES = 16  # among which the worst pair is sought
_STANDARDS_A_PAIR, _MOST_PAIRS = 8, 6  # left out as suspects; more would leave too few to judge by
_RIDGE = 10  # times the noise floor. With less, the others' noise can make a noisy standard's.


class Signals(NamedTuple):
    """What the other standards cannot make of each one's signal."""

    residuals: Array  # (standards, cells), on the scale of one standard's noise
    leverage: Array  # (standards,)
    coordinates: Array  # (standards, directions), which keep all their inner products
    noise_floor: Array  # the largest squared singular value that their noise can make


def signals_left_out(X: Array, analytes: int) -> Signals:
    """Ridge regression of each row on the others, with a ridge λ just above the noise.

    With A = (X Xᵀ + λ I)⁻¹, row i of A is (1, −β_i) up to a factor.
    """
    vectors, values, _ = svd(X)
    (standards, cells), most = X.shape, len(values) - 1
    rank = jnp.maximum(lowrank.signal_rank(values, X.shape, 0), max(most // 2, analytes))
    rank = jnp.minimum(rank, max(most, analytes)).astype(X.dtype)
    tail = jnp.sum(jnp.where(jnp.arange(len(values), dtype=X.dtype) < rank, 0, values**2))
    variance = ratio(tail, jnp.maximum((standards - rank) * (cells - rank), 0))
    rounding = thresholds.ROUNDING * epsilon(X) * values[0]
    noise_floor = jnp.maximum(variance * (standards**0.5 + cells**0.5) ** 2, rounding**2)

    ridge = _RIDGE * noise_floor
    left = ratio(ridge, ridge + values**2)[None]  # of each direction, not fitted
    beside = jnp.maximum(1 - jnp.sum(vectors**2, axis=1), 0) * (standards > cells)
    norm = root(jnp.sum((vectors * left) ** 2, axis=1) + beside)
    own = jnp.sum(vectors**2 * left, axis=1) + beside
    return Signals(
        residuals=matmul(ratio(vectors * left, norm[:, None]), matmul(vectors.T, X)),
        leverage=jnp.clip(1 - ratio(own, norm) ** 2, 0, 1),
        coordinates=vectors * values[None],
        noise_floor=noise_floor,
    )


class Lines(NamedTuple):
    """The regression of each analyte on the standards that are kept. All in shares of the range."""

    errors: Array  # (analytes, standards): each reference less what the others give
    limits: Array  # the most that chance makes of those
    pull: Array  # how far a unit of that error would move the results of the others
    spare: Array  # the share of its own error that a standard's residual shows
    terms: Array  # (analytes, terms, standards), orthonormal over those kept
    residuals: Array  # (analytes, standards), weighted
    scatter: Array  # (analytes,) the limit for a standard in the midst of the others

    @property
    def excess(self) -> Array:
        """(standards,): the largest error as a multiple of its limit."""
        return jnp.max(ratio(jnp.abs(self.errors), self.limits), axis=0)


class Trimmed(NamedTuple):
    lines: Lines
    kept: Array  # (standards,)
    unchecked: Array  # (standards,): only the ones left out could have contradicted it


def references_left_out(
    signals: Signals, shares: Array, sound: Array, least: Array, intercept: bool
) -> Trimmed:
    """Regress `shares` (analytes, standards) on the signals, without those that contradict it.

    Only `sound` standards take part, and an error below `least` contradicts nothing. The signals
    are described by one term an analyte, or by all that stand out of the noise if that is closer.
    """
    vectors, values, right = svd(jnp.where(sound[:, None], signals.coordinates, 0))
    count = min(len(values), max(_MOST_TERMS, len(shares)))
    scores = matmul(right[:count], signals.coordinates.T)
    free = 1 / epsilon(values) ** 0.5  # a term this large is not shrunk
    few = ratio(free * scores, values[:count, None]) * (jnp.arange(count) < len(shares))[:, None]
    level = jnp.full((1, len(vectors)), free * intercept, values.dtype)
    options = jnp.stack(
        [jnp.vstack([level, t]) for t in (few, ratio(scores, root(signals.noise_floor)))]
    )
    both = jax.vmap(lambda terms: _trimmed(terms, shares, sound, least))(options)
    closer = jnp.argmin(jnp.sum(jnp.log(jnp.clip(both.lines.scatter, 1e-3, 1e3)), axis=1))
    return jax.tree.map(lambda values: values[closer], both)


class _Search(NamedTuple):
    step: Array
    kept: Array
    lines: Lines
    first_spare: Array
    going: Array


def _trimmed(terms: Array, shares: Array, sound: Array, least: Array) -> Trimmed:
    """Leave out the worst pairs, which could hide each other. Then take back all that agree."""
    standards = len(sound)
    pairs = min(max(standards // _STANDARDS_A_PAIR, 1), _MOST_PAIRS)

    def fitted(kept: Array) -> Lines:
        return jax.vmap(lambda y, floor: _line(terms, y, kept, floor, shares.size))(shares, least)

    def advance(search: _Search) -> _Search:
        lines, trimming = fitted(search.kept), search.step < pairs
        excess = jnp.where(sound & ~search.kept, lines.excess, jnp.inf)
        back = (jnp.arange(standards) == jnp.argmin(excess)) & (excess <= 1)
        return _Search(
            step=search.step + 1,
            kept=jnp.where(
                trimming, search.kept & ~_worst_pair(lines, search.kept), search.kept | back
            ),
            lines=lines,
            first_spare=jnp.where(search.step == 0, lines.spare, search.first_spare),
            going=trimming | jnp.any(back),
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(fitted, sound))
    start = _Search(jnp.zeros((), jnp.int32), sound, blank, blank.spare, jnp.asarray(True))
    end = lax.while_loop(lambda search: search.going, advance, start)
    lost = end.lines.spare < thresholds.UNCHECKED * end.first_spare
    unchecked = end.kept & jnp.any(lost & (end.first_spare > thresholds.UNCHECKED**2), axis=0)
    return Trimmed(lines=end.lines, kept=end.kept, unchecked=unchecked)


def _line(terms: Array, shares: Array, kept: Array, least: Array, tests: int) -> Lines:
    """Of one analyte: ridge regression with a unit ridge, by weighted least squares."""
    referenced = ~jnp.isnan(shares)
    # Between errors of one size and errors in proportion, since a laboratory has both.
    size = jnp.hypot(0.5, jnp.nan_to_num(shares))
    y, use, terms = jnp.nan_to_num(shares) / size, kept & referenced, terms / size[None]
    ridge = jnp.eye(len(terms), dtype=terms.dtype)
    terms = matmul(orthonormal(jnp.hstack([terms * use[None], ridge]))[1], terms)
    used, squares = terms * use[None], jnp.sum(terms**2, axis=0)
    residuals, own = y - matmul(matmul(used, y), terms), 1 - squares * use
    others = jnp.sum(terms * matmul(matmul(used, used.T), terms), axis=0)
    variance = own**2 + jnp.maximum(others - (1 - own) ** 2, 0)
    freedom = jnp.sum(variance * use)
    scatter = root(ratio(jnp.sum(residuals**2 * use), freedom))
    scatter = jnp.where(freedom > 0.9, _critical(freedom, tests) * scatter, jnp.inf)
    # Standards without the analyte show nothing of how well it is weighed out.
    holds = jnp.nan_to_num(shares) != 0
    weighed = root(ratio(jnp.sum(residuals**2 * (use & holds)), jnp.sum(variance * (use & holds))))
    scatter = jnp.maximum(scatter, thresholds.CRITICAL_Z * weighed)
    # Nor can a few contradict more, or as many by a little: the line may only be bent.
    majority = jnp.sum(use & holds) - jnp.sum(~kept & holds)
    least = jnp.where(majority > 0, least, jnp.where(majority == 0, 4 * least, jnp.inf))
    own = jnp.where(own > epsilon(y) ** 0.5, own, 0)
    limits = jnp.maximum(size * ratio(scatter * root(variance), own), least)
    return Lines(
        errors=size * ratio(residuals, own),
        limits=jnp.where(referenced & (own > 0), limits, jnp.inf),
        pull=jnp.max(length(used, axis=0)) * root(squares) / (1 + squares),
        spare=own,
        terms=used,
        residuals=residuals * use,
        scatter=scatter,
    )


def _critical(freedom: Array, tests: int) -> Array:
    """Student's t that chance passes in any of so many tests."""
    z = NormalDist().inv_cdf(1 - thresholds.FALSE_OUTLIER / (2 * tests))
    return jnp.maximum(z * widening(freedom, z), thresholds.CRITICAL_Z)


def _worst_pair(lines: Lines, kept: Array) -> Array:
    """The two whose absence lowers the product of the analytes' sums of squares most.

    Without the standards D a sum falls by e_Dᵀ (I − H_DD)⁻¹ e_D, with H the hat matrix.
    """
    errors = ratio(lines.residuals, length(lines.residuals, axis=1, keepdims=True))
    spare = lines.spare + thresholds.UNCHECKED**2
    alone = jnp.where(kept, jnp.max(errors**2 / spare, axis=0), -1)
    among = lax.top_k(alone, min(_CANDIDATES, len(kept)))[1]
    errors, spare, terms = errors[:, among], spare[:, among], lines.terms[..., among]
    shared, scaled = einsum("ati,atj->aij", terms, terms), errors[:, None] ** 2 * spare[..., None]
    fall = scaled + scaled.mT + 2 * shared * errors[:, None] * errors[..., None]
    fall = ratio(fall, spare[:, None] * spare[..., None] - shared**2)
    left = jnp.sum(jnp.log(jnp.clip(1 - fall, epsilon(fall), 1)), axis=0)
    possible = kept[among][:, None] & kept[among][None] & (among[:, None] < among[None])
    best = jnp.argmin(jnp.where(possible, left, jnp.inf))
    pair = among[jnp.stack([best // len(among), best % len(among)])]
    return jnp.any(jnp.arange(len(kept))[:, None] == pair[None], axis=1)
