"""Whether a sample's fit can be trusted, judged by its residual. All methods use this.

A sample is UNEXPLAINED if its residual is far larger than the standards'. It is AMBIGUOUS if
structure in the residual, or noise, could move a result by much of the calibrated range.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.implicit import constant, differentiated_as
from jaxchem_kernels.multilinear.objective import leading_terms
from jaxchem_kernels.products import matmul, ratio, root

from ..core import thresholds
from ..core.status import Evidence, Status, apart_from, first_of
from .residual import SPARE_TERMS, Noise, leading_energy, level_of


def error_bound_of(
    noise_gain: Array, usual: Array, deviation: Array, bias: Array | float, hidden: Array | float
) -> Array:
    """How far each result could be off, as a share of its range.

    `noise_gain` is ‖∂ŷ/∂x‖ in this sample, and `usual` is the same in a complete standard.
    Structure of norm `bias` in the residual moves a result by at most noise_gain · bias. Where
    interferents or gaps have cost most of the selectivity, the noise counts too, and so does
    structure of norm `hidden` that the fit may have absorbed.
    """
    magnified = noise_gain > thresholds.LOST_SELECTIVITY * usual
    error_bound = noise_gain * jnp.where(
        magnified, thresholds.CRITICAL_Z * deviation + hidden, bias
    )
    return jnp.where(jnp.isnan(error_bound), jnp.inf, error_bound)


def is_ambiguous(error_bound: Array) -> Array:
    return jnp.any(error_bound > thresholds.AMBIGUOUS, axis=-1)


def misfit_error(noise_gain: Array, bias: Array) -> Array:
    """The standard error from structure of norm `bias`: half the most that it can move a result."""
    return jnp.where(bias > 0, noise_gain * bias / 2, 0)


class ResidualSquares(NamedTuple):
    """What a fit with interferents leaves. Squares are sums over the measured cells."""

    interferents: Array  # how many
    squares: Array
    plain_squares: Array  # with no interferent
    energies: Array  # (most + 1,) the sum of squares of each interferent's term
    uncounted: Array  # the sum of squares of the largest term that is left in the residual
    cutoff: Array  # the sum of squares from which a term was counted as an interferent
    noise_floor: Array  # the part of the cutoff that is due to noise
    freedoms: Array  # (most + 1,) the degrees of freedom with 0, 1, ... of them
    converged: Array
    level: Array | float = 0.0  # the deviation of the sample's own noise, if `noise` lacks it

    def following(self, residual: Array) -> "ResidualSquares":
        """The same values, with derivatives that follow those of the `residual` in each cell."""
        found = self.squares, self.uncounted
        total, uncounted = differentiated_as(_sizes, found, residual)
        level = self.level * root(ratio(total, constant(total)))
        return self._replace(squares=total, uncounted=uncounted, level=level)


def _sizes(residual: Array) -> tuple[Array, Array]:
    return jnp.sum(residual**2), leading_energy(residual)


class Assessment(NamedTuple):
    deviation: Array
    trials: Array  # (most + 1,) the deviation with 0, 1, ... interferents; NaN beyond the count
    term: Array  # the norm of the largest term in the residual, beyond the noise floor
    open: Array  # the norm of the structure that `std` must allow for
    status: Array
    evidence: Evidence

    def with_rivals(self, spread: Array) -> "Assessment":
        """With rival explanations that spread the results by these shares of the range."""
        bound = self.evidence.error_bound + 2 * spread
        faults = apart_from(self.status, Status.MAX_ITER), (is_ambiguous(bound), Status.AMBIGUOUS)
        return self._replace(
            status=first_of(*faults, self.status),
            evidence=self.evidence._replace(error_bound=bound),
        )


def fit_outside(
    noise: Noise, outside: Array, freedoms: Array, size: Array, auto: bool
) -> ResidualSquares:
    """Count and fit the interferents in the part of a matrix that is `outside` the calibrated
    signals, whose norm is `size`.

    If `auto`, they are the terms beyond the cutoff. Otherwise there are len(freedoms) − 1.
    """
    terms, total = leading_terms(outside, len(freedoms) - 1 + SPARE_TERMS), jnp.sum(outside**2)
    rows, energies = terms.rows[:, : len(freedoms)], terms.energies[: len(freedoms)]
    taken = SPARE_TERMS * (sum(outside.shape) - 2 * len(freedoms))
    noise = noise.at_least(level := level_of(total - jnp.sum(terms.energies), freedoms[-1] - taken))
    number = jnp.arange(len(freedoms), dtype=jnp.int32)
    squares = jnp.maximum(total - jnp.cumsum(energies) + energies, 0)
    deviations = root(ratio(squares, jnp.maximum(freedoms, 0)))
    # A term is judged by the noise that is left without it.
    without = jnp.maximum(jnp.append(deviations[1:], deviations[-1]), noise.typical)
    cutoffs = jax.vmap(noise.cutoff_for, (0, None))(without, size)
    counted = ((energies > cutoffs.total)[:-1] & (freedoms[1:] > 0)) | (not auto)
    count = jnp.sum(jnp.cumprod(counted, dtype=jnp.int32), dtype=jnp.int32)
    return ResidualSquares(
        interferents=count,
        squares=jnp.sum(
            (outside - matmul(rows * (number < count)[None], matmul(rows.T, outside))) ** 2
        ),
        plain_squares=total,
        energies=energies,
        uncounted=energies[count],
        cutoff=cutoffs.total[count],
        noise_floor=cutoffs.noise_floor[count],
        freedoms=freedoms,
        converged=jnp.asarray(True),
        level=level,
    )


def assessed(
    noise: Noise, left: ResidualSquares, size: Array, noise_gain: Array, usual: Array, auto: bool
) -> Assessment:
    """The residual deviation, the error bound and the status of a sample whose norm is `size`.

    `noise_gain` and `usual` are as for `error_bound_of`.
    """
    noise = noise.at_least(left.level)
    # Between none and all of the interferents, the analytes stay as they were found.
    number = jnp.arange(len(left.energies), dtype=jnp.int32)
    not_taken = (number[None] >= number[:, None]) & (number < left.interferents)[None]
    squares = left.squares + jnp.sum(left.energies[None] * not_taken, axis=1)
    fewer = jnp.where(number == 0, left.plain_squares, jnp.minimum(squares, left.plain_squares))
    trials = root(
        ratio(
            jnp.where(is_final := number == left.interferents, squares, fewer),
            jnp.maximum(left.freedoms, 0),
        )
    )
    deviation = jnp.sum(trials * is_final)

    # The search that set the cutoff has no derivative, so the cutoff follows the noise from here.
    usual_floor = noise.cutoff_for(jnp.maximum(deviation, noise.typical), size).noise_floor
    noise_floor = constant(left.noise_floor) * ratio(usual_floor, constant(usual_floor))
    term = root(jnp.maximum(left.uncounted - noise_floor, 0))
    unseen = jnp.where(left.interferents > 0, term, term / 2)
    # Structure may hide in the interferents' model, so the standards' misfit counts too. Where the
    # count is at its limit and the terms tail off toward the cutoff, the next is hardly noise.
    at_limit = auto & (len(number) > 1) & (left.interferents == len(number) - 1)
    before, last, _ = jnp.pad(left.energies, (2, 0), constant_values=jnp.inf)[-3:]
    in_a_tail = at_limit & (last**2 < thresholds.TAIL * before * left.cutoff)
    hidden = jnp.maximum(unseen, jnp.maximum(noise.misfit / 3, in_a_tail * root(left.uncounted)))
    # Misfit that the standards have too only widens `std`, unless selectivity is lost.
    error_bound = error_bound_of(noise_gain, usual, deviation, noise.bias(unseen, size), hidden)
    excess = ratio(deviation, noise.residual_limit(size))
    excess = jnp.maximum(excess, at_limit * root(ratio(left.uncounted, left.cutoff)))
    return Assessment(
        deviation=deviation,
        trials=jnp.where(number <= left.interferents, trials, jnp.nan),
        term=term,
        open=noise.bias(unseen, size),
        status=first_of(
            (jnp.sum(left.freedoms * is_final) < 0, Status.UNDETERMINED),
            (excess > 1, Status.UNEXPLAINED),
            (is_ambiguous(error_bound), Status.AMBIGUOUS),
            (~left.converged, Status.MAX_ITER),
        ),
        evidence=constant(Evidence(excess, error_bound, dip=jnp.zeros_like(excess))),
    )
