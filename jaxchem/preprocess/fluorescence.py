"""Corrections of excitation-emission matrices: the inner filter, and Raman units."""

import warnings
from dataclasses import field
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import keyword, static
from .steps import Step

# Water's Raman band, in nm: its excitation, and the emission that is summed.
_RAMAN_EXCITATION, _RAMAN_EMISSION = 350.0, np.arange(371.0, 428, 2)
_MOST_ABSORBANCE = 1.5  # A(ex) + A(em) in 1 cm, past which the correction is not to be trusted
_CLEAR = 0.005  # an absorbance that is taken to stay so at longer wavelengths; it is worth 0.6 %
_NO_ABSORBANCE = 20  # and what no spectrophotometer measures


def keep_wavelengths(step: Any) -> None:
    """Check and store a step's `emission`, `excitation` and `axes`."""
    for name in ("emission", "excitation"):
        step._set(**{name: validation.own_copy(getattr(step, name), name, missing=False)})
    if len(axes := validation.indices(step.axes, "axes") or ()) != 2:
        raise ValueError(f"axes must be (emission axis, excitation axis), not {step.axes}")
    step._set(axes=axes)


def wavelengths_along(step: Any, X: Array) -> list[Array]:
    """A step's emission and excitation, each shaped to lie along its axis of (samples, ...)."""
    wavelengths = []
    for name, axis in zip(("emission", "excitation"), step.axes, strict=True):
        values = jnp.asarray(getattr(step, name))
        if X.shape[axis + 1 : axis + 2] != values.shape:
            raise ValueError(
                f"{name} has shape {values.shape}, which is not axis {axis} of samples of "
                f"shape {X.shape[1:]}; X is (samples, ...), and `axes` says which is which"
            )
        wavelengths.append(values.reshape([-1 if i == axis + 1 else 1 for i in range(X.ndim)]))
    return wavelengths


def _at(wanted: ArrayLike, axis: ArrayLike, values: ArrayLike, what: str) -> np.ndarray:
    """`values` along its last `axis`, linearly interpolated. Nothing is extrapolated."""
    wanted, order = np.asarray(wanted), np.argsort(axis)
    axis, values = np.asarray(axis)[order], np.asarray(values)[..., order]
    slack = 1e-3 * wanted.max()  # an instrument's 600 nm may be written as 599.8
    if wanted.min() < axis[0] - slack or wanted.max() > axis[-1] + slack:
        needed = f"{wanted.min():g}" + f" to {wanted.max():g}" * (wanted.size > 1)
        raise ValueError(
            f"{what} runs from {axis[0]:g} to {axis[-1]:g} nm, and must cover {needed}"
        )
    return np.apply_along_axis(lambda line: np.interp(wanted, axis, line), -1, values)


class Corrected(Step):
    """Changes nothing. It records in a model how a sheet corrected each standard."""

    by: tuple[str, ...] = static()

    _keeps_noise = True

    def apply(self, X: Array) -> Array:
        return X


class InnerFilter(Step):
    """Restore the light that a sample absorbs itself: multiply by 10^((A(ex) + A(em)) / 2).

    This holds for a 1 cm cell that is viewed at a right angle, up to A(ex) + A(em) of about 1.5.

    Args:
        emission, excitation: the wavelengths in nm.
        absorbance: decadic, as one spectrum for all samples or as (samples, wavelengths). With one
            each, call the step on those samples; a model cannot keep it for others.
        wavelengths: those of `absorbance`, in nm. It is interpolated linearly. It may end before
            the emission does, if it has fallen below 0.005 there.
        path: in cm, of the cell that `absorbance` was measured in.
        axes: where emission and excitation lie among a sample's axes.
    """

    emission: Any
    excitation: Any
    absorbance: Any
    wavelengths: Any
    path: Any = keyword(default=1.0)
    axes: tuple[int, int] = static(default=(0, 1), kw_only=True)

    def __post_init__(self) -> None:
        keep_wavelengths(self)
        absorbance = validation.own_copy(self.absorbance, "absorbance")
        wavelengths = validation.own_copy(self.wavelengths, "wavelengths", missing=False)
        if absorbance.ndim not in (1, 2) or absorbance.shape[-1:] != wavelengths.shape:
            raise ValueError(
                f"absorbance must be (wavelengths,) or (samples, wavelengths), with one value for "
                f"each of the {wavelengths.size} wavelengths, not {absorbance.shape}"
            )
        self._set(absorbance=absorbance, wavelengths=wavelengths)
        if not validation.is_tracing(self):
            inner_filter(self.emission, self.excitation, absorbance, wavelengths, self.path)

    def fit(self, X: Array) -> Self:
        if self.absorbance.ndim == 2:
            raise ValueError(
                "InnerFilter has an absorbance for each of these samples, which a model cannot use "
                "for others: correct them first, as InnerFilter(...)(X)"
            )
        return self

    def __call__(self, X: ArrayLike) -> Array:
        return self.apply(validation.real_array(X, "X"))

    def apply(self, X: Array) -> Array:
        order = jnp.argsort(jnp.asarray(self.wavelengths))
        axis, spectra = jnp.asarray(self.wavelengths)[order], jnp.atleast_2d(self.absorbance)
        emission, excitation = wavelengths_along(self, X)
        if self.absorbance.ndim == 2 and len(spectra) != len(X):
            raise ValueError(f"absorbance has {len(spectra)} spectra for {len(X)} samples")

        def total(spectrum: Array) -> Array:
            return jnp.interp(emission[0], axis, spectrum) + jnp.interp(
                excitation[0], axis, spectrum
            )

        return X * (10 ** (jax.vmap(total)(spectra[:, order]) / (2 * self.path))).astype(X.dtype)


