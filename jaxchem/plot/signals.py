"""Figures of signals and of resolved profiles."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .canvas import canvas, legend, names_or, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def profiles(
    values: ArrayLike,
    axis: ArrayLike | None = None,
    *,
    bands: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Profiles, (components, points), along `axis`, which `label` names.

    `bands` is (2, components, points), such as `feasible_bands(fit).spectra`, and is shaded.
    """
    values, ax = np.atleast_2d(np.asarray(values, float)), canvas(ax)
    x = np.arange(values.shape[1]) if axis is None else np.asarray(axis, float)
    if values.ndim != 2 or x.shape != values.shape[1:]:
        raise ValueError(f"values must be (components, {len(x)} points), not {values.shape}")
    if bands is not None and np.shape(bands) != (2, *values.shape):
        raise ValueError(f"bands must have shape {(2, *values.shape)}, not {np.shape(bands)}")
    # No line is drawn across a stretch that was not measured.
    steps = np.abs(np.diff(x))
    gaps = np.flatnonzero(steps > 20 * np.median(steps)) + 1 if steps.size else np.empty(0, int)

    def broken(line: ArrayLike) -> np.ndarray:
        return np.insert(np.asarray(line, float), gaps, np.nan)

    handles = [ax.plot(broken(x), broken(profile), lw=1.2)[0] for profile in values]
    for index, line in enumerate(handles if bands is not None else ()):
        ends = np.vstack([np.asarray(bands)[:, index], values[index]])
        low, high = broken(ends.min(axis=0)), broken(ends.max(axis=0))
        ax.fill_between(broken(x), low, high, color=line.get_color(), alpha=0.2, lw=0)
    legend(ax, handles, names_or(names, len(values), "component"))
    return titled(ax, label or "point" * (axis is None), "")


def landscape(
    values: ArrayLike,
    axes: Sequence[ArrayLike | None] = (None, None),
    *,
    labels: Sequence[str] = ("", ""),
    title: str = "",
    peaks: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A matrix as an image, with its first axis across. Missing cells are grey.

    `peaks=True` suits GC×GC: a square-root scale, on which small peaks show beside large ones.
    """
    from matplotlib import colormaps
    from matplotlib.colors import Normalize, PowerNorm

    values, ax = np.asarray(values, float), canvas(ax)
    if values.ndim != 2 or not np.isfinite(values).any():
        raise ValueError(f"values must be a matrix with some numbers, not shape {values.shape}")
    x, y = (
        np.arange(n) if a is None else np.asarray(a)
        for a, n in zip(axes, values.shape, strict=True)
    )
    # A scatter ridge or a solvent peak must not take all the colours.
    low, middle, high = np.nanpercentile(values, [0.1, 50, 99.9])
    scale = PowerNorm(0.5, middle, high) if peaks else Normalize(low, high)
    colours = colormaps["viridis"].with_extremes(bad="0.8")
    image = ax.pcolormesh(x, y, values.T, norm=scale, cmap=colours, rasterized=True)
    ax.figure.colorbar(image, ax=ax)
    return titled(ax, labels[0], labels[1], title)
