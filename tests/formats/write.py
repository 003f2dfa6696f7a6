"""Writes a release's fixtures: `python -m tests.formats.write FOLDER`, with that release imported.

Each model is saved with some simulated samples and what that release predicted for them.
"""

import sys
from pathlib import Path

import numpy as np

import jaxchem as jc
from bench.runs import Faults, runs

pp = jc.preprocess
LEVELS = np.array([[1, 0], [0, 1], [0.2, 0.8], [0.8, 0.3], [0.5, 0.6], [1, 0.9], [0.3, 0.2]])
AMOUNTS = np.array([[0.6, 0.5, 0], [0.3, 0.7, 0.6]])
PH = np.linspace(1.5, 7.5, 13)
RESULTS = "concentrations", "std", "lod", "residual", "status"


class Mean(jc.Method):
    """A user's own method, whose errors come from autodiff."""

    def fit(self, X, Y, context):
        return {"slope": X.mean() / Y.mean(axis=0)}

    def predict(self, fit, X, context):
        found = X.mean(axis=1)[:, None] / fit["slope"][None]
        return jc.Prediction(found, 0 * found[:, 0], np.zeros(len(X), np.int32))


def peaks(points, centres, width):
    return np.exp(-0.5 * ((np.linspace(0, 1, points) - np.array(centres)[:, None]) / width) ** 2)


def cases():
    """By name: the method, signals of two analytes and an interferent, and two sets of options."""
    spectra = peaks(24, [0.35, 0.6, 0.5], 0.1) * [[1], [1], [0]]
    matrices = np.einsum(
        "ki,kj->kij", peaks(14, [0.3, 0.7, 0.5], 0.09), peaks(10, [0.2, 0.8, 0.5], 0.14)
    )
    cubes = np.einsum("kij,kl->kijl", matrices[:, ::2, ::2], peaks(4, [0.1, 0.9, 0.5], 0.4))
    forms = np.array([jc.AcidBase([pka], PH).profiles() for pka in (3.2, 4.6, 5.8)])
    bands = peaks(16, [0.2, 0.35, 0.5, 0.65, 0.8, 0.42], 0.08).reshape(3, 2, -1)
    titrations = np.einsum("krs,ksc->krc", forms, bands)
    traces = peaks(96, [0.3, 0.7, 0.5], 0.015) * [[1], [1], [0]]
    scatter = pp.MaskScatter(np.linspace(300, 430, 14), np.linspace(250, 304, 10), rayleigh=5)
    gcxgc = [pp.Fold(4, 4), pp.Baseline(), pp.Align(max_shift=(0, 2), segments=1), pp.Unfold(4)]
    rules = [jc.NonNegative(), jc.Known(np.full((7, 2), np.nan))]
    batches = {"batch": list("aabbabb")}, {"batch": ["b", "a"]}
    return {
        "blls": (jc.BLLS(), matrices, {"analytes": ["A", "é"], "reference_error": 0.002}, {}),
        "blls-cubes": (jc.BLLS(), cubes, {}, {}),
        "blls-scatter": (jc.BLLS(), matrices, {"preprocess": scatter}, {}),
        "upls": (jc.UPLS(), matrices, {}, {}),
        "npls": (jc.NPLS(2), matrices, {}, {}),
        "parafac": (jc.PARAFAC(), matrices, {}, {}),
        "mcr-matrices": (jc.MCR(2, unimodal=True), matrices, {}, {}),
        "mcr-batches": (jc.MCR(2, on_concentrations=rules), spectra, *batches),
        "mcr-pure": (jc.MCR(), traces, {"preprocess": gcxgc, "pure": traces[:2]}, {}),
        "titration": (jc.Titration([[3.0], [4.8]]), titrations, {"ph": PH}, {"ph": PH}),
        "upls-smoothed": (
            jc.UPLS(2),
            spectra,
            {"preprocess": [pp.Offset((0, 3)), pp.SavitzkyGolay(5, 2, 1), pp.Center()]},
            {},
        ),
        "upls-scaled": (jc.UPLS(2), spectra, {"preprocess": [pp.MSC(), pp.SNV()]}, {}),
        "own": (Mean(), spectra, {}, {}),
    }


def study(checkpoint, replicates):
    conditions = {"shift": 1.0, "samples": 3}
    options = {"replicates": replicates, "checkpoint": checkpoint, "interferents": 1}
    return jc.study(jc.simulate.lc_dad, jc.BLLS(), conditions, **options)


def moving():
    """By name: the method, standards and samples whose peaks move, and options."""
    small = {"samples": 4, "channels": 12}
    late, every = runs(0, Faults(shift=2), **small), runs(0, Faults(jitter=1, drift=0.02), **small)
    traces = every._replace(X_cal=every.X_cal[..., 3], X=every.X[::2, :, 3])
    return {
        "blls-late": (jc.BLLS(), late, {}),
        "blls-moving": (jc.BLLS(), every, {}),
        "upls-moving": (jc.UPLS(), every, {}),
        "parafac-moving": (jc.PARAFAC(), every, {}),
        "upls-traces": (jc.UPLS(2), traces, {"preprocess": pp.Windows()}),
    }


def main(folder):
    rng, kept = np.random.default_rng(0), {}
    for name, (method, data, options) in moving().items():
        model = jc.calibrate(method, data.X_cal, data.Y_cal, **options)
        jc.save(model, folder / f"{name}.jcm")
        found = jc.predict(model, data.X, max_interferents=2)
        kept |= {f"{name} X": data.X, **{f"{name} {own}": getattr(found, own) for own in RESULTS}}
    for name, (method, signals, standards, samples) in cases().items():
        X_cal, X = (np.tensordot(own, signals[: own.shape[1]], 1) for own in (LEVELS, AMOUNTS))
        X_cal, X = (own + rng.normal(0, 0.002, own.shape) for own in (X_cal, X))
        model = jc.calibrate(method, X_cal, LEVELS, **standards)
        jc.save(model, folder / f"{name}.jcm")
        found = jc.predict(model, X, max_interferents=2, **samples)
        kept |= {f"{name} X": X, **{f"{name} {own}": getattr(found, own) for own in RESULTS}}
    np.savez_compressed(folder / "predictions.npz", **kept)
    study(folder / "study.json", 3)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
