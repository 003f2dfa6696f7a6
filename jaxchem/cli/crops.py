"""`--crop`, and which axis of a sample is time."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..io.eems import optical_axes
from ..io.measurement import Measurement
from ..preprocess.steps import Step
from ..preprocess.windows import Crop, Windows, merged

_TIME_UNITS = "min", "s", "ms"
_OPTICAL = "emission", "excitation"
_SPECTRAL = "wavelength", "nm", "wavenumber", "1/cm"
_SHORTEST_WAVELENGTH = 180  # nm. An axis with no name that begins below it is taken for time


def time_axis(X: Measurement) -> int | None:
    """Of (samples, ...): the one named so, or else a first axis of small rising numbers."""
    for axis in range(1, X.values.ndim):
        if X.units[axis] in _TIME_UNITS or re.search(r"time|zeit|^rt$", X.names[axis].casefold()):
            return axis
    points = X.axes[1] if X.values.ndim > 1 else None
    if points is None or X.units[1] or X.names[1].casefold() not in ("", "x", "t"):
        return None
    if X.values.ndim == 2 and np.all(np.diff(points) == 1):  # a spectrum's channels, numbered
        return None
    return 1 if points[0] < min(points[-1], _SHORTEST_WAVELENGTH) else None


def crops_from(texts: Sequence[str], X: Measurement) -> list[Crop]:
    """A step for each axis of samples `X` that is named. Ranges of time are `Windows`."""
    spans: dict[int, list[tuple[int, int]]] = {}
    for text in texts:
        name, _, ends = text.rpartition("=")
        try:
            low, high = (
                float(end.strip() or side)
                for end, side in zip(ends.split(":"), ("-inf", "inf"), strict=True)
            )
        except ValueError:
            raise ValueError(f'--crop "{text}" must be AXIS=FROM:TO, as in time=0.8:1.0') from None
        axis = _named(name.strip().casefold(), X)
        points = np.arange(1, X.values.shape[axis] + 1) if X.axes[axis] is None else X.axes[axis]
        if (
            inside := np.flatnonzero((points >= min(low, high)) & (points <= max(low, high)))
        ).size < 1:
            span = f"{points[0]:g} to {points[-1]:g}"
            raise ValueError(f'--crop "{text}" keeps no point of that axis, which runs from {span}')
        spans.setdefault(axis, []).append((int(inside[0]), int(inside[-1]) + 1))
    time = time_axis(X)
    return [
        (Windows if axis == time else Crop)(merged(ranges), axis=axis)
        for axis, ranges in spans.items()
    ]


def _named(name: str, X: Measurement) -> int:
    axes, time = range(1, X.values.ndim), time_axis(X)
    matching = [
        a for a in axes if name and name in (X.names[a].casefold(), X.units[a].casefold(), str(a))
    ]
    if not matching and name in ("time", *_TIME_UNITS) and time is not None:
        matching = [time] * (name == "time" or not X.units[time])
    if not matching and name in _OPTICAL and len(axes) > 1:
        order = optical_axes(X._picked(axes, X.values[0]))
        matching = [order[_OPTICAL.index(name)] + 1] if order else []
    if not matching and name in _SPECTRAL:
        matching = [a for a in axes if a != time and (not X.units[a] or len(name) > 4)]
    if not matching and not name:
        matching = list(axes)
    if len(matching) != 1:
        choices = ", ".join(
            f"{a} ({X._title(a) or ('time' if a == time else 'no name')})" for a in axes
        )
        raise ValueError(
            f'--crop names no one axis by "{name}": give a name or number of {choices}'
        )
    return matching[0]


def cropped(X: Measurement, steps: Sequence[Step]) -> Measurement:
    """Samples `X` and their axes, cut as these steps cut them."""
    for step in steps:
        if (
            isinstance(step, Crop)
            and step.spans[-1][1] <= X.values.shape[step.axis % X.values.ndim]
        ):
            axis, points = step.axis % X.values.ndim, step._points()
            axes, labels = list(X.axes), list(X.labels)
            axes[axis] = points + 1 if axes[axis] is None else axes[axis][points]
            if own := labels[axis]:
                labels[axis] = tuple(own[point] for point in points)
            X = replace(
                X, values=X.values.take(points, axis), axes=tuple(axes), labels=tuple(labels)
            )
    return X
