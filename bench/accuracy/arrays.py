"""Accuracy on arrays."""

import jax
import numpy as np

import jaxchem as jc

from ..datasets import dorrit, measured
from .report import show

pp = jc.preprocess


def one_standard(method, X_cal, Y_cal, X, Y):
    """Errors in % and statuses, of one analyte from its own standard."""
    found = jc.predict(jc.calibrate(method, X_cal[None], Y_cal[None]), X)
    return 100 * (np.asarray(found.concentrations[:, 0]) / Y - 1), np.asarray(found.status)


def hard_case(label, method, data, shifted=False):
    errors, status = [], []
    for j, Y in enumerate(data["Y"].T):
        mixed = (Y > 0) & (np.arange(12) >= 3)  # four binary samples, then three ternary
        standard = data["X_standards"][j], data["Y_standards"][j, j]
        X, y = np.array(standard[0])[None], np.array([standard[1]])
        if shifted:  # the time derivative, calibrated as a second analyte, lets the run shift
            X, y = np.concatenate([X, np.gradient(X, axis=2)]), np.diag([y[0], 1e3])
        found = jc.predict(jc.calibrate(method, X, y), data["X"][mixed])
        error, ended = 100 * (found.concentrations[:, 0] / Y[mixed] - 1), found.status
        errors, status = [*errors, np.abs(error)], [*status, ended]
    for name, part in ("binary", np.s_[:, :4]), ("ternary", np.s_[:, 4:]):
        error, ended = np.array(errors)[part], np.array(status)[part]
        worst = error[ended == 0].max(initial=0)
        show(f"{label}, {name}: median %, worst unflagged", [np.median(error), worst], ended)


def main():
    single = {"UPLS": jc.UPLS(1, center=False), "NPLS": jc.NPLS(1, center=False)}
    if data := measured("amino-eem"):
        X, Y = data["X"], data["Y"]
        for label, method in {"BLLS": jc.BLLS(), "PARAFAC": jc.PARAFAC(), **single}.items():
            results = [one_standard(method, X[j], Y[j, j], X[3:], Y[3:, j]) for j in range(3)]
            errors, status = np.array(results).swapaxes(0, 1).reshape(2, -1)
            show(f"error %, {label}", errors, status)
    jax.clear_caches()
    if data := measured("fia-hba"):
        for species, interferents in (2, "auto"), (1, 0):
            model = jc.calibrate(jc.BLLS(species), data["X_standards"], data["Y_standards"])
            found = jc.predict(model, data["X"], interferents=interferents)
            error = jc.merit.relative_error(data["Y"], found.concentrations)
            show(f"RE %, BLLS({species})", error, found.status)
        for label, method in {"BLLS": jc.BLLS(2), "PARAFAC": jc.PARAFAC(2), **single}.items():
            hard_case(label, method, data)
        hard_case("MCR", jc.MCR(2, species=2, time_axis=1), data)
        hard_case("BLLS, free shift", jc.BLLS(2), data, shifted=True)
    jax.clear_caches()
    if data := measured("dorrit-eem"):
        X, Y = dorrit(data)
        fit = jc.parafac(X, 4, constraints=[jc.NonNegative()], starts=3)
        r = np.corrcoef(Y.T, fit.factors[0].T)[:4, 4:].max(axis=1)
        show("explained %, 100 r", [fit.explained, *100 * r], fit.status)
    if data := measured("kinetic-4way"):
        fit = jc.parafac(data["X"][~data["outlier"]], 2, constraints=[jc.NonNegative()])
        show("explained %", fit.explained, fit.status)
    print("\ndrinks (simulated, 1,000 samples)")
    data = jc.simulate.drinks(samples=1000)
    for method in jc.BLLS(2), jc.UPLS(), jc.NPLS():
        found = jc.predict(jc.calibrate(method, data.X_cal, data.Y_cal), data.X)
        error, right = found.concentrations - data.Y, np.mean(found.interferents == 2)
        figures = [100 * right, 1e3 * np.sqrt(np.mean(error**2)), 1e3 * np.abs(error).max()]
        show(f"{type(method).__name__}: right count %, RMSEP, worst µg/L", figures, found.status)
    jax.clear_caches()
    print("\noils (simulated, 100 samples)")
    data = jc.simulate.oils(samples=100)
    for method in jc.UPLS(), jc.NPLS(), jc.BLLS(), jc.PARAFAC(4):
        model = jc.calibrate(method, data.X_cal, data.Y_cal)
        for interferents in "auto", 0:
            found = jc.predict(model, data.X, interferents=interferents)
            error = jc.merit.rep(data.Y, found.concentrations)
            show(
                f"REP %, {type(method).__name__}, interferents={interferents}", error, found.status
            )
