"""How often 95 % intervals hold the truth, and how often blanks pass the decision limit."""

import jax
import numpy as np

import jaxchem as jc

from .accuracy.report import show
from .datasets import Aldehydes, cropped_aldehydes, measured
from .flags.laboratory import PH, signals

NOISE, REFERENCE = 0.003, 0.004
LEVELS = np.array([[1, 0], [0, 1], *np.random.default_rng(0).uniform(0.1, 1, (10, 2))])
AMOUNTS = np.array([[0.6, 0.5, 0.7], [0, 0.5, 0.7]])  # a sample, and a blank of the first analyte


def coverage(method, kind, experiments=1000, reference=0.0, stated=True, **options):
    """In %: intervals that hold the truth, and blanks above the decision limit. Then the root
    mean square of `std` over that of the errors."""
    pure, facts = signals(kind), {"ph": PH} if kind == "titration" else {}

    def one(key):
        keys = jax.random.split(key, 3)
        standards, samples = (
            np.tensordot(amounts, pure[: amounts.shape[1]], 1)
            + NOISE * jax.random.normal(own, (len(amounts), *pure.shape[1:]))
            for amounts, own in zip((LEVELS, AMOUNTS), keys, strict=False)
        )
        labels = LEVELS + reference * (LEVELS != 0) * jax.random.normal(keys[2], LEVELS.shape)
        error = reference * stated
        model = jc.calibrate(method, standards, labels, reference_error=error, **facts, **options)
        found = jc.predict(model, samples, max_interferents=2, **facts)
        return found.concentrations[:, 0], found.std[:, 0], found.lod[:, 0]

    runs = [one(key) for key in jax.random.split(jax.random.key(0), experiments)]
    found, std, lod = np.array(runs).swapaxes(0, 1)
    error = found[:, 0] - AMOUNTS[0, 0]
    covered, alarms = np.abs(error) <= 1.96 * std[:, 0], found[:, 1] > lod[:, 1] / 2
    return (
        100 * covered.mean(),
        100 * alarms.mean(),
        np.sqrt(np.mean(std[:, 0] ** 2) / np.mean(error**2)),
    )


CASES = {
    "MCR, spectra": (jc.MCR(2), "spectrum"),
    "UPLS, spectra": (jc.UPLS(2), "spectrum"),
    "BLLS": (jc.BLLS(), "matrix"),
    "UPLS": (jc.UPLS(2), "matrix"),
    "NPLS": (jc.NPLS(2), "matrix"),
    "PARAFAC": (jc.PARAFAC(2), "matrix"),
    "MCR, matrices, no interferent": (jc.MCR(2), "clean"),
    "MCR, matrices, a resolved one": (jc.MCR(2), "resolved"),
    "MCR, matrices, an ambiguous one": (jc.MCR(2), "matrix"),
    "Titration": (jc.Titration([[3.0], [4.8]]), "titration"),
}


def on_measured(label, results):
    """`results` holds (prediction, true concentrations), each with analytes of its own."""
    covered, flagged, ratios = [], [], []
    for found, Y in results:
        error = found.concentrations - Y
        covered += np.ravel(np.abs(error) <= 1.96 * found.std).tolist()
        flagged += np.ravel(found.analyte_status != 0).tolist()
        ratios += (np.median(found.std, axis=0) / np.sqrt(np.mean(error**2, axis=0))).tolist()
    counts = [len(covered), sum(covered), np.sum(np.logical_or(covered, flagged))]
    print(f"  {label}: results, covered, or flagged {np.array(counts)}; ", end="")
    print(f"median std / rms error {min(ratios):.1f} to {max(ratios):.1f}", flush=True)


def from_one_standard(method, X_cal, Y_cal, X, Y):
    for j in range(Y.shape[1]):
        yield jc.predict(jc.calibrate(method, X_cal[[j]], Y_cal[[j], j]), X), Y[:, [j]]


def main():
    with_options()
    measured_sets()


def with_options():
    print(
        "\nBLLS: coverage %, blanks above the limit %, std / error (simulated, 1,000 experiments)"
    )
    case, derivative = CASES["BLLS"], [jc.preprocess.SavitzkyGolay(9, 2, 1)]
    show("no option", coverage(*case))
    show("reference error, stated", coverage(*case, reference=REFERENCE))
    show("reference error, not stated", coverage(*case, reference=REFERENCE, stated=False))
    show("first derivative", coverage(*case, preprocess=derivative))


def measured_sets():
    single = jc.UPLS(1, center=False)
    if data := measured("metal-ions-uvvis"):
        X, Y = (
            data["X"][:, (data["wavelength_nm"] >= 350) & (data["wavelength_nm"] <= 610)],
            data["Y"],
        )
        test = data["mixture"] % 3 == 1
        for method in jc.MCR(3), jc.UPLS():
            found = jc.predict(jc.calibrate(method, X[~test], Y[~test]), X[test])
            on_measured(type(method).__name__, [(found, Y[test])])
    if data := measured("wulfert-nir"):
        X, Y, test = data["X"], data["Y"], ~data["training"]
        for method in jc.MCR(), jc.UPLS():
            found = jc.predict(jc.calibrate(method, X[~test], Y[~test]), X[test])
            on_measured(type(method).__name__, [(found, Y[test])])
    if data := measured("corn-nir"):
        X, Y, test = data["X_m5"], data["Y"], data["is_test"]
        found = jc.predict(jc.calibrate(jc.UPLS(), X[~test], Y[~test]), X[test])
        on_measured("UPLS", [(found, Y[test])])
    if data := measured("knoevenagel-hplc-dad"):
        X, Y, rows = cropped_aldehydes(data), data["Y"], Aldehydes
        found = jc.predict(
            jc.calibrate(jc.BLLS(), X[rows.standards], Y[rows.standards]), X[rows.tests]
        )
        on_measured("BLLS", [(found, Y[rows.tests])])
    if data := measured("amino-eem"):
        X, Y = data["X"], data["Y"]
        for method in jc.BLLS(), single:
            on_measured(type(method).__name__, list(from_one_standard(method, X, Y, X[3:], Y[3:])))
    if data := measured("fia-hba"):
        standards, X, Y = (data["X_standards"], data["Y_standards"]), data["X"], data["Y"]
        found = jc.predict(jc.calibrate(jc.BLLS(2), *standards), X)
        on_measured("BLLS, all calibrated", [(found, Y)])
        for method in jc.BLLS(2), single:
            for name, rows in ("binary", np.s_[3:9]), ("ternary", np.s_[9:]):
                results = list(from_one_standard(method, *standards, X[rows], Y[rows]))
                on_measured(f"{type(method).__name__}, {name}", results)
