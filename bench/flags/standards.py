"""How often the faulty standards are named, and no others."""

import jax
import numpy as np

import jaxchem as jc

from ..accuracy.report import show
from ..datasets import cropped_aldehydes, dorrit, measured
from .laboratory import METHODS, OPTIONS, faulty, laboratory

FAULTS = {"typo": 0.3, "swap": 1.0, "spike": 0.5, "noisy": 8.0}
_simulated = jax.jit(laboratory, static_argnames=("kind", "standards"))


def named(method, kind, standards, seeds, **options):
    """In %: clean sets in which any is named, and for each fault the sets in which just the right
    ones are. Then for each fault the errors after "drop" over those of the clean sets."""
    hits, errors = [], []
    for fault in None, *FAULTS:
        dials = {name: size * (name == fault) for name, size in FAULTS.items()}
        for key in map(jax.random.key, seeds):
            data = _simulated(key, kind=kind, standards=standards, preparation=0.005, **dials)
            facts = {} if data.ph is None else {"ph": data.ph}
            model = jc.calibrate(
                method, data.X_cal, data.Y_cal, outliers="drop", **facts, **options
            )
            bad = np.asarray(faulty(key, standards))[: bool(fault) + (fault == "swap")]
            hits.append(set(np.flatnonzero(model.standards.status)) == set(bad))
            errors.append(jc.predict(model, data.X, **facts).concentrations - data.Y)
    hits = 100 * np.reshape(hits, (1 + len(FAULTS), -1)).mean(axis=1)
    errors = np.sqrt(np.mean(np.reshape(errors, (1 + len(FAULTS), -1)) ** 2, axis=1))
    return np.r_[100 - hits[0], hits[1:]], errors[1:] / errors[0]


def wrong_vial(data, method):
    """The rows of the first series that are named, and the error with which the rest predict the
    second."""
    X, Y = cropped_aldehydes(data), data["Y"]
    model = jc.calibrate(method, X[1:13], Y[1:13], outliers="drop")
    error = jc.predict(model, X[15:27]).concentrations - Y[15:27]
    return 1 + np.flatnonzero(model.standards.status), np.sqrt(np.mean(error**2))


def main():
    if data := measured("knoevenagel-hplc-dad"):
        for method in jc.BLLS(), jc.UPLS(), jc.MCR():
            rows, error = wrong_vial(data, method)
            show(f"{type(method).__name__} names rows {rows}; rms µmol/L", [1e3 * error])
    if data := measured("dorrit-eem"):
        every = {**data, "include_sample": np.ones(27, bool)}
        print(jc.calibrate(jc.BLLS(), *dorrit(every), analytes=data["analytes"]).standards)
    print(f"\nfalse alarms, then {', '.join(FAULTS)} named, % (simulated); errors after the drop")
    for label, case in METHODS.items():
        for standards in 8, 24:
            hits, errors = named(*case, standards, range(25), **OPTIONS.get(label, {}))
            show(f"{label}, {standards} standards", np.r_[hits, errors])
        jax.clear_caches()
