"""Figures of predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import merit
from ..calibration.model import Model
from ..core.method import Prediction
from ..core.thresholds import COVERAGE
from .canvas import canvas, legend, name_point, names_or, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LINES = 300


def _paired(true: ArrayLike, predicted: Prediction | ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    pair = (
        np.asarray(true, float),
        np.asarray(getattr(predicted, "concentrations", predicted), float),
    )
    true, predicted = (a.reshape(len(a), -1) for a in pair)
    if true.shape != predicted.shape:
        raise ValueError(f"true has shape {true.shape}, but found has {predicted.shape}")
    return true, predicted


def found_against_nominal(
    true: ArrayLike,
    found: Prediction | ArrayLike,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`found` is a prediction or concentrations. Bars are 95 % intervals; a ring marks a flag."""
    (true, values), ax = _paired(true, found), canvas(ax)
    names = names_or(names, true.shape[1], "analyte")
    std, flagged = getattr(found, "std", None), np.asarray(getattr(found, "status", 0)) != 0
    bars = None if not isinstance(found, Prediction) or std is None else COVERAGE * np.asarray(std)
    handles = []
    for index, (x, y) in enumerate(zip(true.T, values.T, strict=True)):
        bar = None if bars is None else np.nan_to_num(bars.reshape(true.shape)[:, index], posinf=0)
        handles.append(ax.errorbar(x, y, bar, fmt="o", ms=4, elinewidth=0.8)[0])
    ringed = np.broadcast_to(flagged.reshape(-1, 1), true.shape) & np.isfinite(true + values)
    if ringed.any():
        handles += ax.plot(true[ringed], values[ringed], "o", ms=9, mfc="none", color="black")
        names = [*names, "flagged"]
    if np.isfinite(true).any():
        ends = [np.nanmin(true), np.nanmax(true)]
        ax.plot(ends, ends, color="0.6", lw=0.8, zorder=0)
    legend(ax, handles, names)
    return titled(ax, "nominal", "found")


def ejcr(
    true: ArrayLike,
    found: Prediction | ArrayLike,
    *,
    names: Sequence[str] | None = None,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The joint confidence region of slope and intercept; the cross is the ideal line.

    Intercepts are in % of each analyte's largest value. One with under 3 levels is left out.
    """
    (true, values), ax = _paired(true, found), canvas(ax)
    handles, shown, angle = [], [], np.linspace(0, 2 * np.pi, 200)
    for name, x, y in zip(names_or(names, true.shape[1], "analyte"), true.T, values.T, strict=True):
        finite = np.isfinite(x + y)
        if len(np.unique(x[finite])) < 3:
            continue
        x, y = (100 * v[finite] / np.abs(x[finite]).max() for v in (x, y))
        fit = merit.ejcr(x, y, confidence=confidence)
        centre, design = np.array([fit.slope, fit.intercept]), np.column_stack([x, np.ones_like(x)])
        squared_radius = 2 * float(fit.critical) * np.sum((y - design @ centre) ** 2) / (len(x) - 2)
        axes = np.linalg.cholesky(np.linalg.inv(design.T @ design)) * squared_radius**0.5
        handles += ax.plot(*(centre[:, None] + axes @ [np.cos(angle), np.sin(angle)]))
        shown.append(name)
    ax.plot(1, 0, "+", color="black", ms=12)
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(axis="x", nbins=5)
    legend(ax, handles, shown)
    return titled(ax, "slope", "intercept (% of the largest value)")


def influence(model: Model, *, names: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """Each standard's misfit against its leverage. One above the line is an outlier.

    Dots show the left-out concentration that is furthest off, and crosses the signal's residual.
    The further right a standard lies, the more it moves the results.
    """
    if (report := model.standards) is None:
        raise ValueError(
            "this model is from release 0.1.0, which judged no standards: calibrate anew"
        )
    ax, leverage = canvas(ax), np.asarray(report.leverage)
    errors = np.abs(np.asarray(report._references) - report.concentrations) / report._limits
    heights = np.maximum([np.nan_to_num(errors).max(axis=1), np.max(report._excess, axis=1)], 0.01)
    handles = [ax.plot(leverage, y, mark, ms=5)[0] for y, mark in zip(heights, "ox", strict=True)]
    ax.axhline(1, color="0.6", lw=0.8, zorder=0)
    names = (
        list(map(str, range(len(leverage))))
        if names is None
        else names_or(names, len(leverage), "standard")
    )
    ax.set(xlim=(-0.03, 1.1), yscale="log")
    for i in np.flatnonzero(report.status):
        name_point(ax, names[i], leverage[i], heights[:, i].max())
    legend(ax, handles, ["concentration", "signal"])
    return titled(ax, "leverage", "misfit, as a multiple of its limit")


def residuals(
    found: Prediction, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Each sample's residual against the count of interferents; a dot marks the count taken."""
    if found.trial_residuals is None or found.interferents is None:
        raise ValueError(
            "this prediction has no trial_residuals: its method counts no interferents"
        )
    trials, counts, ax = (
        np.asarray(found.trial_residuals),
        np.asarray(found.interferents),
        canvas(ax),
    )
    handles, names = [], names_or(names, len(trials), "sample")
    for trial, count in zip(trials[:_MOST_LINES], counts, strict=False):
        tried = np.flatnonzero(trial > 0)
        handles += ax.plot(tried, trial[tried], lw=0.9, color="C0" if len(trials) > 10 else None)
        ax.plot(count, trial[count] or np.nan, "o", ms=4, color=handles[-1].get_color())
    ax.set_xticks(np.flatnonzero((trials > 0).any(axis=0)))
    ax.set_yscale("log" if (trials > 0).any() else "linear")
    legend(ax, handles, names if len(trials) <= 10 else [])
    return titled(ax, "interferents", "residual")
