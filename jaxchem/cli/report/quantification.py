"""The report of a quantification."""

from argparse import Namespace

import jax
import numpy as np

from ... import plot
from ...core.status import Status
from ..analysis import Analysis, said
from ..crops import cropped
from ..specs import written
from . import figures
from .importance import add_importance
from .page import Page

_COLUMNS = (
    *("sample", "role", "analyte", "nominal", "concentration"),
    *("std", "lod", "loq", "interferents", "status", "note"),
)


def analysis_report(analysis: Analysis, options: Namespace) -> bytes:
    page, model, sheet = (
        Page(getattr(options, "title", "Quantification")),
        analysis.model,
        analysis.sheet,
    )
    records = analysis.records()
    flagged = np.count_nonzero(analysis.flagged)
    page.text(f"{len(analysis.rows)} samples by {type(model.method).__name__}; {flagged} flagged.")
    for choice in getattr(options, "choices", ()):
        page.text(choice)
    if model.status != 0:
        page.text(f"The calibration itself is {Status(int(model.status)).name}.", flagged=True)
    for row, verdict in (analysis.verdicts or {}).items():
        page.text(said(sheet.names[row], verdict), flagged=not verdict.dropped)
    if flagged:
        page.text("Do not rely on a flagged result. Its note says why.", flagged=True)

    page.heading("Concentrations")
    page.text("A 95 % interval is ±1.96 std, where the model holds. Units are those of the sheet.")
    for of_standards in False, True:
        if chosen := [
            record for record in records if (record["role"] == "standard") == of_standards
        ]:
            rows = [[record[name] for name in _COLUMNS] for record in chosen]
            marks = [record["status"] != "CONVERGED" for record in chosen]
            folded = of_standards and len(chosen) < len(records) and not any(marks)
            page.table(_COLUMNS, rows, marks, "The standards" * folded)

    if accuracy := analysis.accuracy():
        page.heading("Accuracy")
        page.table(["analyte", "role", "samples", "RMSE", "relative error, %"], accuracy)
        _add_validation(page, analysis)

    page.heading("Model")
    if analysis.verdicts is not None and len(standards := sheet.having("standard")) > 3:
        caption = "Each standard as the others have it. One above the line is an outlier."
        page.figure(caption, plot.influence, model, names=[sheet.names[row] for row in standards])
    trials = analysis.found.trial_residuals
    if trials is not None and trials.shape[1] > 1:
        shown = ~analysis.having("standard") | analysis.having("standard").all()
        caption = "Residual against the count of interferents. A dot marks the count taken."
        names = [sheet.names[row] for row in analysis.rows[shown]]
        page.figure(
            caption, plot.residuals, jax.tree.map(lambda x: x[shown], analysis.found), names=names
        )
    figures.add_model(page, model, cropped(sheet.X, model.preprocess), analysis.analytes)
    add_importance(page, analysis)

    page.heading("Signals")
    strongest = {}
    for roles in ["standard"], ["test", "unknown"]:
        usable = [row for row in sheet.having(*roles) if not sheet.problems[row]]
        for row in sorted(usable, key=lambda row: -np.nansum(sheet.X.values[row] ** 2))[:1]:
            strongest[f"{sheet.names[row]}, the strongest {sheet.roles[row]} sample."] = row
    figures.add_samples(page, sheet.X, strongest, model.preprocess)
    settings = [("method", written(model.method))]
    settings += [("preprocessing", written(step)) for step in model.preprocess]
    return page.finished(options, settings)


def _add_validation(page: Page, analysis: Analysis) -> None:
    """On the test samples if there are any, since standards flatter their own calibration."""
    referenced = np.isfinite(analysis.nominal + analysis.found.concentrations).any(axis=1)
    role = "test" if (analysis.having("test") & referenced).any() else "standard"
    chosen, which = (
        analysis.having(role),
        "test samples" if role == "test" else "standards themselves",
    )
    true, found = analysis.nominal[chosen], jax.tree.map(lambda x: x[chosen], analysis.found)
    tops = np.abs(np.nan_to_num(true)).max(axis=0)
    # Analytes in very different amounts cannot share one scale.
    groups = (
        [slice(None)]
        if tops.max() < 5 * tops.min()
        else [slice(a, a + 1) for a in np.flatnonzero(tops)]
    )
    for group in groups:
        std = None if found.std is None else found.std[:, group]
        part = found._replace(concentrations=found.concentrations[:, group], std=std)
        caption = f"Found against nominal for the {which}, with 95 % intervals."
        page.figure(
            caption,
            plot.found_against_nominal,
            true[:, group],
            part,
            names=analysis.analytes[group],
        )
    if any(len(np.unique(values[np.isfinite(values)])) > 2 for values in true.T):
        caption = f"EJCR at 95 % for the {which}. One that holds the cross shows no bias."
        page.figure(caption, plot.ejcr, true, found, names=analysis.analytes)
