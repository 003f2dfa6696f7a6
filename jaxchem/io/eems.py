"""Excitation-emission matrices: which axis is which, and the spectra that correct them."""

import re
from pathlib import Path

import numpy as np

from .measurement import Measurement, quantity
from .source import FileError

_LIGHT = 180, 1700  # nm


def aqualog_part(path: Path) -> tuple[Path, str]:
    """The sample of an Aqualog's file, and which of its files it is: the sample as measured (SEM),
    its blank (BEM), their difference (PEM) or the absorbance (ABS). Empty for any other file."""
    match = re.fullmatch(r"(.+?)[ _-]?([SBP]EM|ABS)\.dat", path.name)
    return (path.with_name(match[1]), match[2]) if match else (path, "")


def optical_axes(sample: Measurement) -> tuple[int, int] | None:
    """Those of emission and excitation, if a sample's first two can be that."""
    axes, names = sample.axes[:2], [name.casefold() for name in sample.names[:2]]
    if len(axes) < 2 or any(axis is None for axis in axes) or set(sample.units[:2]) - {"", "nm"}:
        return None
    if not all(_LIGHT[0] <= axis.min() and axis.max() <= _LIGHT[1] for axis in axes):
        return None
    for first, second in (0, 1), (1, 0):
        if re.match(r"em(ission)?(ax)?$", names[first]) or re.match(
            r"ex(citation)?(ax)?$", names[second]
        ):
            return first, second
    # Emission reaches the longer wavelengths, though its scan may begin at shorter ones.
    return (0, 1) if (axes[0].max(), axes[0].mean()) > (axes[1].max(), axes[1].mean()) else (1, 0)


def wavelengths_of(
    sample: Measurement, what: object
) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
    """Emission, excitation, and their axes."""
    if (order := optical_axes(sample)) is None:
        raise FileError(what, "it needs a matrix with emission and excitation wavelengths in nm")
    return sample.axes[order[0]], sample.axes[order[1]], order


def as_absorbance(spectrum: Measurement, place: object) -> tuple[np.ndarray, np.ndarray]:
    """Its values and wavelengths."""
    spectrum = spectrum._squeezed()
    if spectrum.values.ndim != 1 or spectrum.axes[0] is None or spectrum.units[0] not in ("", "nm"):
        raise FileError(place, "an absorbance must be one spectrum, with its wavelengths in nm")
    if quantity(spectrum.unit) not in ("", "abs") or re.fullmatch(
        r"%\s?[TR]|[TR]\s?%", spectrum.unit
    ):
        raise FileError(place, f"it holds {spectrum.unit}, not absorbance")
    return spectrum.values / (1000 if spectrum.unit == "mAU" else 1), spectrum.axes[0]


def as_water(water: Measurement, place: object) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of `RamanUnits`. A single scan is taken to be excited at 350 nm."""
    if water.values.ndim == 1 and water.axes[0] is not None:
        return water.axes[0], np.array([350.0]), water.values
    emission, excitation, order = wavelengths_of(water, place)
    return emission, excitation, np.moveaxis(water.values, order, (0, 1))
