"""The commands `quantify`, `calibrate` and `predict`."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...calibration.model import Model
from ...core.status import Status
from ...io.measurement import Measurement, name_and_unit
from ...io.samples import Loaded
from ...io.saved import model as saved
from ...io.sheet import Reading, Sheet, files_as_sheet, sheet_from, sheet_grid
from ...io.source import FileError
from ...io.tables.columns import find_header
from ...io.writing import as_csv
from .. import specs
from ..analysis import Analysis, analysed, calibrated, said, verdicts
from ..choices import planned
from ..internal import Added, as_calibrated, without_internal_standard
from ..output import print_table, require_free, shown, write
from ..report.quantification import analysis_report

RESULTS = "concentrations.csv", "report.html"


def reading(options: Namespace) -> Reading:
    return Reading(options.variable, options.decimal, options.encoding)


def _calibrated(options: Namespace) -> tuple[Sheet, Model, Added | None]:
    runs, how = specs.is_titration(options), reading(options)
    sheet = sheet_from(sheet_grid(options.sheet, how), how, runs=runs)
    sheet, added = without_internal_standard(sheet, options.internal_standard)
    try:
        plan = planned(sheet, options, added)
        for fact in {"batch", "ph"} - set(plan.method.facts):
            if getattr(sheet, fact) is not None:
                name = type(plan.method).__name__
                print(f"jaxchem: note: {name} ignores the {fact}", file=sys.stderr)
                sheet = replace(sheet, **{fact: None})  # type: ignore[arg-type]
        model = calibrated(
            sheet, plan.method, plan.steps, options.reference_error, added, options.drop_outliers
        )
    except ValueError as error:
        raise FileError(options.sheet, str(error)) from error
    flagged = verdicts(sheet, model)
    used = len(sheet.having("standard")) - sum(verdict.dropped for verdict in flagged.values())
    print(f"{specs.written(model.method)} on {used} standards")
    options.choices = plan.reasons
    for reason in plan.reasons:
        print(reason)
    for row, verdict in flagged.items():
        line = shown(said(sheet.names[row], verdict))
        print(
            *["jaxchem:"] * (not verdict.dropped),
            line,
            file=None if verdict.dropped else sys.stderr,
        )
    if model.status != 0:
        status = Status(int(model.status)).name
        print(f"jaxchem: the calibration is {status}, and so are its results", file=sys.stderr)
    return sheet, model, added


def quantify(options: Namespace) -> int:
    require_free((options.out / name for name in RESULTS), options, [options.sheet])
    sheet, model, added = _calibrated(options)
    analysis = analysed(sheet, model, options.interferents, added)
    return finish(analysis._replace(verdicts=verdicts(sheet, model)), options)


def calibrate(options: Namespace) -> int:
    require_free([options.out], options, [options.sheet])
    sheet, model, _ = _calibrated(options)
    options.out.parent.mkdir(parents=True, exist_ok=True)
    saved.save(model, options.out, overwrite=options.force)
    print(f"Saved {options.out}")
    kept = not all(verdict.dropped for verdict in verdicts(sheet, model).values())
    return int(kept or model.status != 0)


def predict(options: Namespace) -> int:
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
    if len(options.samples) == 1 and _is_sheet(options.samples[0], how, len(model.sample_shape)):
        sheet = sheet_from(sheet_grid(options.samples[0], how), how, like=like, runs=runs)
    else:
        sheet = files_as_sheet(options.samples, how, like, runs)
    if options.batch is not None:
        sheet = replace(sheet, batch=np.full(len(sheet.names), options.batch.casefold()))
    if all(sheet.problems):
        rows = "; a table of several spectra needs one in each row" * (len(model.sample_shape) == 1)
        raise ValueError(sheet.problems[0] + rows * ("its shape is" in sheet.problems[0]))
    sheet, added = as_calibrated(sheet, model)
    return finish(analysed(sheet, model, options.interferents, added), options)


def _is_sheet(path: Path, how: Reading, axes: int) -> bool:
    """A table with channels in its header lists spectra, unless a sample is itself a matrix."""
    try:
        header = find_header(sheet_grid(path, how))
    except FileError:  # an instrument's own format
        return False
    return header is not None and (not header[1].columns or axes == 1)


def finish(analysis: Analysis, options: Namespace) -> int:
    records = analysis.records()
    header = ["sample", "analyte", "nominal", "concentration", "std", "lod", "status", "note"]
    listed = [
        r for r in records if r["role"] != "standard" or r["status"] != "CONVERGED"
    ] or records
    if all(np.isnan(record["nominal"]) for record in listed):
        header.remove("nominal")
    rows = [
        [r[name] if r["status"] != "NOT_READ" or name != "note" else "" for name in header]
        for r in listed
    ]
    print_table(header, rows)
    for name, role, count, error, relative in analysis.accuracy():
        if role == "test":
            print(f"{name}: RMSEP {error:.3g}, relative error {relative:.1f} % on {count} samples")
    for problem in filter(None, analysis.problems):
        print(f"jaxchem: not predicted: {problem}", file=sys.stderr)
    if options.out is not None:
        table = as_csv([list(records[0]), *(list(record.values()) for record in records)])
        write({options.out / RESULTS[0]: table})
        write({options.out / RESULTS[1]: analysis_report(analysis, options)})
        print(f"Wrote {' and '.join(str(options.out / name) for name in RESULTS)}")
    return int(analysis.flagged.any())
