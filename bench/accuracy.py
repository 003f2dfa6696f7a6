"""The figures of docs/accuracy.md. Measured data are read from ../shared/data where present."""

from pathlib import Path

import numpy as np

import jaxchem as jc

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
pp = jc.preprocess


def measured(name):
    path = DATA / name / "data.npz"
    print(f"\n{name} (measured)" + ("" if path.exists() else f": not found in {DATA}"))
    return dict(np.load(path)) if path.exists() else None


def show(label, values, status=()):
    flagged = f"  ({np.count_nonzero(status)} of {np.size(status)} flagged)" * bool(np.any(status))
    print(f"  {label:46}{np.array2string(np.asarray(values), precision=2)}{flagged}", flush=True)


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


def spectra():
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


def one_standard(method, X_cal, Y_cal, X, Y, **options):
    """Errors in % and statuses, of one analyte from its own standard."""
    found = jc.predict(jc.calibrate(method, X_cal[None], Y_cal[None]), X, **options)
    return 100 * (np.asarray(found.concentrations[:, 0]) / Y - 1), np.asarray(found.status)


def hard_case(label, method, data, **options):
    errors, status = [], []
    for j, Y in enumerate(data["Y"].T):
        mixed = (Y > 0) & (np.arange(12) >= 3)  # four binary samples, then three ternary
        standard = data["X_standards"][j], data["Y_standards"][j, j]
        error, ended = one_standard(method, *standard, data["X"][mixed], Y[mixed], **options)
        errors, status = [*errors, np.abs(error)], [*status, ended]
    for name, part in ("binary", np.s_[:, :4]), ("ternary", np.s_[:, 4:]):
        error, ended = np.array(errors)[part], np.array(status)[part]
        worst = error[ended == 0].max(initial=0)
        show(f"{label}, {name}: median %, worst unflagged", [np.median(error), worst], ended)


def arrays():
    single = {"UPLS": jc.UPLS(1, center=False), "NPLS": jc.NPLS(1, center=False)}
    if data := measured("amino-eem"):
        X, Y = data["X"], data["Y"]
        for label, method in {"BLLS": jc.BLLS(), "PARAFAC": jc.PARAFAC(), **single}.items():
            results = [one_standard(method, X[j], Y[j, j], X[3:], Y[3:, j]) for j in range(3)]
            errors, status = np.array(results).swapaxes(0, 1).reshape(2, -1)
            show(f"error %, {label}", errors, status)
    if data := measured("fia-hba"):
        for species, interferents in (2, "auto"), (1, 0):
            model = jc.calibrate(jc.BLLS(species), data["X_standards"], data["Y_standards"])
            found = jc.predict(model, data["X"], interferents=interferents)
            error = jc.merit.relative_error(data["Y"], found.concentrations)
            show(f"RE %, BLLS({species})", error, found.status)
        for label, method in {"BLLS": jc.BLLS(2), "PARAFAC": jc.PARAFAC(2), **single}.items():
            hard_case(label, method, data)
    if data := measured("dorrit-eem"):
        emission = (data["emission_nm"] >= 250) & (data["emission_nm"] <= 480)
        kept = data["include_sample"], emission, data["include_excitation"]
        mask = pp.MaskScatter(
            data["emission_nm"][kept[1]], data["excitation_nm"][kept[2]], rayleigh=15
        )
        fit = jc.parafac(
            mask(data["X"][np.ix_(*kept)]), 4, constraints=[jc.NonNegative()], starts=3
        )
        r = np.corrcoef(data["Y"][kept[0]].T, fit.factors[0].T)[:4, 4:].max(axis=1)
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


def main():
    spectra()
    arrays()
