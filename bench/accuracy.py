"""The figures of docs/accuracy.md. Measured data are read from ../shared/data where present."""

import itertools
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
        hard_case("MCR", jc.MCR(2, species=2, time_axis=1), data)
        hard_case("BLLS, free shift", jc.BLLS(2), data, shifted=True)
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


def titrations():
    if data := measured("sampl6-ph-titration"):
        nm, runs, spectra = data["wavelength_nm"], [], []
        X = data["X"] - data["X"][:, (nm >= 480) & (nm <= 520)].mean(axis=1, keepdims=True)
        for run, pka in enumerate(data["pKa_reference"]):
            rows, pka = data["run"] == run, pka[~np.isnan(pka)]
            x, ph, total = (
                X[rows][:, (nm >= 250) & (nm <= 450)],
                data["pH"][rows],
                data["total_conc_M"][rows],
            )
            fits = [jc.fit_hard_model(x, jc.AcidBase(pka + off, ph, total)) for off in (-1, 1)]
            show(
                f"run {run}: pKa less the authors', × 1000",
                1e3 * np.ravel([f.model.pka - pka for f in fits]),
            )
            runs.append((x * (total[0] / total)[:, None], ph, total[0], fits[0].model.pka))
            spectra.append(fits[0].spectra)
        # SM07 has one run, so its even rows are the standard and its odd rows the sample.
        halves = [(runs[0][0][i::2], runs[0][1][i::2], *runs[0][2:]) for i in (0, 1)]
        for name, standard, samples, other in [
            ("SM11", runs[1], runs[2:4], 0),
            ("SM07", halves[0], halves[1:], 1),
        ]:
            model = jc.calibrate(
                jc.Titration(standard[3]), [standard[0]], [standard[2]], ph=standard[1]
            )
            for x, ph, total, _ in samples:
                added = jc.AcidBase(runs[other][3], ph, runs[other][2]).profiles() @ spectra[other]
                found = jc.predict(model, [x, x + added], ph=ph)
                show(
                    f"{name} recovery %, alone and mixed",
                    100 * found.concentrations[:, 0] / total,
                    found.status,
                )
    print("\nacids (simulated, 18 determinations a key)")
    steps = [pp.SavitzkyGolay(11, 2, 2)]
    for noise, two_steps, keys in (0.0016, False, 20), (0.01, False, 20), (0.0016, True, 5):
        errors, status = [], []
        for data, (j, pka) in itertools.product(
            (jc.simulate.acids(key, noise=noise) for key in range(keys)),
            enumerate([[3.4, 5.1], [3, 4.3]]),
        ):
            standard, held = (data.X_cal[j : j + 1], data.Y_cal[j : j + 1, j]), data.Y[:, j] > 0
            method = jc.Titration(pka, two_steps=two_steps)
            model = jc.calibrate(method, *standard, ph=data.ph_cal[j : j + 1], preprocess=steps)
            found = jc.predict(model, data.X, ph=data.ph)
            errors += list(100 * np.abs(found.concentrations[held, 0] / data.Y[held, j] - 1))
            status += list(found.status[held])
        figures = [
            np.sqrt(np.mean(np.square(errors))),
            max(errors),
            100 * np.mean(np.less(errors, 3)),
        ]
        show(f"noise {noise}, two steps {two_steps}: rms, worst, % < 3", figures, status)


def chromatograms():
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
    for label, method in [
        ("MCR", jc.MCR()),
        ("unimodal", jc.MCR(unimodal=True)),
        ("PARAFAC", jc.PARAFAC(2)),
    ]:
        found = jc.predict(jc.calibrate(method, data.X_cal, data.Y_cal), data.X)
        errors = 100 * np.abs(found.concentrations / data.Y - 1)
        show(f"{label}: median and worst error %", np.percentile(errors, [50, 100]), found.status)


def main():
    spectra()
    arrays()
    titrations()
    chromatograms()
