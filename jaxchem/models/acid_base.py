"""Acid-base equilibria (Diewok et al., Anal. Chem. 2003, eq. 5)."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import validation
from ..core.frozen import keyword
from .model import PhysicalModel


def as_acids(pka: Any) -> Any:
    """The pKa values of one acid as an array, or of several as a tuple of arrays."""
    several = np.ndim(pka[0]) > 0 if isinstance(pka, list | tuple) and pka else np.ndim(pka) > 1
    acids = [
        validation.own_copy(acid, "pka", missing=False) for acid in (pka if several else [pka])
    ]
    for acid in acids:
        if acid.ndim > 1:
            raise ValueError("pka must be one acid's values, or a list of those for several acids")
        if not validation.is_traced(acid) and np.any(np.diff(acid.ravel()) < -1):
            raise ValueError(f"pka must be in the order that protons leave, lowest first: {acid}")
    acids = [acid.reshape(-1) for acid in acids]
    return tuple(acids) if several else acids[0]


def fractions(pka: Array, ph: Array) -> Array:
    """(rows, protons + 1), most protonated first. In logarithms, so no power overflows."""
    steps = math.log(10) * (ph[:, None] - pka[None])
    return jax.nn.softmax(jnp.pad(jnp.cumsum(steps, axis=1), ((0, 0), (1, 0))), axis=1)


class AcidBase(PhysicalModel):
    """The species of one or several acids along a titration, most protonated first.

    Args:
        pka: one acid's values, or a list of those for several acids.
        ph: one value a row.
        total: the concentration of the acid: a number or one a row. For several acids, one an
            acid or (rows, acids).
        dilution: a factor for each row, for when `total` itself is to be fitted.

    >>> AcidBase(pka=[5.0], ph=[5.0, 6.0], total=11).profiles().round(6).tolist()
    [[5.5, 5.5], [1.0, 10.0]]
    """

    pka: Any
    ph: Any
    total: Any = 1.0
    dilution: Any = keyword(default=1.0)

    free = ("pka",)
    _logarithms = ("pka",)

    def __post_init__(self) -> None:
        self._set(pka=as_acids(self.pka))
        for name in ("ph", "total", "dilution"):
            self._set(**{name: validation.own_copy(getattr(self, name), name, missing=False)})
        if self.ph.ndim != 1:
            raise ValueError(f"ph must hold one value a row, but its shape is {self.ph.shape}")
        each = (len(self.pka),) if isinstance(self.pka, tuple) else ()
        for name, shapes in ("total", [each, self.ph.shape + each]), ("dilution", [self.ph.shape]):
            if (shape := getattr(self, name).shape) not in [(), *shapes]:
                raise ValueError(
                    f"{name} has shape {shape}, but with {len(self.ph)} pH values it must be a "
                    f"number or {' or '.join(str(s) for s in shapes if s)}"
                )

    def profiles(self) -> Array:
        acids = self.pka if isinstance(self.pka, tuple) else (self.pka,)
        total = self.total if isinstance(self.pka, tuple) else jnp.asarray(self.total)[..., None]
        totals = jnp.broadcast_to(total, (len(self.ph), len(acids)))
        species = [totals[:, [i]] * fractions(pka, self.ph) for i, pka in enumerate(acids)]
        return jnp.concatenate(species, axis=1) * jnp.reshape(self.dilution, (-1, 1))

    def _check_free(self, name: str) -> None:
        super()._check_free(name)
        if name == "total" and self.total.ndim > isinstance(self.pka, tuple):
            raise ValueError("a total that varies by row cannot be fitted: use total and dilution")

    def _determined_within(self, name: str, values: Array) -> Array:
        if name == "pka":
            # Far outside the range a free spectrum rescales the rare species, and errors mislead.
            inside = (values > jnp.min(self.ph) - 1) & (values < jnp.max(self.ph) + 1)
            return jnp.where(inside, jnp.full_like(values, 0.25), -1)
        return super()._determined_within(name, values)
