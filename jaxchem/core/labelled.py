"""Axes and names that come with data from pandas, xarray and `io`."""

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


def require_same_order(X: Any, Y: Any) -> None:
    """Rows are paired by position, which is wrong if both name the same samples in two orders."""

    def samples(data: Any) -> list[Any]:
        if hasattr(data, "coords"):
            return data[data.dims[0]].values.tolist()
        return list(data.index) if hasattr(data, "iloc") else []

    first, second = samples(X), samples(Y)
    if first != second and set(first) == set(second):
        raise ValueError("X and Y list the same samples in different orders: sort them alike")
