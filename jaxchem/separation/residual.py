"""What a sample's residual may look like when nothing is wrong."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.products import epsilon, ratio

from ..core import thresholds


class Noise(NamedTuple):
    typical: Array  # the residual deviation of the median standard
    worst: Array  # and of the worst
    misfit: Array  # the norm of the largest multilinear term, beyond white noise, in a residual
    size: Array  # the norm of the largest standard
    edge: Array  # the most that one term takes from the noise, in variances
    leverage: Array  # of a sample as large as the largest standard
    measured: Array  # as `typical`, but zero where no residual had any freedom

    @property
    def rounding(self) -> Array:
        return thresholds.ROUNDING * epsilon(self.size) * self.size

    def residual_limit(self, size: Array) -> Array:
        """For a sample of this norm. Misfit grows with the signal, so larger ones get more."""
        return thresholds.RESIDUAL_MARGIN * self.worst * jnp.maximum(1, ratio(size, self.size))

    def term_limit(self, deviation: Array, size: Array) -> Array:
        """The most that one term takes from noise, in a sample of this deviation and norm.

        The standards' noise is in the calibrated signals, and a large sample magnifies it.
        """
        inherited = self.leverage * (self.typical * ratio(size, self.size)) ** 2
        return self.edge * (jnp.minimum(deviation, self.residual_limit(size)) ** 2 + inherited)

    def misfit_limit(self, size: Array) -> Array:
        return thresholds.MISFIT_MARGIN * self.misfit * jnp.maximum(1, ratio(size, self.size))


def structure(residual: Array, noise: Array) -> Array:
    """The norm of the leading multilinear term, less the `noise` in its square; else zero."""
    return jnp.sqrt(jnp.maximum(leading_energy(residual) - noise, 0))


def leading_energy(residual: Array) -> Array:
    widths = (2,) * residual.ndim
    bases = tucker.arbitrary_bases(residual.shape, widths, residual.dtype, level=True)
    rows = tucker.approximate(residual, bases, widths, 3).core.reshape(2, -1)
    # The larger eigenvalue of their 2 × 2 Gram matrix.
    first, second = jnp.sum(rows**2, axis=1)
    return (first + second) / 2 + jnp.hypot((first - second) / 2, jnp.sum(rows[0] * rows[1]))
