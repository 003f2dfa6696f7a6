"""Putting a measurement on the axes of another."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

Axes = tuple[Any, ...]  # an array or None for each axis

UNITS = {
    **dict.fromkeys(["cm-1", "1/cm", "cm^-1", "cm⁻¹"], "1/cm"),
    **dict.fromkeys(["nm", "nanometers"], "nm"),
    **dict.fromkeys(["µm", "um", "micrometers"], "µm"),
    **dict.fromkeys(["s", "sec", "seconds"], "s"),
    **dict.fromkeys(["min", "minutes"], "min"),
    **{unit: unit for unit in ("ms", "ppm", "m/z")},
}

_SAME = 0.05  # of a step
_LEAST_SHARED = 8  # points, to interpolate between
_MOST_COARSER = 10  # steps that differ by more are more likely in two units, as minutes and seconds


def require_same_units(units: Sequence[str], wanted: Sequence[str]) -> None:
    for unit, other in zip(units, wanted, strict=True):
        if unit != other and {unit, other} <= set(UNITS.values()):
            raise ValueError(f"an axis is in {unit}, not {other}")


def in_line(values: Any, axes: Axes, reference: Axes, *, interpolate: bool) -> Any:
    """`values`, with its last `axes` made those of `reference`: turned, or else interpolated."""
    for mode, (axis, wanted) in enumerate(zip(axes, reference, strict=True), -len(axes)):
        if axis is None or wanted is None:
            continue
        axis, wanted = np.asarray(axis, float), np.asarray(wanted, float)
        if _same(axis, wanted):
            continue
        if _same(axis[::-1], wanted):
            values = np.flip(values, mode)
        elif interpolate and _overlaps(axis, wanted):
            values = _interpolated(values, mode, axis, wanted)
            _note(f"samples on axes of their own were interpolated to {_span(wanted)}")
        else:
            which = "its axis" if len(axes) == 1 else f"its axis {mode + len(axes)}"
            spaced = ", spaced otherwise" * (_span(axis) == _span(wanted))
            raise ValueError(f"{which} has {_span(axis)}{spaced}, not {_span(wanted)}")
    return values


def shared_part(reference: Axes, others: Sequence[Axes]) -> tuple[slice, ...]:
    """For each axis of `reference`, the points that all `others` of that kind reach."""
    parts = []
    for mode, wanted in enumerate(reference):
        reached = slice(None)
        axes = [
            other[mode]
            for other in others
            if len(other) == len(reference) and other[mode] is not None
        ]
        if wanted is not None and (axes := [axis for axis in axes if _overlaps(axis, wanted)]):
            points = np.flatnonzero(np.all([_reached(axis, wanted) for axis in axes], axis=0))
            reached = slice(points[0], points[-1] + 1) if points.size else reached
        parts.append(reached)
    return tuple(parts)


def is_monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


def _step(axis: np.ndarray) -> float:
    return float(np.median(np.abs(np.diff(axis))))


def _same(axis: np.ndarray, wanted: np.ndarray) -> bool:
    if axis.shape != wanted.shape:
        return False
    limit = _SAME * _step(wanted) if len(wanted) > 1 else 1e-4 * np.abs(wanted)
    return bool(np.all(np.abs(axis - wanted) <= limit))


def _reached(axis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Which of the `wanted` points are less than a step beyond the ends of `axis`."""
    slack = (1 - _SAME) * min(_step(axis), _step(wanted))
    return (wanted > axis.min() - slack) & (wanted < axis.max() + slack)


def _overlaps(axis: np.ndarray, wanted: np.ndarray) -> bool:
    if min(len(axis), len(wanted)) < _LEAST_SHARED or not (
        is_monotonic(axis) and is_monotonic(wanted)
    ):
        return False
    alike = 1 / _MOST_COARSER < _step(axis) / _step(wanted) < _MOST_COARSER
    # An axis that covers under half of the standards' is more likely a mistake than a shorter run.
    return alike and np.sum(_reached(axis, wanted)) >= max(_LEAST_SHARED, len(wanted) / 2)


def _interpolated(values: Any, mode: int, axis: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """By a cubic spline, which keeps a narrow peak's height. NaN beside a gap and past the ends."""
    from scipy.interpolate import CubicSpline  # slow to import

    order, values = np.argsort(axis), np.asarray(values)
    dtype = values.dtype if values.dtype.kind == "f" else float
    axis, lines = axis[order], np.moveaxis(values, mode, 0)[order].astype(float)
    flat = lines.reshape(len(axis), -1)
    gaps, at = ~np.isfinite(flat), np.clip(wanted, axis[0], axis[-1])
    for line in np.flatnonzero(gaps.any(axis=0)):
        seen = ~gaps[:, line]
        flat[:, line] = np.interp(axis, axis[seen], flat[seen, line]) if seen.any() else 0
    splined, after = (
        CubicSpline(axis, flat)(at),
        np.clip(np.searchsorted(axis, at), 1, len(axis) - 1),
    )
    splined[gaps[after - 1] | gaps[after] | ~_reached(axis, wanted)[:, None]] = np.nan
    return np.moveaxis(splined.reshape(len(wanted), *lines.shape[1:]), 0, mode).astype(dtype)


def _span(axis: np.ndarray) -> str:
    return f"{len(axis)} points from {axis[0]:g} to {axis[-1]:g}"


def _note(message: str) -> None:
    """A warning that points to the caller's own line, and so shows once."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxchem."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
