"""Figures of resolved images."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..resolve.mcr import MCRFit
from .canvas import canvas, legend, names_or, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ACROSS = 4
# They add as light does, so that the first three components are red, green and blue.
_LIGHTS = (1, 0, 0), (0, 1, 0), (0, 0.3, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1)


def maps(
    fit: MCRFit,
    *,
    names: Sequence[str] | None = None,
    image: int = 0,
    ax: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Each component's map, from `mcr_als(..., image=True)`. Masked pixels are grey.

    `image` chooses among several. `ax` has one axes for each component, as the result has.
    """
    if not getattr(fit, "_maps", ()):
        raise ValueError("maps takes the result of mcr_als with image=True")
    if not 0 <= image < len(fit._maps):
        raise ValueError(f"there is no image {image}: the fit has {len(fit._maps)}, counted from 0")
    values = np.asarray(fit.concentrations_by_submatrix[image])
    count = values.shape[2]
    if ax is None:
        from matplotlib import pyplot

        across, down = min(count, _MOST_ACROSS), -(-count // _MOST_ACROSS)
        figure = pyplot.figure(figsize=(3.2 * across, 2.8 * down), layout="constrained")
        ax = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    if len(ax := np.array(ax, object).ravel()) != count:
        raise ValueError(f"ax has {len(ax)} axes for {count} components")
    for component, name in enumerate(names_or(names, count, "component")):
        one_map(values[..., component], title=name, ax=ax[component])
    return ax


def one_map(
    values: ArrayLike,
    places: Sequence[np.ndarray | None] = (None, None),
    labels: Sequence[str] = ("", ""),
    title: str = "",
    ax: Axes | None = None,
) -> Axes:
    """`values` is (y, x), and `places` and `labels` are in that order."""
    from matplotlib import colormaps

    ax, colours = canvas(ax), colormaps["viridis"].with_extremes(bad="0.8")
    shown = ax.imshow(values, cmap=colours, extent=_extent(places), interpolation="nearest")
    ax.figure.colorbar(shown, ax=ax)
    return titled(ax, labels[1], labels[0], title)


def composite(
    values: ArrayLike,
    places: Sequence[np.ndarray | None],
    labels: Sequence[str],
    ax: Axes | None = None,
) -> Axes:
    """The first maps of (y, x, components), each in a colour of its own and at its own scale."""
    from matplotlib.patches import Patch

    ax, values = canvas(ax), np.asarray(values)[..., : len(_LIGHTS)]
    lights, brightest = (
        np.array(_LIGHTS[: values.shape[2]]),
        np.nanpercentile(values, 99.5, axis=(0, 1)),
    )
    mixed = np.clip(values / np.where(brightest > 0, brightest, 1), 0, 1) @ lights
    ax.imshow(
        np.nan_to_num(np.minimum(mixed, 1), nan=0.8),
        extent=_extent(places),
        interpolation="nearest",
    )
    legend(ax, [Patch(color=light) for light in lights], names_or(None, len(lights), "component"))
    return titled(ax, labels[1], labels[0])


def _extent(places: Sequence[np.ndarray | None]) -> tuple[float, float, float, float] | None:
    axes = [axis for axis in places if axis is not None and len(axis) > 1]
    if len(axes) < len(places):
        return None
    (top, bottom), (left, right) = (
        (axis[0] - (axis[1] - axis[0]) / 2, axis[-1] + (axis[-1] - axis[-2]) / 2) for axis in axes
    )
    return left, right, bottom, top
