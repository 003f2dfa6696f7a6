"""The figures of what a PLS model uses."""

from dataclasses import replace

import numpy as np

from ... import merit
from ...methods.pls import UPLS
from ..analysis import Analysis
from ..crops import cropped
from .figures import add_profiles, add_samples, sample_axes
from .page import Page


def add_importance(page: Page, analysis: Analysis) -> None:
    """Where the sheet holds the model's own standards."""
    model, sheet, rows = analysis.model, analysis.sheet, analysis.rows[analysis.having("standard")]
    if not isinstance(model.method, UPLS) or not rows.size or model._internal is not None:
        return
    try:
        importance = merit.importance(model, sheet.X.values[rows], sheet.Y[rows])
    except ValueError:  # other standards, beside a saved model
        return
    X = cropped(sheet.X, model.preprocess)
    axes = sample_axes(X) or [(None, "")]
    for name, measure, meaning in (
        ("VIP", importance.vip, "Channels above 1 count more than the average."),
        (
            "Selectivity ratio",
            importance.selectivity_ratio,
            "Variance that follows the analyte, over the rest.",
        ),
    ):
        values = np.where(np.isinf(measure), np.nan, measure)
        if len(axes) == 1 or values.shape[1:] != X.values.shape[1:]:
            lines = values.reshape(len(values), -1)
            add_profiles(page, f"{name}. {meaning}", lines, axes[0], names=analysis.analytes)
        else:
            shown = [i for i, image in enumerate(values) if np.isfinite(image).any()]
            captions = {f"{name} of {analysis.analytes[i]}. {meaning}": i for i in shown}
            add_samples(page, replace(X, values=values), captions, ())
