"""The rows that read `../shared`, where it is present."""

import time

import jax
import numpy as np

import jaxchem as jc

from ..datasets import DATA, Aldehydes, cropped_aldehydes, dorrit, olive_oils
from .scores import scores

MULTIWAY = jc.BLLS(), jc.UPLS(), jc.NPLS(), jc.PARAFAC()


def name(method):
    return type(method).__name__


def loaded(path):
    return dict(np.load(path)) if path.exists() else None


def analysed(method, X_cal, Y_cal, X, Y, **options):
    return jc.predict(jc.calibrate(method, X_cal, Y_cal, **options), X), Y


def cases():
    """Inputs on which a release went wrong (simulated); right is within 0.03, or 0.1 mg/L"""
    for path in sorted(DATA.parent.glob("cases/*/*.npz")):
        data = {key: values.astype(float) for key, values in loaded(path).items()}
        if "X_cal" not in data:  # data to resolve, with no standards
            continue
        dyes = path.stem == "still"
        for method in jc.BLLS(), jc.UPLS():
            model = jc.calibrate(method, data["X_cal"], data["Y_cal"])
            figures = scores([(jc.predict(model, data["X"]), data["Y"])], 0.1 if dyes else 0.03)
            named = np.count_nonzero(model.standards.status)
            yield f"{path.parent.name}/{path.stem}, {name(method)}", figures | {"named": named}


def each_alone(method, X_cal, Y_cal, X, Y):
    """Each analyte from its own standards, in the samples that hold it, as a share of its most."""
    for y_cal, y in zip(Y_cal.T, Y.T, strict=True):
        own, held = y_cal > 0, y > 0
        yield analysed(method, X_cal[own], y_cal[own] / y.max(), X[held], y[held, None] / y.max())


def aldehydes(data):
    X, Y, rows = cropped_aldehydes(data), data["Y"], Aldehydes
    standards = X[rows.standards], Y[rows.standards]
    for method in *MULTIWAY, jc.MCR():
        result = analysed(method, *standards, X[rows.tests], Y[rows.tests])
        yield f"aldehydes, {name(method)}", scores([result], 0.05)
    for analyte, own in enumerate(rows.standards.reshape(3, 4)):
        samples = X[rows.reactions], Y[rows.reactions, analyte, None]
        result = analysed(jc.BLLS(), X[own], Y[own, analyte], *samples)
        yield f"aldehyde {analyte} alone, BLLS", scores([result], 0.05)
    for method in jc.BLLS(), jc.UPLS():
        model = jc.calibrate(method, X[1:13], Y[1:13], outliers="drop")
        figures = scores([(jc.predict(model, standards[0]), standards[1])], 0.05)
        named = np.flatnonzero(model.standards.status).tolist()
        yield f"wrong vial, {name(method)}", figures | {"named alone": named == [1]}


def amino_acids(data):
    X, Y = data["X"], data["Y"]
    for method in jc.BLLS(), jc.UPLS(1, center=False), jc.PARAFAC():
        results = each_alone(method, X[:3], Y[:3], X[3:], Y[3:])
        yield f"amino acids alone, {name(method)}", scores(results, 0.05)


def isomers(data):
    standards, X, Y = (data["X_standards"], data["Y_standards"]), data["X"], data["Y"]
    yield "isomers, BLLS", scores([analysed(jc.BLLS(2), *standards, X, Y)], 0.005)
    for method in jc.BLLS(2), jc.UPLS(1, center=False):
        results = each_alone(method, *standards, X[3:], Y[3:])
        yield f"isomers alone, {name(method)}", scores(results, 0.2)


def fluorophores(data):
    (X, Y), start = dorrit(data), time.perf_counter()
    Y, test = Y / Y.max(axis=0), np.arange(len(Y)) % 4 == 3
    model = jax.block_until_ready(jc.calibrate(jc.BLLS(), X[~test], Y[~test]))
    seconds = {"seconds to calibrate": time.perf_counter() - start}
    yield "dorrit, BLLS", scores([(jc.predict(model, X[test]), Y[test])], 0.1) | seconds


def adulterated_oils(data):
    """In percentage points. A result is right within the RMSEP that is asked of the method."""
    for brand, arrays in olive_oils(data):
        yield f"olive oil {brand}, UPLS", scores([analysed(jc.UPLS(), *arrays)], 12)


def spectra(data):
    X, Y, test = data["X"], data["Y"], ~data["training"]
    for method in jc.MCR(), jc.UPLS():
        result = analysed(method, X[~test], Y[~test], X[test], Y[test])
        yield f"NIR, {name(method)}", scores([result], 0.05 * Y.max())


def data_sets():
    """Measured data; rms in mmol/L for the aldehydes, and in shares of the range for one alone"""
    for folder, rows in {
        "knoevenagel-hplc-dad": aldehydes,
        "amino-eem": amino_acids,
        "fia-hba": isomers,
        "dorrit-eem": fluorophores,
        "olive-oil-eem": adulterated_oils,
        "wulfert-nir": spectra,
    }.items():
        if data := loaded(DATA / folder / "data.npz"):
            yield from rows(data)
        jax.clear_caches()
