"""The command `demo`: a twin's analysis, or its files as a template."""

import io
import shlex
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from ...io.measurement import Measurement, name_and_unit
from ...io.progress import stage
from ...io.sheet import Sheet
from ...io.writing import as_csv
from ...studies.twins import TWINS, Twin
from .. import specs
from ..analysis import analysed, calibrated, verdicts
from ..choices import Reasons
from ..output import Invocation, Printout, listed, require_free, write
from .quantify import RESULTS, finish


def demo(options: Namespace, invocation: Invocation) -> Printout:
    twin = TWINS[options.twin]
    require_free([options.out / name for name in RESULTS] if options.out else [], options)
    with stage("simulating"):
        sheet = _sheet(twin, options.seed)
    title = f"Simulated {twin.about}"
    if options.write is not None:
        return _write_template(twin, sheet, title, options)
    with stage("calibrating"):
        model = calibrated(sheet, twin.method, twin.preprocess)
    with stage("solving"):
        analysis = analysed(sheet, model, "auto", verdicts=verdicts(sheet, model))
    steps = listed(list(map(specs.written, twin.preprocess)))
    reasons = Reasons(others=[f"Preprocessed by {steps}."] * bool(steps))
    return Printout(f"{title}.\n\n{finish(analysis, title, reasons, options, invocation).text}")


def _sheet(twin: Twin, seed: int) -> Sheet:
    data = jax.device_get(twin.simulator(seed))
    parts = {"standard": data.X_cal, "test": data.X} | (
        {} if data.pure is None else {"pure": data.pure}
    )
    roles = tuple(role for role, X in parts.items() for _ in X)
    names = tuple(f"{role}-{i + 1:02}" for role, X in parts.items() for i in range(len(X)))
    Y = np.full((len(names), len(data.analytes)), np.nan)
    Y[: len(data.Y_cal) + len(data.Y)] = np.concatenate([data.Y_cal, data.Y])
    titles, units = zip(*map(name_and_unit, ("sample", *twin.axes)), strict=True)
    X = Measurement(
        values=np.concatenate(list(parts.values())),
        axes=(None, *data.axes),
        names=titles,
        units=units,
    )
    batch = None if data.batch is None else np.array([*data.batch_cal, *data.batch])
    ph = None if data.ph is None else np.concatenate([data.ph_cal, data.ph])
    return Sheet(
        names=names,
        roles=roles,
        analytes=data.analytes,
        X=X,
        Y=Y,
        batch=batch,
        ph=ph,
        problems=("",) * len(names),
    )


def _files(sheet: Sheet, index: int) -> dict[str, bytes]:
    """A sample as CSV with its axes: one file, or one for each layer of a cube."""
    name, values, axes = sheet.names[index], sheet.X.values[index], list(sheet.X.axes[1:])
    if sheet.ph is not None:
        measured = ~np.isnan(sheet.ph[index])
        values, axes[0] = values[measured], sheet.ph[index, measured]

    def table(layer: np.ndarray) -> bytes:
        text, columns = io.BytesIO(), ["signal"] if layer.ndim == 1 else axes[1]
        text.write(as_csv([[sheet.X._title(1) if sheet.ph is None else "pH", *columns]]))
        np.savetxt(text, np.column_stack([axes[0], layer]), "%.9g", ",")
        return text.getvalue()

    if values.ndim < 3:
        return {f"data/{name}.csv": table(values)}
    return {f"data/{name}-{i + 1:02}.csv": table(values[..., i]) for i in range(values.shape[2])}


def _write_template(twin: Twin, sheet: Sheet, title: str, options: Namespace) -> Printout:
    folder, batch = options.write, sheet.batch
    require_free([folder / "sheet.csv"], options)
    rows: list[list[object]] = [
        ["sample", "role", *["batch"] * (batch is not None), *sheet.analytes, "file"]
    ]
    files: dict[Path, bytes] = {}
    for i, name in enumerate(sheet.names):
        sample_files = _files(sheet, i)
        files |= {folder / file: content for file, content in sample_files.items()}
        rows.append(
            [
                name,
                sheet.roles[i],
                *([] if batch is None else [batch[i]]),
                *sheet.Y[i],
                ";".join(sample_files),
            ]
        )
    files[folder / "sheet.csv"] = as_csv([[f"# {title}"], *rows])
    require_free(files, options)
    write(files)
    command = [
        "jaxchem",
        "quantify",
        str(folder / "sheet.csv"),
        "--method",
        specs.written(twin.method),
    ]
    command += [word for step in twin.preprocess for word in ("--preprocess", specs.written(step))]
    wrote = f"{title}: wrote {len(files)} files."
    return Printout(f"{wrote} Analyse them with\n{shlex.join(command)}")
