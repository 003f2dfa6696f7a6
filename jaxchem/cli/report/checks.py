"""The figures that hold results against the values in the sheet."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from ... import plot
from ...core.method import Prediction
from ...plot.canvas import canvas, legend, name_point, titled
from ..analysis import Analysis
from .page import Page
from .rounding import COVERAGE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 8  # points in a figure
_MOST_TICKS = 20
_ONE_SCALE = 5  # analytes whose largest amounts differ by more are drawn in % of them


def add_first_figure(page: Page, analysis: Analysis) -> str:
    """The one that says most. Returns the role whose listed values it shows, if it does."""
    if any(not verdict.dropped for verdict in (analysis.verdicts or {}).values()):
        if _add_standards(page, analysis):
            return "standard"
    if _add_tests(page, analysis):
        return "test"
    ring = " A ring marks a flag." * bool(analysis.flagged[analysis.samples].any())
    page.figure(f"The results, with 95 % intervals.{ring}", _draw_results, analysis)
    return ""


def add_validation(page: Page, analysis: Analysis, shown: str) -> None:
    if shown != "test":
        _add_tests(page, analysis)
    if shown != "standard":
        _add_standards(page, analysis)
    standards = analysis.sheet.having("standard")
    if analysis.verdicts and len(standards) > 3:
        caption = "Each standard's misfit. One above the line is an outlier."
        names = [analysis.sheet.names[row] for row in standards]
        page.figure(caption, plot.influence, analysis.model, names=names)
    # Standards flatter their own calibration, so they stand in only where there are no tests.
    for role, which in ("test", "test samples"), ("standard", "standards themselves"):
        chosen = analysis.having(role)
        true, predicted = analysis.nominal[chosen], analysis.prediction.concentrations[chosen]
        if any(len(np.unique(x[np.isfinite(x)])) > 2 for x in (true + 0 * predicted).T):
            caption = (
                f"Slope and intercept of found against listed, for the {which}. A 95 % region "
                "(EJCR) that holds the cross shows no bias."
            )
            page.figure(caption, plot.ejcr, true, predicted, names=analysis.analytes)
            break


def _add_tests(page: Page, analysis: Analysis) -> bool:
    tests = analysis.having("test")
    true, prediction = (
        analysis.nominal[tests],
        jax.tree.map(lambda x: x[tests], analysis.prediction),
    )
    if not np.isfinite(true + prediction.concentrations).any():
        return False
    names = [analysis.names[i] for i in np.flatnonzero(tests)]
    caption = "The test samples against their listed values, with 95 % intervals."
    page.figure(caption, _draw_against, true, prediction, names, analysis.analytes)
    return True


def _add_standards(page: Page, analysis: Analysis) -> bool:
    if analysis.verdicts is None or analysis.model.standards is None:
        return False
    report = jax.device_get(analysis.model.standards)
    kept = analysis.having("standard")[np.isin(analysis.rows, analysis.sheet.having("standard"))]
    read = np.where(kept[:, None], report.concentrations, np.nan)
    if not np.isfinite(report._references + read).any():
        return False
    prediction = analysis.prediction._replace(concentrations=read, status=report.status, std=None)
    names = [analysis.sheet.names[row] for row in analysis.sheet.having("standard")]
    caption = "Each standard as the others read it. A sound one lies on the line."
    page.figure(caption, _draw_against, report._references, prediction, names, analysis.analytes)
    return True


def _scales(values: Array | np.ndarray) -> tuple[np.ndarray, str]:
    """A factor for each analyte, and what to add to the titles of the axes."""
    largest = np.abs(np.where(np.isfinite(values), values, 0)).max(axis=0)
    if largest.max() <= _ONE_SCALE * largest.min(where=largest > 0, initial=np.inf):
        return np.ones_like(largest), ""
    return 100 / np.where(largest > 0, largest, largest.max()), ", % of the largest"


def _draw_against(
    true: Array | np.ndarray,
    prediction: Prediction,
    names: list[str],
    analytes: Sequence[str],
    ax: Axes,
) -> None:
    scales, unit = _scales(true)
    true, values = true * scales, prediction.concentrations * scales
    std = None if prediction.std is None else prediction.std * scales
    flagged, errors = (
        np.flatnonzero(prediction.status),
        np.nan_to_num(np.abs(values - true), nan=-1),
    )
    few = len(flagged) <= _MOST_NAMED  # then only the result that is furthest off gets a ring
    prediction = prediction._replace(
        concentrations=values, std=std, status=prediction.status * (not few)
    )
    titled(
        plot.found_against_nominal(true, prediction, names=analytes, ax=ax),
        "listed" + unit,
        "found" + unit,
    )
    for i in flagged if few else ():
        if errors[i, worst := np.argmax(errors[i])] >= 0:
            ax.plot(true[i, worst], values[i, worst], "o", ms=9, mfc="none", color="black")
            name_point(ax, names[i], float(true[i, worst]), float(values[i, worst]))


def _shortened(name: str) -> str:
    """A run's number may stand at either end."""
    return name if len(name) <= 15 else f"{name[:7]}…{name[-7:]}"


def _draw_results(analysis: Analysis, ax: Axes) -> None:
    prediction, chosen, ax = analysis.prediction, np.flatnonzero(analysis.samples), canvas(ax)
    scales, unit = _scales(prediction.concentrations[chosen])
    values, places = prediction.concentrations[chosen] * scales, np.arange(len(chosen)) + 1
    std = (
        0 * values
        if prediction.std is None
        else np.nan_to_num(prediction.std[chosen], posinf=0) * scales
    )
    handles = [
        ax.errorbar(places, y, COVERAGE * bar, fmt="o", ms=4, elinewidth=0.8)[0]
        for y, bar in zip(values.T, std.T, strict=True)
    ]
    flagged = analysis.flagged[chosen]
    ax.plot(places[flagged], values[flagged], "o", ms=9, mfc="none", color="black")
    ax.axhline(0, color="0.6", lw=0.8, zorder=0)
    if named := len(chosen) <= _MOST_TICKS:
        names = [_shortened(analysis.names[i]) for i in chosen]
        ax.set_xticks(places, names, rotation=45, ha="right", size="small", parse_math=False)
    legend(ax, handles, analysis.analytes)
    titled(ax, "sample" * (not named), "found" + unit)
