"""Each flagged sample beside what the method made of it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ... import plot
from ..analysis import Analysis, Parts
from ..crops import cropped
from .figures import Axis, add_profiles, sample_axes
from .page import Page

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def add_flagged(page: Page, analysis: Analysis) -> None:
    if not analysis.parts:
        return
    page.heading("A closer look")
    page.text(
        "After preprocessing, data = fit + interferents + residual. A sound residual is noise: a "
        "spot is a spike, a band a compound that is not modelled, and the shape of a peak means "
        "that it changed or saturated the detector."
    )
    axes = sample_axes(cropped(analysis.sheet.X, analysis.model.preprocess))
    for i, parts in analysis.parts.items():
        status, reason = analysis.flag(i)
        page.heading(f"{analysis.names[i]}: {status}", 3)
        page.text(f"{reason[:1].upper()}{reason[1:]}.")
        shape = parts.data.shape
        own = list(axes) if len(axes) == len(shape) else [(None, "")] * len(shape)
        if analysis.sheet.ph is not None:  # rows of its own, which need be in no order
            own[0] = None, "row"
        own = [
            axis if axis[0] is None or len(axis[0]) == size else (None, "")
            for axis, size in zip(own, shape, strict=True)
        ]
        (_add_lines if len(shape) == 1 else _add_images)(page, parts, own)


def _add_lines(page: Page, parts: Parts, axes: list[Axis]) -> None:
    lines = {"data": parts.data, "fit": parts.fit}
    lines |= {"interferents": parts.interferents} if np.nansum(parts.interferents**2) else {}
    add_profiles(page, "Data and fit.", np.stack(list(lines.values())), axes[0], names=list(lines))
    add_profiles(page, "Residual.", parts.residual[None], axes[0], names=["residual"])


def _add_images(page: Page, parts: Parts, axes: list[Axis]) -> None:
    """The residual has a scale of its own. Of a cube, the layer that fits worst is shown."""
    layers = [np.reshape(part, (*part.shape[:2], -1)) for part in parts]
    worst = int(np.argmax(np.nansum(layers[-1] ** 2, axis=(0, 1))))
    where = f", layer {worst + 1}" * (layers[0].shape[2] > 1)
    *signals, residual = (part[..., worst] for part in layers)
    positions, labels = zip(*axes[:2], strict=True)

    def draw(values: np.ndarray, colours: str, low: float, high: float, ax: Axes) -> None:
        image = plot.landscape(values, positions, labels=labels, ax=ax).collections[0]
        image.set(clim=(low, high), cmap=colours)
        ax.set_facecolor("0.8")  # which shows in missing cells

    scale = np.nanmin(signals), np.nanmax(signals)
    for name, values in zip(("Data", "Fit", "Interferents"), signals, strict=True):
        none = ": none" * (not np.nansum(values**2))
        page.figure(f"{name}{where}{none}.", draw, values, "viridis", *scale, small=True)
    most = np.nanmax(np.abs(residual))
    page.figure(f"Residual{where}.", draw, residual, "RdBu_r", -most, most, small=True)
