"""Axes and names that come with data from pandas, xarray and `io`."""

from typing import Any

import numpy as np

Axes = tuple[Any, ...]  # an array or None for each axis

_SAME = 0.05  # of a step


def reversed_axis(axis: Any, reference: Any) -> bool:
    """Whether `axis` is `reference` backwards. Any other difference raises."""
    if axis is None or reference is None:
        return False
    axis, reference = np.asarray(axis, float), np.asarray(reference, float)
    if axis.shape == reference.shape:
        steps = np.abs(np.diff(reference))
        limit = _SAME * np.median(steps) if steps.size else 1e-4 * np.abs(reference)
        for backwards, own in enumerate((axis, axis[::-1])):
            if np.all(np.abs(own - reference) <= limit):
                return bool(backwards)
    if (own := _span(axis)) == (other := _span(reference)):
        own += ", spaced otherwise"
    raise ValueError(f"has {own}, not {other}")


def _span(axis: np.ndarray) -> str:
    return f"{len(axis)} points from {axis[0]:g} to {axis[-1]:g}"


def in_line(values: Any, axes: Axes, reference: Axes) -> Any:
    """`values`, turned where its last `axes` run against those of `reference`."""
    for mode, pair in enumerate(zip(axes, reference, strict=True), -len(axes)):
        try:
            backwards = reversed_axis(*pair)
        except ValueError as error:
            which = "its axis" if len(axes) == 1 else f"its axis {mode + len(axes)}"
            raise ValueError(f"{which} {error}") from None
        values = np.flip(values, mode) if backwards else values
    return values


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
        return _parts(X[0] if X else None)[1:]
    _, axes, names, channels = _parts(X)
    return axes[1:], names[1:], channels


def like(X: Any, axes: Axes, names: tuple[str, ...], channels: tuple[str, ...]) -> Any:
    """The values of a sample, a block or a list of them, in the order of the standards'."""
    if isinstance(X, list | tuple):
        labelled = any(hasattr(own, "axes") or hasattr(own, "coords") for own in X)
        return [like(own, axes, names, channels) for own in X] if labelled else X
    if hasattr(X, "coords") and names and set(names) <= set(X.dims):
        X = X.transpose(..., *names)
    values, own_axes, _, own = _parts(X)
    if channels and own and own != channels:
        if lacking := [name for name in channels if name not in own]:
            raise ValueError(f"X lacks the standards' column {lacking[0]!r}")
        values = _parts(X[list(channels)])[0]
    if not 0 < len(axes) <= len(own_axes):
        return values
    try:
        return in_line(values, own_axes[-len(axes) :], axes)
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
