"""Accuracy where peaks move and baselines drift."""

import contextlib
import csv
import io
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc
from jaxchem.cli import main as command

from ..datasets import Aldehydes, cropped_aldehydes, measured, write_aldehydes, write_traces
from ..runs import Faults, runs
from .report import show

METHODS = jc.BLLS(), jc.UPLS(), jc.NPLS(), jc.PARAFAC()
FAULTS = {
    "none": Faults(),
    "jitter of 0.5 points": Faults(jitter=0.5),
    "jitter of 2 points": Faults(jitter=2),
    "shift of 0.25 points": Faults(shift=0.25),
    "shift of 3 points": Faults(shift=-3),
    "shift of 10 points": Faults(shift=10),
    "each compound its own jitter": Faults(jitter=0.5, own=0.5),
    "12 % wider": Faults(wider=0.12),
    "drift in every run": Faults(drift=0.05),
    "drift in the samples": Faults(new_drift=0.05),
    "all at once": Faults(jitter=0.7, shift=1.5, own=0.2, wider=0.12, drift=0.05),
}
LACTOSE = [1.5574, 1.8994, 3.9810, 8.1185]  # as Chure and Cremer found them


def shares(method, faults, seeds, **options):
    """In %: samples within 3 % of the range, wrong and unflagged, right but flagged; and results
    whose 95 % interval holds the truth."""
    found = []
    for data in (runs(seed, faults) for seed in seeds):
        own = jc.predict(jc.calibrate(method, data.X_cal, data.Y_cal, **options), data.X)
        error = np.abs(own.concentrations - data.Y)
        right, flagged = error.max(axis=1) < 0.03, own.status != 0
        outcomes = right, ~right & ~flagged, right & flagged, error < 1.96 * own.std
        found.append(list(map(np.mean, outcomes)))
    return 100 * np.mean(found, axis=0)


def quantified(sheet, *options):
    """What the command finds, the nominal values and the flags, (test samples, analytes)."""
    out = sheet.parent / "results"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = command(["quantify", str(sheet), "--out", str(out), "--force", *options])
    assert code < 2
    with open(out / "concentrations.csv", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if row["role"] == "test"]
    table = [
        (row["concentration"], row["nominal"], int(row["status"] != "CONVERGED")) for row in rows
    ]
    table = np.array(table, float).reshape(len({row["sample"] for row in rows}), -1, 3)
    return *np.moveaxis(table, 2, 0), printed.getvalue()


def write_lactose(data, folder):
    columns = {"lactose": data["conc_mM"], "role": np.where(data["is_test"], "test", "standard")}
    return write_traces(data["time_min"], data["X"], columns, folder)


def errors(found, true):
    return [1e3 * np.sqrt(np.mean((found - true) ** 2)), 1e3 * np.abs(found - true).max()]


def main():
    if data := measured("knoevenagel-hplc-dad"):
        with tempfile.TemporaryDirectory() as folder:
            found, true, flagged, _ = quantified(write_aldehydes(data, Path(folder)))
        show("whole runs, the command: rms, worst µmol/L", errors(found, true), flagged[:, 0])
        X, Y, rows = cropped_aldehydes(data), data["Y"], Aldehydes
        for method in *METHODS, jc.MCR():
            name, model = (
                type(method).__name__,
                jc.calibrate(method, X[rows.standards], Y[rows.standards]),
            )
            found = jc.predict(model, X[rows.tests])
            show(f"cropped, {name}", errors(found.concentrations, Y[rows.tests]), found.status)
            alone = isinstance(method, jc.BLLS | jc.MCR)
            for analyte, own in enumerate(rows.standards.reshape(3, 4) if alone else ()):
                found = jc.predict(jc.calibrate(method, X[own], Y[own, analyte]), X[rows.reactions])
                figures = errors(found.concentrations[:, 0], Y[rows.reactions, analyte])
                show(f"  analyte {analyte} alone", figures, found.status)
            jax.clear_caches()
    if data := measured("lactose-hplc"):
        with tempfile.TemporaryDirectory() as folder:
            found, _, flagged, _ = quantified(write_lactose(data, Path(folder)))
        show("less the published values, µmol/L", 1e3 * (found[:, 0] - LACTOSE), flagged)
