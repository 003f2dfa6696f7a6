"""Axes and names that come with data from pandas, xarray and `io`."""

import inspect
import warnings
from collections import Counter
from numbers import Real
from typing import Any

import numpy as np

from .grids import Axes, in_line, require_same_units, shared_part


def _numeric(labels: Any) -> np.ndarray | None:
    """Positions 0, 1, 2, ... are what a library fills in, and no axis."""
    try:
        axis = np.asarray(labels, float)
    except (ValueError, TypeError):
        return None
    return None if np.array_equal(axis, np.arange(len(axis))) else axis


def _parts(X: Any) -> tuple[Any, Axes, tuple[str, ...], tuple[str, ...]]:
    """The values, and for every axis its positions and name; and column names that are words."""
    if hasattr(X, "iloc"):  # pandas
        labels, rows = X.axes[-1], [None] * (X.ndim - 1)
        named = all(isinstance(name, str) for name in labels) and _numeric(labels) is None
        return np.asarray(X), (*rows, _numeric(labels)), ("",) * X.ndim, tuple(labels) * named
    if hasattr(X, "coords"):  # xarray
        return X.values, tuple(_numeric(X[d]) for d in X.dims), tuple(map(str, X.dims)), ()
    if hasattr(X, "labels"):  # io.Measurement
        return X.values, X.axes, tuple(map(X._title, range(X.values.ndim))), ()
    return X, (), (), ()


def described(X: Any) -> tuple[Axes, tuple[str, ...], tuple[str, ...]]:
    """A sample's axes, their names and its column names; empty where samples `X` have none."""
    if isinstance(X, list | tuple):
        _, axes, names, channels = _parts(X[0] if X else None)
        if any(axis is not None for axis in axes):
            parts = zip(axes, shared_part(axes, [_parts(sample)[1] for sample in X]), strict=True)
            axes = tuple(axis if axis is None else axis[part] for axis, part in parts)
        return axes, names, channels
    _, axes, names, channels = _parts(X)
    return axes[1:], names[1:], channels


def like(
    X: Any, axes: Axes, names: tuple[str, ...], channels: tuple[str, ...], listed: bool = False
) -> Any:
    """The values of a sample, a block or a list of them, in the order of the standards'.

    A measurement, or anything `listed`, may have axes of its own, and is put on theirs.
    """
    if isinstance(X, list | tuple):
        labelled = any(hasattr(columns, "axes") or hasattr(columns, "coords") for columns in X)
        return [like(columns, axes, names, channels, True) for columns in X] if labelled else X
    if hasattr(X, "coords") and names and set(names) <= set(X.dims):
        X = X.transpose(..., *names)
    values, own_axes, _, columns = _parts(X)
    if channels and columns and columns != channels:
        if lacking := [name for name in channels if name not in columns]:
            raise ValueError(f"X lacks the standards' column {lacking[0]!r}")
        values = _parts(X[list(channels)])[0]
    if not 0 < len(axes) <= len(own_axes):
        return values
    try:
        if measured := hasattr(X, "labels") and hasattr(X, "units"):
            units = [name.rpartition("(")[2].removesuffix(")") for name in names[-len(axes) :]]
            require_same_units(X.units[-len(axes) :], units or [""] * len(axes))
        return in_line(values, own_axes[-len(axes) :], axes, interpolate=listed or measured)
    except ValueError as error:
        raise ValueError(f"X is not measured like the standards: {error}") from None


def analyte_names(Y: Any) -> tuple[str, ...]:
    if hasattr(Y, "columns"):
        return tuple(map(str, Y.columns))
    if hasattr(Y, "coords") and Y.ndim == 2:
        return tuple(map(str, Y[Y.dims[1]].values))
    return () if getattr(Y, "name", None) is None else (str(Y.name),)


def _labels(data: Any, axis: int) -> list[Any] | None:
    """The names along an axis of a frame or a data array; None where it has none."""
    if hasattr(data, "coords") and axis < data.ndim and data.dims[axis] in data.coords:
        return data[data.dims[axis]].values.tolist()
    return list(data.axes[axis]) if hasattr(data, "iloc") and axis < data.ndim else None


def by_rows(first: Any, second: Any, name: str) -> Any:
    """`second`, with its rows in the order in which `first` names the same samples."""
    if name == "ph" and getattr(second, "ndim", 0) < 2:  # its rows are then those of every sample
        return second
    return _in_order(first, second, 0, f"the rows of {name}")


def by_columns(first: Any, second: Any, name: str) -> Any:
    return _in_order(first, second, 1, f"the columns of {name}")


def _in_order(first: Any, second: Any, axis: int, what: str) -> Any:
    wanted, given = _labels(first, axis), _labels(second, axis)
    if wanted is None or given is None or wanted == given or len(wanted) != len(given):
        return second
    numbered = [all(isinstance(label, Real) for label in own) for own in (wanted, given)]
    if any(numbered):
        # Numbers are no names: a shuffle leaves them behind, and resetting them hides it.
        if all(numbered):
            _warn(
                f"{what} are numbered differently, and are paired by position: to pair them by "
                "those numbers, sort both by them"
            )
        return second
    if Counter(wanted) != Counter(given):
        odd = next(iter(Counter(given) - Counter(wanted)))
        _warn(f"{what} have other names, such as {odd!r}, and are paired by position")
        return second
    places: dict[Any, list[int]] = {}
    for place, label in enumerate(given):
        places.setdefault(label, []).append(place)
    # Replicates share a name, and keep their order.
    index = (*[slice(None)] * axis, [places[label].pop(0) for label in wanted])
    return second.iloc[index] if hasattr(second, "iloc") else second[index]


def _warn(text: str) -> None:
    """At the user's own line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "jaxchem":
        level, frame = level + 1, frame.f_back
    warnings.warn(text, stacklevel=level)
