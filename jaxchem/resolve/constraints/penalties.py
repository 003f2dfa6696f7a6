"""Penalties, which trade some fit for smooth or sparse profiles. `splitting` minimises them."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.algebra.banded import smoothed
from jaxchem_kernels.products import epsilon

from ...core import validation
from ...core.frozen import static
from .base import Block, Constraint


class Penalty(Constraint):
    """A price on the profiles of chosen `components` in chosen `submatrices` (default: all).

    The fit minimises ½ ‖residual‖² / σ² + value(profiles), where σ is the length of a typical row
    of the data (or of a column, for spectra). The profiles are in units of σ too: each value is
    the length of that component's signal in its row. So no unit or scale changes a penalty.

    To write one, subclass this, declare its parameters as annotated attributes, and define `prox`.
    """

    def prox(self, profiles: Array, step: Array) -> Array:
        """The z that minimises ½ ‖z − profiles‖² + step · value(z), oriented as in the result."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(profiles, step)")

    def value(self, profiles: Array) -> Array:
        """The penalty itself. Defining it is optional, and helps the fit to converge."""
        return jnp.zeros((), profiles.dtype)

    def _terms(self, block: Block) -> Sequence["Penalty"]:
        """Those whose sum it is, if each has a simpler `prox`."""
        return [self]

    def _prox(self, profiles: Array, step: Array, block: Block) -> Array:
        return self._in_the_users_orientation(lambda shown: self.prox(shown, step), profiles, block)

    def _value(self, profiles: Array, block: Block) -> Array:
        return jnp.sum(self.value(block.layout.turn(profiles))).astype(profiles.dtype)


class _OfOneStrength(Penalty):
    strength: Any

    _neutral = True

    def __post_init__(self) -> None:
        super().__post_init__()
        name = f"{type(self).__name__} strength"
        strength = validation.own_copy(self.strength, name, missing=False)
        if strength.ndim or (not validation.is_traced(strength) and strength < 0):
            raise ValueError(
                f"{name} must be one number, zero or more, not {np.shape(strength) or strength}"
            )
        self._set(strength=strength)

    def _strength(self, profiles: Array) -> Array:
        return jnp.asarray(self.strength, profiles.dtype)


class Sparse(_OfOneStrength):
    """strength · Σ abs(profiles), which sets weak values to zero.

    The strength is the share of a typical row's length below which a component's signal goes.

    >>> Sparse(0.5).prox(jnp.array([-2.0, 0.25, 1]), 1).tolist()
    [-1.5, 0.0, 0.5]
    """

    def prox(self, profiles: Array, step: Array) -> Array:
        threshold = step * self._strength(profiles)
        return profiles - jnp.clip(profiles, -threshold, threshold)

    def value(self, profiles: Array) -> Array:
        return self._strength(profiles) * jnp.sum(jnp.abs(profiles))


class Smooth(_OfOneStrength):
    """½ strength · Σ (second differences)² within each submatrix, as in Whittaker's smoother.

    It evens out features narrower than about 2π · strength^¼ points, in a map in both directions.
    """

    _axis: int = static(default=0, kw_only=True)  # of a map

    def prox(self, profiles: Array, step: Array) -> Array:
        """Smooth one profile, or each column of (points, components)."""
        if len(profiles) < 3:
            return profiles
        # The smoother divides by its stiffness. Below this, its effect is in proportion anyway.
        stiffness, least = step * self._strength(profiles), epsilon(profiles) ** 0.4
        smooth = smoothed(profiles, jnp.ones_like(profiles), jnp.maximum(stiffness, least))
        return profiles + (smooth - profiles) * (stiffness / jnp.maximum(stiffness, least))

    def value(self, profiles: Array) -> Array:
        """Of one profile, or of the columns of (points, components)."""
        return self._strength(profiles) * jnp.sum(jnp.diff(profiles, 2, axis=0) ** 2) / 2

    def _terms(self, block: Block) -> Sequence[Penalty]:
        return [self._replace(_axis=axis) for axis in ((0, 1) if block.layout.maps else (0,))]

    def _lines(self, profiles: Array, block: Block) -> list[Array]:
        """Each submatrix, with the direction to smooth first."""
        parts, maps = block.split(profiles), block.layout.maps
        if maps:
            parts = [
                part.reshape(-1, *maps[i]) for part, i in zip(parts, block.submatrices, strict=True)
            ]
        return [part.swapaxes(0, self._axis + 1) for part in parts]

    def _prox(self, profiles: Array, step: Array, block: Block) -> Array:
        parts = (
            self.prox(part, step).swapaxes(0, self._axis + 1)
            for part in self._lines(profiles, block)
        )
        return jnp.hstack([part.reshape(len(profiles), -1) for part in parts])

    def _value(self, profiles: Array, block: Block) -> Array:
        return jnp.sum(jnp.stack([self.value(part) for part in self._lines(profiles, block)]))