def ends_clear(absorbance: ArrayLike, wavelengths: ArrayLike, path: float) -> bool:
    """Whether next to nothing is absorbed at the longest wavelength."""
    return bool(np.all(np.abs(np.asarray(absorbance)[..., np.argmax(wavelengths)]) < _CLEAR * path))


def inner_filter(
    emission: ArrayLike,
    excitation: ArrayLike,
    absorbance: ArrayLike,
    wavelengths: ArrayLike,
    path: float,
) -> np.ndarray:
    """The factor of `InnerFilter`, (..., emission, excitation), once its inputs are checked."""
    if not 0 < path < np.inf:
        raise ValueError(f"the path length must be positive, in cm, not {path}")
    if ends_clear(absorbance, wavelengths, path):
        emission = np.minimum(emission, np.max(wavelengths))
    at_emission, at_excitation = (
        _at(wanted, wavelengths, absorbance, "the absorbance") for wanted in (emission, excitation)
    )
    total = (at_emission[..., :, None] + at_excitation[..., None, :]) / path
    if (most := np.max(np.nan_to_num(total))) > _NO_ABSORBANCE:
        raise ValueError(f"A(ex) + A(em) reaches {most:.3g}: is this transmittance, or in mAU?")
    if most > _MOST_ABSORBANCE:
        message = f"A(ex) + A(em) is over {_MOST_ABSORBANCE}, where the inner filter's correction"
        warnings.warn(f"{message} is unsure: dilute the sample, or crop", stacklevel=2)
    return 10 ** (total / 2)


class RamanUnits(Step):
    """Divide by the area of water's Raman band, which makes instruments and days comparable.

    The area is that of `water` at an excitation of 350 nm, interpolated linearly to the emission
    371, 373, ..., 427 nm and summed by trapezoids. No baseline is removed.

    Args:
        emission, excitation: the wavelengths of `water`, in nm.
        water: its matrix, (emission, excitation). For a single scan, give 350 as the excitation.

    >>> round(RamanUnits([360, 440], 350, [2.0, 2.0]).area, 6)
    112.0
    """

    emission: Any
    excitation: Any
    water: Any
    area: Any = field(init=False, default=None)

    _keeps_noise = True

    def __post_init__(self) -> None:
        for name in "emission", "excitation", "water":
            self._set(**{name: validation.own_copy(np.atleast_1d(getattr(self, name)), name)})
        self._set(area=raman_area(self.emission, self.excitation, self.water))

    def apply(self, X: Array) -> Array:
        return X / jnp.asarray(self.area, X.dtype)


def raman_area(emission: np.ndarray, excitation: np.ndarray, water: ArrayLike) -> float:
    water = np.asarray(water)[:, None] if np.ndim(water) == 1 else np.asarray(water)
    validation.expect_shape(
        water, "water", (len(emission), len(excitation)), "(emission, excitation)"
    )
    scan = _at(_RAMAN_EXCITATION, excitation, water, "the water's excitation")
    band = _at(_RAMAN_EMISSION, emission, scan, "the water's emission")
    if not (area := float(np.trapezoid(band, _RAMAN_EMISSION))) > 0:
        raise ValueError(
            f"the water's Raman area is {area:g}: give it as measured, with its scatter"
        )
    return area
