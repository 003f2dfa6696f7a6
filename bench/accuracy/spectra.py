"""Accuracy on spectra."""

import numpy as np

import jaxchem as jc

from ..datasets import measured
from .report import show

pp = jc.preprocess


def split_error(label, method, X, Y, test, batch=None):
    cal, unknown = (None, None) if batch is None else (batch[~test], batch[test])
    found = jc.predict(jc.calibrate(method, X[~test], Y[~test], batch=cal), X[test], batch=unknown)
    show(f"RE %, {label}", jc.merit.relative_error(Y[test], found.concentrations), found.status)


def twin_error(label, twin, method, steps, batch=False):
    errors = []
    for data in map(twin, range(20)):
        cal, unknown = (data.batch_cal, data.batch) if batch else (None, None)
        model = jc.calibrate(method, data.X_cal, data.Y_cal, preprocess=steps, batch=cal)
        found = jc.predict(model, data.X, batch=unknown)
        errors.append(jc.merit.relative_error(data.Y, found.concentrations)[-1])
    show(f"RE % least, median, most: {label}", np.percentile(errors, [0, 50, 100]))


def main():
    if data := measured("metal-ions-uvvis"):
        X = data["X"][:, (data["wavelength_nm"] >= 350) & (data["wavelength_nm"] <= 610)]
        for label, method in [
            ("MCR(3)", jc.MCR(3)),
            ("MCR(3), external line", jc.MCR(3, correlation=False)),
            ("UPLS()", jc.UPLS()),
        ]:
            split_error(label, method, X, data["Y"], data["mixture"] % 3 == 1)
    if data := measured("wulfert-nir"):
        split = data["X"], data["Y"], ~data["training"]
        for k in (3, None):
            split_error(f"MCR({k})", jc.MCR(k), *split)
            split_error(f"MCR({k}) by temperature", jc.MCR(k), *split, data["temperature_C"])
            split_error(f"UPLS({k})", jc.UPLS(k), *split)
    print("\nbiodiesel (simulated, 20 keys)")
    for label, batch in ("one line", False), ("by batch", True):
        twin_error(label, jc.simulate.biodiesel, jc.MCR(2), [pp.Offset(), pp.MSC()], batch)
    print("\nantioxidant (simulated, 20 keys)")
    for label, method in [
        ("external line", jc.MCR(6, correlation=False)),
        ("correlation", jc.MCR(6)),
        ("PLS", jc.UPLS()),
    ]:
        twin_error(label, jc.simulate.antioxidant, method, [pp.SavitzkyGolay(11, 2, 1)])
