"""What a sample's residual may look like when nothing is wrong."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.batching import either
from jaxchem_kernels.implicit import constant
from jaxchem_kernels.multilinear.objective import leading_terms
from jaxchem_kernels.products import epsilon, lengths, median, ratio, root

from ..core import thresholds


class Cutoff(NamedTuple):
    """The sum of squares from which a term of a residual is counted as an interferent."""

    noise_floor: Array  # the most that a term can take from the noise
    total: Array  # the same, plus an allowance for the misfit of the calibrated signals


class Noise(NamedTuple):
    typical: Array  # the residual deviation of the median standard
    worst: Array  # and of the worst
    misfit: Array  # the norm of the largest multilinear term, beyond white noise, in a residual
    size: Array  # the norm of the largest standard
    largest_term: Array  # the noise floor of one term, in variances of the noise
    leverage: Array  # of a sample as large as the largest standard
    measured: Array  # as `typical`, but zero where no residual had any freedom
    # The rest is None in a model from release 0.1.0.
    carried: Array | None  # the part of `misfit` that the pattern of the noise carries into `std`
    smooth: Array | None  # the noise floor of a smooth term, likewise
    height: Array | None  # the standards' largest cell; infinite if their signal has both signs

    @property
    def rounding(self) -> Array:
        return thresholds.ROUNDING * epsilon(self.size) * self.size

    def normalised(self) -> "Noise":
        """For signals in units of the largest standard's norm."""
        names = "typical", "worst", "misfit", "size", "measured", "carried", "height"
        sizes = {name: getattr(self, name) for name in names}
        return self._replace(**jax.tree.map(lambda size: size / self.size, sizes))

    def at_least(self, level: Array | float) -> "Noise":
        """For a sample whose own noise has this deviation, which may be above the standards'."""
        return self._replace(
            typical=jnp.maximum(self.typical, level), worst=jnp.maximum(self.worst, level)
        )

    def most_in(self, cells: Array) -> Array:
        """The sum of squares that the noise in so many cells exceeds about once in a thousand."""
        return self.typical**2 * (cells + 3 * jnp.sqrt(2 * cells))

    @jax.jit
    def cutoff_for(self, deviation: Array, size: Array, leverage: Array | float = 0) -> Cutoff:
        """The cutoff in a sample with this residual `deviation` and a calibrated signal of norm
        `size`.

        The calibrated signals hold some of the standards' noise, and a large sample magnifies it:
        by its `leverage` if that is known, and by no less than its norm suggests.
        """
        leverage = jnp.maximum(leverage, self.leverage * ratio(size, self.size) ** 2)
        own = jnp.minimum(deviation, self.residual_limit(size))
        noise_floor = self.largest_term * (own**2 + leverage * self.typical**2)
        misfit = thresholds.MISFIT_MARGIN * self.misfit * jnp.maximum(1, ratio(size, self.size))
        return Cutoff(noise_floor=noise_floor, total=noise_floor + misfit**2)

    def residual_limit(self, size: Array) -> Array:
        """The largest usual deviation in a sample of this norm. Misfit grows with the signal."""
        return thresholds.RESIDUAL_MARGIN * self.worst * jnp.maximum(1, ratio(size, self.size))

    def bias(self, term: Array | float, size: Array | float) -> Array:
        """The norm of the structure that `std` must allow for, if a `term` of this norm is left."""
        carried = 0 if self.carried is None else self.carried
        usual = carried * jnp.maximum(1, ratio(size, self.size))
        return jnp.maximum(root(jnp.maximum(term**2 - usual**2, 0)), (self.misfit - carried) / 3)

    def least_dip(self, deviation: Array) -> Array:
        """How far below zero noise and misfit may take the interferents."""
        assert self.height is not None
        deviation = jnp.maximum(deviation, self.worst)
        return thresholds.CRITICAL_Z * deviation + thresholds.MEASURED_MISFIT * self.height


SPARE_TERMS = 2  # beyond the most interferents, so that the last is found too
_LEAST_FREEDOM = 30  # with less, a sample cannot show its own noise
_MOST_BENDS = 512  # give the roughness within 5 %


@jax.jit
def level_of(squares: Array, freedom: Array | float) -> Array:
    """The deviation of a sample's own noise, from the `squares` that its interferents and some
    spare terms leave.

    Structure cannot pass for noise here: it would show more strongly in the spare terms.
    """
    return root(jnp.maximum(squares, 0) * (freedom >= _LEAST_FREEDOM) / jnp.maximum(freedom, 1))


def roughness(residuals: Array) -> Array:
    """(samples,): the deviation of white noise in flat `residuals`, from their second differences.

    The median sees neither a band nor a spike.
    """
    if residuals.shape[1] < _LEAST_FREEDOM:
        return jnp.zeros(len(residuals), residuals.dtype)
    bends = jnp.diff(residuals, 2, axis=1)[:, :: 1 + residuals.shape[1] // _MOST_BENDS]
    return median(jnp.abs(bends), axis=1) / (0.6745 * 6**0.5)


def structure(residual: Array, noise: Array) -> Array:
    """The norm of the leading multilinear term, less the `noise` in its square; else zero."""
    return root(jnp.maximum(leading_energy(residual) - noise, 0))


def leading_energy(residual: Array) -> Array:
    """The squares of the leading multilinear term, taken one mode at a time."""
    for points in residual.shape[:-1]:
        _, energies, rest = leading_terms(residual.reshape(points, -1), 1)
        residual = rest * root(energies)[None]
    return energies[0]


def beside_the_others(residuals: Array, X: Array) -> tuple[Array, Array]:
    """Each standard's residual deviation, and how far it stands out from the others.

    The second is (standards, 2): the deviation and the largest cell, each over its limit. The
    limits follow the median standard, so that a bad one cannot move them, and grow with a
    standard's signal. `residuals` are NaN where not measured or not used.
    """
    flat, sizes = residuals.reshape(len(X), -1), lengths(jnp.nan_to_num(X))
    deviation = jnp.sqrt(jnp.nanmean(flat**2, axis=1))
    measures = jnp.stack([deviation, jnp.nanmax(jnp.abs(flat), axis=1)], axis=1)
    margins = jnp.array([[thresholds.NOISY_STANDARD, thresholds.SPIKE]], X.dtype)
    limits = margins * median(measures, axis=0, skip_nan=True)[None]
    limits *= jnp.maximum(ratio(sizes, median(sizes)), 1)[:, None]
    least = max(thresholds.NEGLIGIBLE, thresholds.ROUNDING * epsilon(X)) * jnp.max(sizes)
    least *= jnp.array([[flat.shape[1] ** -0.5, 1]], X.dtype)
    return deviation, jnp.nan_to_num(ratio(measures, jnp.maximum(limits, least)))


def sound_residuals(residuals: Array, X: Array) -> Array:
    """With NaN for a standard that stands out, which would else set every limit."""
    excess = beside_the_others(*constant((residuals, X)))[1]
    return either(jnp.all(excess <= 1, axis=1), residuals, jnp.nan)
