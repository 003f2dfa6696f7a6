"""Accuracy on chromatograms."""

import numpy as np

import jaxchem as jc

from ..datasets import measured
from .report import show

pp = jc.preprocess


def main():
    if data := measured("gcxgc-shifted"):
        X = data["X"]
        shifts, peaks = pp.find_shifts(X, X[0], 8), np.diff(X[0], axis=0, prepend=X[0, :1]) ** 2
        aligned = np.asarray(shifts.apply(X))
        for axis, mean in enumerate(np.tensordot(shifts.values, peaks / peaks.sum(), 2).T):
            show(f"mean shift at the peaks, dimension {axis + 1}", mean)
        for label, x in ("before", X), ("after", aligned):
            show(f"correlation {label}", np.corrcoef(x.reshape(7, -1))[0])
        show("change of area %", 100 * (aligned.sum((1, 2)) / X.sum((1, 2)) - 1))
    if data := measured("gcxgc-fungus"):
        amounts = jc.mcr_als(pp.Unfold()(data["X"]), 2).concentrations
        show("share of the first component", amounts[:, 0] / amounts.sum(axis=1))
    print("\nperfumes (simulated, 20 keys): median and worst")
    for label, align in [
        ("(0, 25)", [pp.Align(max_shift=(0, 25))]),
        ("default", [pp.Align()]),
        ("none", []),
    ]:
        steps, figures, status = [pp.Fold(6, 100), pp.Baseline(), *align], [], []
        for data in map(jc.simulate.perfumes, range(20)):
            unfold = pp.Unfold(6, [(0, 210), (612, 864)])
            model = jc.calibrate(
                jc.MCR(), data.X_cal, data.Y_cal, pure=data.pure, preprocess=[*steps, unfold]
            )
            found, true = (
                jc.predict(model, data.X, present=data.present),
                data.spectra[:1].reshape(1, 630, 600),
            )
            oil = np.nan_to_num(model.preprocess[-1].refold(model.fit.resolution.spectra[:1]))
            r = jc.merit.similarity(unfold(pp.align(oil, true[0], (0, 25))), unfold(true))
            errors = (f(data.Y, found.concentrations) for f in (jc.merit.rmsep, jc.merit.rmspd))
            figures, status = (
                [*figures, np.ravel([*errors, 100 * (1 - r)])],
                [*status, found.status],
            )
        for name, values in zip(
            ("RMSEP", "RMSPD", "100 (1 − r)"), np.transpose(figures), strict=True
        ):
            show(f"alignment {label}: {name}", np.percentile(values, [50, 100]), status)
    print("\nlc_dad (simulated, 200 samples)")
    data = jc.simulate.lc_dad(samples=200)
    for label, method, shifts in [
        ("MCR", jc.MCR(), "auto"),
        ("unimodal", jc.MCR(unimodal=True), "auto"),
        ("PARAFAC", jc.PARAFAC(2), "auto"),
        ("PARAFAC, as published", jc.PARAFAC(2), False),
    ]:
        found = jc.predict(jc.calibrate(method, data.X_cal, data.Y_cal, shifts=shifts), data.X)
        errors = 100 * np.abs(found.concentrations / data.Y - 1)
        show(f"{label}: median and worst error %", np.percentile(errors, [50, 100]), found.status)
