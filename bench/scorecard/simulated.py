"""The rows on simulated data."""

import jax
import numpy as np

import jaxchem as jc

from ..accuracy.moving import FAULTS
from ..flags.detectors import FAULTS as DETECTOR_FAULTS
from ..flags.detectors import few_noisy_standards, spiked
from ..flags.imperfections import IMPERFECTIONS
from ..flags.laboratory import METHODS, laboratory
from ..runs import dyes, runs
from .measured import MULTIWAY, analysed, name
from .scores import scores


def four(data):
    return [np.asarray(values) for values in (data.X_cal, data.Y_cal, data.X, data.Y)]


def still():
    """Nothing moves (simulated); right is within 0.3 mg/L, or for oils 0.05 µg/mL"""
    results = (analysed(jc.BLLS(2), *four(dyes(seed, 500))) for seed in range(4))
    yield "2,000 dyes on a strong background, BLLS", scores(results, 0.3)
    data = four(dyes(4, 100))
    double, single = (analysed(jc.BLLS(2), *map(kind, data))[0] for kind in (np.double, np.single))
    apart = np.abs(np.asarray(double.concentrations) - single.concentrations).max()
    yield "100 such in float32, BLLS", {"mg/L from float64": apart}
    data = four(jc.simulate.drinks(samples=200))
    for method in jc.BLLS(2), jc.UPLS(), jc.NPLS():
        yield f"drinks, {name(method)}", scores([analysed(method, *data)], 0.3)
    data = four(jc.simulate.oils(samples=40))
    for method in MULTIWAY:
        yield f"oils, {name(method)}", scores([analysed(method, *data)], 0.05)


def moving():
    """Faults of a chromatograph (simulated, 20 instruments × 20 samples); right is within 0.03"""
    for method in MULTIWAY:
        for label in FAULTS if isinstance(method, jc.BLLS) else ["none", "all at once"]:
            sets = (runs(seed, FAULTS[label]) for seed in range(100, 120))
            yield (
                f"{label}, {name(method)}",
                scores([analysed(method, *four(s)) for s in sets], 0.03),
            )
    data = four(jc.simulate.lc_dad(samples=40))
    for method in jc.BLLS(), jc.PARAFAC(), jc.MCR():
        yield f"lc_dad, {name(method)}", scores([analysed(method, *data)], 0.03)


def detectors():
    """Faults of a detector (simulated, 20 instruments × 20 samples); right is within 0.03"""
    for method in jc.BLLS(), jc.UPLS():
        for label, simulator in DETECTOR_FAULTS.items():
            results = [analysed(method, *four(simulator(seed))) for seed in range(200, 220)]
            yield f"{label}, {name(method)}", scores(results, 0.03)
    for method in jc.UPLS(2), jc.UPLS():
        results = [analysed(method, *few_noisy_standards(seed)) for seed in range(200, 260)]
        yield f"8 noisy standards, UPLS({method.components or ''})", scores(results, 0.1)


def additions():
    """Four standard additions, an interferent and 30 % less response (simulated, 200 samples)"""
    for method in jc.BLLS(), jc.UPLS(), jc.PARAFAC(), jc.MCR():
        yield f"standard addition, {name(method)}", of_additions(method)
    yield "the same for two analytes, BLLS", of_additions(jc.BLLS(), analytes=2)
    yield "the same in cubes, BLLS", of_additions(jc.BLLS(), shape=(16, 12, 10))
    yield "the same, pipetted to 1 %, BLLS", of_additions(jc.BLLS(), pipetting=0.01)


def of_additions(method, samples=200, **options):
    sets = (spiked(seed, **options) for seed in range(200, 200 + samples))
    results = [(jc.standard_addition(method, X, added), true) for X, added, true in sets]
    errors = np.array([np.mean(np.asarray(found.concentrations) - true) for found, true in results])
    return scores(results, 0.03) | {"bias / its error": errors.mean() / errors.std() * samples**0.5}


def imperfections():
    """Faults of a laboratory (simulated, 30 calibrations × 10 samples); right is within 0.03"""
    simulated = jax.jit(laboratory, static_argnames="kind")
    usual = {dial: laboratory.__kwdefaults__[dial] for d in IMPERFECTIONS.values() for dial in d}
    noises = "none", "proportional noise", "correlated noise", "an interferent near the noise"
    for label, (method, kind) in METHODS.items():
        for fault in IMPERFECTIONS if label == "BLLS" else noises:
            results = []
            for key in map(jax.random.key, range(30)):
                data = simulated(key, kind=kind, **usual | IMPERFECTIONS[fault])
                facts = {} if data.ph is None else {"ph": data.ph}
                model = jc.calibrate(method, data.X_cal, data.Y_cal, **facts)
                results.append((jc.predict(model, data.X, **facts), np.asarray(data.Y)))
            yield f"{label}: {fault}", scores(results, 0.03)
        jax.clear_caches()
