"""Accuracy on titrations."""

import itertools

import numpy as np

import jaxchem as jc

from ..datasets import measured
from .report import show

pp = jc.preprocess


def main():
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
