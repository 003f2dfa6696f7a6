"""Masking light scatter in excitation-emission matrices."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..core import validation
from ..core.frozen import keyword, static
from .steps import Step


class MaskScatter(Step):
    """Mark Rayleigh and Raman scatter as missing.

    Args:
        emission, excitation: the wavelengths in nm.
        rayleigh: half-width in nm about the excitation wavelength and twice that; None for none.
        raman: half-width in nm about the solvent's Raman band, of both orders; None for none.
        raman_shift: in cm⁻¹. The default is water's.
        axes: where emission and excitation lie among a sample's axes.
    """

    emission: Any
    excitation: Any
    rayleigh: Any = keyword(default=10.0)
    raman: Any = keyword(default=5.0)
    raman_shift: Any = keyword(default=3400.0)
    axes: tuple[int, int] = static(default=(0, 1), kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        for name in ("emission", "excitation"):
            self._set(**{name: validation.own_copy(getattr(self, name), name, missing=False)})
        for name in ("rayleigh", "raman"):
            width = getattr(self, name)
            if width is not None and not validation.is_traced(width) and not width >= 0:
                raise ValueError(f"{name} is a half-width in nm, or None, not {width}")
        if len(axes := validation.indices(self.axes, "axes") or ()) != 2:
            raise ValueError(f"axes must be (emission axis, excitation axis), not {self.axes}")
        self._set(axes=axes)

    def apply(self, X: Array) -> Array:
        wavelengths = []
        for name, axis in zip(("emission", "excitation"), self.axes, strict=True):
            values = jnp.asarray(getattr(self, name))
            if X.shape[axis + 1 : axis + 2] != values.shape:
                raise ValueError(
                    f"{name} has shape {values.shape}, which is not axis {axis} of samples of "
                    f"shape {X.shape[1:]}; X is (samples, ...), and `axes` says which is which"
                )
            wavelengths.append(values.reshape([-1 if i == axis + 1 else 1 for i in range(X.ndim)]))
        emission, excitation = wavelengths
        raman = 1 / (1 / excitation - self.raman_shift * 1e-7)
        for centre, width in (excitation, self.rayleigh), (raman, self.raman):
            for order in (1, 2) if width is not None else ():
                X = jnp.where(jnp.abs(emission - order * centre) <= width, jnp.nan, X)
        return X
