"""The report of a quantification."""

import jax
import numpy as np

from ... import plot
from ..analysis import Analysis
from ..crops import cropped
from ..output import Invocation
from ..specs import written
from . import figures
from .additions import add_additions
from .checks import add_first_figure, add_validation
from .flagged import add_flagged
from .importance import add_importance
from .page import Page
from .results import LEGEND, Row, of_standards
from .summary import Summary

_MERITS = {"lod": "LOD", "loq": "LOQ", "sensitivity": "sensitivity", "selectivity": "selectivity"}


def analysis_report(
    analysis: Analysis, summary: Summary, rows: list[Row], title: str, invocation: Invocation
) -> bytes:
    page, model, sheet = Page(title), analysis.model, analysis.sheet
    page.verdict(summary.headline, flagged=bool(summary.actions))
    with page.opening(summary.actions, summary.used):
        first = add_first_figure(page, analysis)

    standards, samples = of_standards(rows)
    page.heading("Results")
    flags = ' Do not rely on a shaded result, marked "!".'
    page.text(LEGEND + flags * any(row.flagged for row in samples or standards))
    page.results(analysis.analytes, samples or standards)
    add_flagged(page, analysis)
    add_additions(page, analysis.lines)

    page.heading("Calibration")
    _add_merits(page, analysis)
    add_validation(page, analysis, first)
    if samples and standards:
        page.heading("The standards, as the model reads them", 3)
        page.results(analysis.analytes, standards)

    page.heading("Model and signals")
    trials = analysis.prediction.trial_residuals
    if trials is not None and trials.shape[1] > 1 and np.any(analysis.prediction.interferents):
        shown = analysis.samples
        caption = "Residual against the count of interferents. A dot marks the count taken."
        names = [analysis.names[i] for i in np.flatnonzero(shown)]
        page.figure(
            caption,
            plot.residuals,
            jax.tree.map(lambda x: x[shown], analysis.prediction),
            names=names,
        )
    figures.add_model(page, model, cropped(sheet.X, model.preprocess), analysis.analytes)
    add_importance(page, analysis)
    strongest = {}
    for roles in ["standard"], ["test", "unknown"]:
        usable = [row for row in analysis.rows[analysis.having(*roles)] if not sheet.problems[row]]
        for row in sorted(usable, key=lambda row: -np.nansum(sheet.X.values[row] ** 2))[:1]:
            strongest[f"{sheet.names[row]}, the strongest {sheet.roles[row]} sample."] = row
    figures.add_samples(page, sheet.X, strongest, model.preprocess)
    settings = [("method", written(model.method))]
    settings += [("preprocessing", written(step)) for step in model.preprocess]
    return page.finished(invocation, settings)


def _add_merits(page: Page, analysis: Analysis) -> None:
    def median(name: str, analyte: int) -> float:
        values = getattr(analysis.prediction, name)
        values = np.empty(0) if values is None else values[analysis.samples, analyte]
        known = values[~np.isnan(values)]
        return float(f"{np.median(known):.2g}") if known.size else np.nan

    page.text(
        "Medians over the samples. Sensitivity is the signal for each unit of concentration that "
        "no other compound can make, and selectivity its share of the analyte's whole signal."
    )
    if analysis.prediction.shifts is not None and np.any(analysis.prediction.shifts):
        page.text(
            "Where peaks move, a sample's LOD and LOQ rise with the analyte that it holds. For a "
            "validation, quote those of a sample without the analyte."
        )
    merits = [[name, *(median(m, a) for m in _MERITS)] for a, name in enumerate(analysis.analytes)]
    page.table(["analyte", *_MERITS.values()], merits)
    if analysis.accuracy:
        page.text("Errors against the listed values, flagged results included.")
        rows = [(*row[:3], *(float(f"{x:.2g}") for x in row[3:])) for row in analysis.accuracy]
        page.table(["analyte", "role", "samples", "RMSE", "relative, %"], rows)
