"""An array as read from a file, and several of them as one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..core.grids import UNITS, Axes, in_line, require_same_units, shared_part
from .source import FileError, require_cells


@dataclass(frozen=True, eq=False)
class Measurement:
    """Values, and for each of their axes: positions, a name, a unit and a label a position.

    What the file does not say is None, or "" for text. `unit` is that of the values.
    """

    values: np.ndarray
    axes: Axes = ()
    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    labels: tuple[tuple[str, ...] | None, ...] = ()
    unit: str = ""

    def __post_init__(self) -> None:
        values = vars(self)["values"] = np.asarray(self.values, float)
        for field, nothing in ("axes", None), ("names", ""), ("units", ""), ("labels", None):
            vars(self)[field] = tuple(getattr(self, field)) or (nothing,) * values.ndim
        vars(self)["axes"] = tuple(a if a is None else np.asarray(a, float) for a in self.axes)
        vars(self)["units"] = tuple(UNITS.get(unit.lower(), unit) for unit in self.units)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        """So that whatever takes an array takes a measurement."""
        return np.array(self.values, dtype, copy=copy)

    def _title(self, axis: int) -> str:
        name, unit = self.names[axis], self.units[axis]
        return f"{name} ({unit})" if name and unit else name or unit

    def _picked(self, modes: Sequence[int], values: np.ndarray) -> "Measurement":
        """`values`, whose axes are these of this measurement."""
        fields = "axes", "names", "units", "labels"
        kept: dict[str, Any] = {
            name: tuple(getattr(self, name)[m] for m in modes) for name in fields
        }
        return replace(self, values=values, **kept)

    def _squeezed(self) -> "Measurement":
        """Without axes of length one, which MATLAB gives every vector."""
        modes = [mode for mode, size in enumerate(self.values.shape) if size > 1] or [0]
        return self._picked(modes, self.values.reshape([self.values.shape[m] for m in modes]))


def name_and_unit(title: str) -> tuple[str, str]:
    """Of "Wavelength (nm)", "Time [min]", "P / bar", "Wavelength nm." or "nm"."""
    title = title.strip().lstrip("#%").strip()
    if match := re.fullmatch(r"(.*?)\s*(?:[(\[]([^()\[\]]+)[)\]]|\s/\s(\S+))", title):
        return match[1], match[2] or match[3]
    *words, last = [title] if title.lower() in UNITS else re.split(r"[\s_]+|/(?=nm|min|s$)", title)
    last = last.rstrip(".")
    return (" ".join(words), last) if last.lower() in UNITS else (title, "")


def is_unit(text: str) -> bool:
    return len(text) > 1 and text.lower() in UNITS


def aligned(
    measurement: Measurement, first: Measurement, place: object, other: object
) -> np.ndarray:
    """The values of `measurement`, from `place`, on the axes of `first`, from `other`."""
    values = measurement.values
    try:
        if measurement.values.ndim == first.values.ndim:
            require_same_units(measurement.units, first.units)
            if len({quantity(measurement.unit), quantity(first.unit)} - {""}) > 1:
                raise ValueError(f"it holds {measurement.unit}, not {first.unit}")
            values = in_line(values, measurement.axes, first.axes, interpolate=True)
        if values.shape != first.values.shape:
            raise ValueError(f"its shape is {measurement.values.shape}, not {first.values.shape}")
    except ValueError as error:
        raise FileError(place, f"{error} as in {other}") from None
    return values


def shared(first: Measurement, others: Sequence[Measurement]) -> Measurement:
    """`first`, without the ends of its axes that one of the `others` does not reach."""
    parts = shared_part(first.axes, [entry.axes for entry in others])
    axes, labels = (
        tuple(
            entry if entry is None else entry[part]
            for entry, part in zip(field, parts, strict=True)
        )
        for field in (first.axes, first.labels)
    )
    return replace(first, values=first.values[parts], axes=axes, labels=labels)


def quantity(unit: str) -> str:
    return next((word for word in ("abs", "transm", "reflect") if word in unit.lower()), "")


def is_alike(spectrum: Measurement, other: Measurement) -> bool:
    """Whether two spectra of one file are the same quantity over the same range."""
    own, wanted = np.sort(spectrum.axes[0]), np.sort(other.axes[0])
    ends = np.abs(own[[0, -1]] - wanted[[0, -1]]).max() <= 0.05 * np.ptp(wanted)
    # Masses are sticks, between which nothing can be interpolated.
    sticks = other.units == ("m/z",) and not np.array_equal(own, wanted)
    return (spectrum.units, spectrum.unit) == (other.units, other.unit) and ends and not sticks


def stack(parts: Sequence[Measurement], places: Sequence[object]) -> Measurement:
    """Along a new first axis, which is labelled by the places."""
    index = max(range(len(parts)), key=lambda i: sum(a is not None for a in parts[i].axes))
    first = shared(parts[index], parts)
    require_cells(places[0], (len(parts), first.values.size))
    values = [aligned(p, first, at, places[index]) for p, at in zip(parts, places, strict=True)]
    return with_samples(first, np.stack(values), tuple(map(str, places)))


def with_samples(first: Measurement, values: np.ndarray, labels: tuple[str, ...]) -> Measurement:
    return replace(
        first,
        values=values,
        axes=(None, *first.axes),
        names=("sample", *first.names),
        units=("", *first.units),
        labels=(labels, *first.labels),
    )
