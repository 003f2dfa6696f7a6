"""The rows on random instruments and on dyes that stand still, from `../shared` if it is there."""

import importlib.util
import itertools
from functools import partial

import jax
import numpy as np

import jaxchem as jc

from ..datasets import DATA
from ..peers.published import published
from .measured import analysed, loaded, name
from .scores import scores
from .speed import PUBLISHED_SAMPLES, SAMPLES, in_turns

SEEDS = range(5)
METHODS = jc.BLLS(), jc.UPLS()
TIMED_SAMPLES = 192  # a third each with no interferent, with one and with two


def simulator(place="trials/instruments.py"):
    path = DATA.parent / place
    if not path.exists():
        return None
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def published_procedure(model, X, counts):
    """It is told each sample's count of interferents. PLS runs it for each analyte's model."""
    if isinstance(model.method, jc.BLLS):
        analytes = len(model.method.species)
        rows, columns = (np.reshape(p, (len(p), analytes, -1)) for p in model.fit.profiles)
        bases = [(np.einsum("ias,jas->aij", rows, columns), 0)]
    else:
        fit = jax.device_get(model.fit)
        parts = zip(fit.loadings, fit.components, fit.x_mean, strict=True)
        bases = [(loadings[:count], mean) for loadings, count, mean in parts]
    return lambda: [
        published(signals, x - mean, count)
        for x, count in zip(X, counts, strict=False)
        for signals, mean in bases
    ]


def beside_others(model, X, counts):
    """The default call, against the published procedure and against `shifts=False`."""
    ours = partial(jc.predict, model, X)
    seconds, ratio = in_turns(ours, published_procedure(model, X, counts), 0.1)
    return {
        "ms": 1e3 * seconds / len(X),
        "times as fast": ratio * len(X) / len(counts),
        "over shifts=False": in_turns(partial(ours, shifts=False), ours, 0.1)[1],
    }


def worst(rows):
    return {key: (min if "fast" in key else max)(row[key] for row in rows) for key in rows[0]}


def speeds():
    """predict on still dyes and on random instruments (simulated); the worst of five seeds"""
    if (instruments := simulator()) is None:
        return
    dyes = {key: x.astype(float) for key, x in loaded(DATA.parent / "cases/hard/still.npz").items()}
    X = np.resize(dyes["X"], (SAMPLES, *dyes["X"].shape[1:]))
    for method in METHODS:
        model = jc.calibrate(method, dyes["X_cal"], dyes["Y_cal"])
        yield f"still.npz, {name(method)}", beside_others(model, X, [2] * PUBLISHED_SAMPLES)
    for kind in instruments.KINDS:
        for method in METHODS:
            rows = [of_instrument(instruments, kind, seed, method) for seed in SEEDS]
            yield f"speed, {kind}, {name(method)}", worst(rows)


def of_instrument(instruments, kind, seed, method):
    def call(fault):
        X_cal, Y_cal, X, _ = instruments.experiment(kind, seed, fault, TIMED_SAMPLES)
        return partial(jc.predict, jc.calibrate(method, X_cal, Y_cal), X)

    plain = call("none")
    figures = beside_others(*plain.args, np.arange(3) * (1 + (kind == "ph")))
    for fault in "scatter masked", "jitter":
        figures[fault] = in_turns(plain, call(fault), 0.1)[1]
    return figures


def accuracy():
    """Random instruments (simulated, 5 of a kind × 60 samples); right is within 0.03"""
    if (instruments := simulator()) is None:
        return
    for kind, fault in itertools.product(instruments.KINDS, instruments.FAULTS):
        for method in METHODS:
            sets = (instruments.experiment(kind, seed, fault) for seed in SEEDS)
            results = [analysed(method, *data) for data in sets]
            yield f"{kind}, {fault}, {name(method)}", scores(results, 0.03)


def situations():
    """Faults that the signal shows (simulated, 3 × 20 samples); in % of results, not of samples"""
    if (cases := simulator("cases/situations.py")) is None:
        return
    for method, own in cases.ROWS.items():
        for situation in own:
            figures = zip(
                ("right", "unwarned", "false", "covered"),
                cases.figures(method, situation),
                strict=True,
            )
            yield f"{situation}, {method}", dict(figures)
