"""The commands `quantify`, `calibrate` and `predict`."""

import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...calibration.model import Model
from ...io.measurement import Measurement, name_and_unit
from ...io.progress import stage
from ...io.samples import Loaded
from ...io.saved import model as saved
from ...io.sheet import Reading, Sheet, files_as_sheet, sheet_from, sheet_grid
from ...io.source import FileError
from ...io.tables.columns import find_header
from ...io.writing import as_csv
from .. import specs
from ..analysis import Analysis, analysed, calibrated, verdicts
from ..choices import planned
from ..output import Outcome, require_free, write
from ..report import terminal
from ..report.quantification import analysis_report
from ..report.results import by_sample
from ..report.summary import of_analysis, of_calibration
from ..rows.internal import Added, as_calibrated, without_internal_standard

RESULTS = "concentrations.csv", "concentrations-wide.csv", "report.html"


def reading(options: Namespace) -> Reading:
    return Reading(options.variable, options.decimal, options.encoding)


def _calibrated(options: Namespace) -> tuple[Sheet, Model, Added | None]:
    runs, how = specs.is_titration(options), reading(options)
    if options.sheet.is_dir():
        example = "`jaxchem sheet FOLDER` drafts one"
        raise FileError(options.sheet, f"is a folder: give a sheet that lists its files; {example}")
    with stage("reading"):
        sheet = sheet_from(sheet_grid(options.sheet, how), how, runs=runs)
    sheet, added = without_internal_standard(sheet, options.internal_standard)
    try:
        with stage("calibrating"):
            plan = planned(sheet, options, added)
            for fact in {"batch", "ph"} - set(plan.method.facts):
                if getattr(sheet, fact) is not None:
                    warnings.warn(f"{type(plan.method).__name__} ignores the {fact}", stacklevel=1)
                    sheet = replace(sheet, **{fact: None})  # type: ignore[arg-type]
            asked = options.reference_error, added, options.drop_outliers
            model = jax.block_until_ready(calibrated(sheet, plan.method, plan.steps, *asked))
    except ValueError as error:
        raise FileError(options.sheet, str(error)) from error
    options.why, options.choices = plan.why, plan.reasons
    return sheet, model, added


def quantify(options: Namespace) -> Outcome:
    require_free((options.out / name for name in RESULTS), options, [options.sheet])
    sheet, model, added = _calibrated(options)
    options.title = f"Quantification of {options.sheet}"
    with stage("solving"):
        analysis = analysed(sheet, model, options.interferents, added, verdicts(sheet, model))
    return finish(analysis, options)


def calibrate(options: Namespace) -> Outcome:
    require_free([options.out], options, [options.sheet])
    sheet, model, _ = _calibrated(options)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    saved.save(model, options.out, overwrite=options.force)
    summary = of_calibration(sheet, model, verdicts(sheet, model), options)
    summary = summary._replace(headline=summary.headline or "No standard is flagged.")
    return Outcome(f"{terminal.opening(summary)}\n\nSaved {options.out}", bool(summary.actions))


def predict(options: Namespace) -> Outcome:
    require_free((options.out / name for name in RESULTS), options, options.samples)
    model, how = saved.load(options.model), reading(options)
    names, units = zip(
        *map(name_and_unit, model.axis_names or [""] * len(model.sample_shape)), strict=True
    )
    sample = Measurement(
        values=np.broadcast_to(np.nan, model.sample_shape),
        axes=model.axes,
        names=names,
        units=units,
    )
    like, runs = Loaded(sample, str(options.model)), "ph" in model.method.facts
    first, *others = options.samples
    with stage("reading"):
        if not others and _is_sheet(first, how, len(model.sample_shape)):
            sheet = sheet_from(sheet_grid(first, how), how, like=like, runs=runs)
        else:
            sheet = files_as_sheet(options.samples, how, like, runs)
    if options.batch is not None:
        sheet = replace(sheet, batch=np.full(len(sheet.names), options.batch.casefold()))
    if all(sheet.problems):
        rows = "; a table of several spectra needs one in each row" * (len(model.sample_shape) == 1)
        raise ValueError(sheet.problems[0] + rows * ("its shape is" in sheet.problems[0]))
    sheet, added = as_calibrated(sheet, model)
    options.title = f"Quantification with {options.model}"
    with stage("solving"):
        analysis = analysed(sheet, model, options.interferents, added)
    return finish(analysis, options)


def _is_sheet(path: Path, how: Reading, axes: int) -> bool:
    """A table with channels in its header lists spectra, unless a sample is itself a matrix."""
    try:
        header = find_header(sheet_grid(path, how))
    except FileError:  # an instrument's own format
        return False
    return header is not None and (not header[1].columns or axes == 1)


def wide_table(records: list[dict[str, Any]]) -> list[list[Any]]:
    """A sample a row. A flag stays in sight, since a number is easily copied without it."""
    analytes = list(dict.fromkeys(record["analyte"] for record in records))
    samples: list[tuple[tuple[str, str], dict[str, Any]]] = []
    for record in records:
        key = record["sample"], record["role"]
        if not samples or samples[-1][0] != key or record["analyte"] in samples[-1][1]:
            samples.append((key, {}))
        samples[-1][1][record["analyte"]] = record

    def said(own: dict[str, Any], field: str, usual: str) -> str:
        texts = {analyte: record[field] for analyte, record in own.items()}
        if len(set(texts.values())) == 1:
            return next(iter(texts.values()))
        return "; ".join(f"{analyte}: {text}" for analyte, text in texts.items() if text != usual)

    stds = [f"{analyte} std" for analyte in analytes]
    rows: list[list[Any]] = [["sample", "role", *analytes, *stds, "status", "note"]]
    for key, own in samples:
        cells = [own.get(a, {}).get(f, np.nan) for f in ("concentration", "std") for a in analytes]
        rows.append([*key, *cells, said(own, "status", "CONVERGED"), said(own, "note", "")])
    return rows


def finish(analysis: Analysis, options: Namespace) -> Outcome:
    records = analysis.records()
    table = as_csv([list(records[0]), *(list(record.values()) for record in records)])
    wide = as_csv(wide_table(records))
    if (checked := analysis.with_checks()) is not analysis:  # the CSV keeps the sheet's roles
        analysis, records = checked, checked.records()
    summary, rows = of_analysis(analysis, records, options), by_sample(records)
    text = [terminal.opening(summary), terminal.results(analysis, rows)]
    if options.out is not None:
        paths = [options.out / name for name in RESULTS]
        write({paths[0]: table, paths[1]: wide})  # first, so no fault in a figure can lose them
        with stage("drawing the report"):
            write({paths[2]: analysis_report(analysis, summary, rows, options)})
        text.append(f"Wrote {paths[0]}, {paths[1]} and {paths[2]}")
    errors = [f"not predicted: {problem}" for problem in filter(None, analysis.problems)]
    return Outcome("\n\n".join(text), bool(analysis.flagged.any()), errors)
