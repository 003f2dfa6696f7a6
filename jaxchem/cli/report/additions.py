"""The lines of standard addition, and the test for a matrix effect."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..rows.additions import Line
from .page import Page
from .summary import matrix_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 12


def add_additions(page: Page, lines: list[Line]) -> None:
    if not lines:
        return
    page.heading("Standard addition")
    page.text(
        "The results of these samples come from their own additions. Each point is a run as the "
        "external standards read it, so without a matrix effect the line has a slope of 1."
    )
    for line in lines[:_MOST_DRAWN]:
        page.figure(matrix_effect(line), _draw, line, small=True)
    for line in lines[_MOST_DRAWN:]:
        page.text(matrix_effect(line))


def _draw(line: Line, ax: Axes) -> None:
    ends = np.array([-line.concentration, line.added.max()])
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(ends, line.intercept + line.slope * ends, label="additions")
    ax.plot(ends, line.intercept + ends, "--", color="0.5", label="standards' slope")
    ax.plot(line.added, line.read, "o", color="C0")
    ax.set(xlabel="added", ylabel="read")
    ax.legend()
