"""The commands `quantify`, `calibrate` and `predict`."""

import shlex
import warnings
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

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
from ..choices import Reasons, planned
from ..output import Invocation, Printout, require_free, write
from ..report import terminal
from ..report.quantification import analysis_report
from ..report.results import by_sample
from ..report.summary import of_analysis, of_calibration
from ..rows.internal import Added, as_calibrated, without_internal_standard
from ..rows.records import COLUMNS, ResultRecord

RESULTS = "concentrations.csv", "concentrations-wide.csv", "report.html"


def reading(options: Namespace) -> Reading:
    return Reading(options.variable, options.decimal, options.encoding)


def _calibrated(options: Namespace) -> tuple[Sheet, Model, Added | None, Reasons]:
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
    return sheet, model, added, plan.reasons


def quantify(options: Namespace, invocation: Invocation) -> Printout:
    require_free((options.out / name for name in RESULTS), options, [options.sheet])
    sheet, model, added, reasons = _calibrated(options)
    with stage("solving"):
        analysis = analysed(sheet, model, options.interferents, added, verdicts(sheet, model))
    return finish(analysis, f"Quantification of {options.sheet}", reasons, options, invocation)


def calibrate(options: Namespace, invocation: Invocation) -> Printout:
    require_free([options.out], options, [options.sheet])
    sheet, model, _, reasons = _calibrated(options)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    saved.save(model, options.out, overwrite=options.force)
    again = _without_outliers(options, invocation)
    summary = of_calibration(sheet, model, verdicts(sheet, model), reasons, again)
    summary = summary._replace(headline=summary.headline or "No standard is flagged.")
    return Printout(f"{terminal.opening(summary)}\n\nSaved {options.out}", bool(summary.actions))


def predict(options: Namespace, invocation: Invocation) -> Printout:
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
    with stage("solving"):
        analysis = analysed(sheet, model, options.interferents, added)
    return finish(analysis, f"Quantification with {options.model}", Reasons(), options, invocation)


def _is_sheet(path: Path, how: Reading, axes: int) -> bool:
    """A table with channels in its header lists spectra, unless a sample is itself a matrix."""
    try:
        header = find_header(sheet_grid(path, how))
    except FileError:  # an instrument's own format
        return False
    return header is not None and (not header[1].columns or axes == 1)


def wide_table(records: list[ResultRecord]) -> list[list[object]]:
    """A sample a row. A flag stays in sight, since a number is easily copied without it."""
    analytes = list(dict.fromkeys(record.analyte for record in records))
    samples: list[tuple[tuple[str, str], dict[str, ResultRecord]]] = []
    for record in records:
        key = record.sample, record.role
        if not samples or samples[-1][0] != key or record.analyte in samples[-1][1]:
            samples.append((key, {}))
        samples[-1][1][record.analyte] = record

    def said(own: dict[str, ResultRecord], field: str, usual: str) -> str:
        texts = {analyte: getattr(record, field) for analyte, record in own.items()}
        if len(set(texts.values())) == 1:
            return next(iter(texts.values()))
        return "; ".join(f"{analyte}: {text}" for analyte, text in texts.items() if text != usual)

    stds = [f"{analyte} std" for analyte in analytes]
    rows: list[list[object]] = [["sample", "role", *analytes, *stds, "status", "note"]]
    for key, own in samples:
        cells = [getattr(own.get(a), f, np.nan) for f in ("concentration", "std") for a in analytes]
        rows.append([*key, *cells, said(own, "status", "CONVERGED"), said(own, "note", "")])
    return rows


def _without_outliers(options: Namespace, invocation: Invocation) -> str:
    """This command, into another place, since this report is the evidence for dropping them.

    Empty for a command that cannot drop standards.
    """
    if options.command not in ("quantify", "calibrate"):
        return ""
    words, out = invocation.arguments, options.out
    given = [i for i, word in enumerate(words) if word in ("-o", "--out")]
    kept = [w for i, w in enumerate(words) if not (i in given or i - 1 in given or w == "--force")]
    place = f"{out if out.name else out / 'results'}-dropped"
    if options.command == "calibrate":
        place = str(out.with_stem(f"{out.stem}-dropped"))
    return shlex.join(["jaxchem", *kept, "--drop-outliers", "--out", place])


def finish(
    analysis: Analysis, title: str, reasons: Reasons, options: Namespace, invocation: Invocation
) -> Printout:
    records = analysis.records()
    table = as_csv([COLUMNS, *([getattr(record, name) for name in COLUMNS] for record in records)])
    wide = as_csv(wide_table(records))
    if (checked := analysis.with_checks()) is not analysis:  # the CSV keeps the sheet's roles
        analysis, records = checked, checked.records()
    summary = of_analysis(analysis, records, reasons, _without_outliers(options, invocation))
    rows = by_sample(records)
    text = [terminal.opening(summary), terminal.results(analysis, rows)]
    if options.out is not None:
        paths = [options.out / name for name in RESULTS]
        # The tables come first, so that no fault in a figure can lose them.
        write({paths[0]: table, paths[1]: wide}, outdated=paths[2:])
        with stage("drawing the report"):
            write({paths[2]: analysis_report(analysis, summary, rows, title, invocation)})
        text.append(f"Wrote {paths[0]}, {paths[1]} and {paths[2]}")
    errors = [f"not predicted: {problem}" for problem in filter(None, analysis.problems)]
    return Printout("\n\n".join(text), bool(analysis.flagged.any()), errors)
