"""What `python -m bench.gpu` runs. All data are simulated."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxchem as jc
from jaxchem.cli.commands import devices

from ..devices.kinetics import kinetic_run
from ..interferents import with_gaps
from ..runs import Faults, dyes, runs

DISTINCT = 32  # samples that are checked; a timed batch repeats them


class Case(NamedTuple):
    """`run(shared, data)` gives values and a status, each with a row for each of a batch."""

    run: Callable
    shared: Any
    data: Any
    samples: int = 0  # in a timed batch; 0 for a single fit
    tolerated: float = 1e-3  # of the largest value


def predicted(model, X):
    prediction = jc.predict(model, X)
    return prediction.concentrations, prediction.status


def prediction(method, data, samples, change=np.asarray):
    model = jc.calibrate(method, data.X_cal, data.Y_cal)
    # Where rounding decides a count or a kind of change, a result moves by about its `std`.
    return Case(predicted, model, change(data.X), samples, 1e-2)


def moving():
    return runs(0, Faults(jitter=1), samples=DISTINCT, channels=40)


def calibration(Y, X):
    model = jc.calibrate(jc.BLLS(), X, Y)
    return model.fit.profiles[0], model.status


def unimodal(_, run):
    fit = jc.mcr_als(run, 3, on_concentrations=[jc.NonNegative(), jc.Unimodal()], tol=1e-7)
    return fit.concentrations @ fit.spectra, fit.status


def gradient(model, X):
    total = jax.grad(lambda X: jc.predict(model, X, shifts=False).concentrations.sum())
    return total(X), np.zeros(len(X))


@jax.jit
def refits_by_mcr(start, X):
    fits = jax.vmap(lambda x: jc.mcr_als(x, spectra=start))(X)
    return fits.concentrations @ fits.spectra, fits.status


@jax.jit
def refits_of_a_law(model, X):
    """The first of the model's free parameters."""
    fits = jax.vmap(lambda x: jc.fit_hard_model(x, model))(X)
    return getattr(fits.model, next(iter(model.free))), fits.status


def refits(run, start, data, noise, samples):
    batch = np.random.default_rng(0).normal(data, noise, (DISTINCT, *data.shape))
    return Case(run, start, batch, samples, 1e-2)


def batches_of_fits(quick):
    data, ph = jc.simulate.mixtures(noise=0.0, interferents=0, overlap=0.2), np.linspace(3, 9, 46)
    run, spectra = np.asarray(data.X[0]), np.asarray(data.spectra)
    titration = np.asarray(jc.AcidBase([6.0], ph).profiles() @ spectra)
    cases = {"refits, mcr_als": partial(refits, refits_by_mcr, spectra, run, 0.002, 2**12)}
    if quick:
        return cases
    return cases | {
        "refits, pKa": partial(
            refits, refits_of_a_law, jc.AcidBase([6.5], ph), titration, 0.002, 2**12
        ),
        "refits, Kinetics": lambda: refits(refits_of_a_law, *kinetic_run()[::-1], 1e-3, 2**8),
    }


def study(replicates, data):
    """The noise is drawn in float32, so that both precisions see the same numbers."""
    X_cal, Y_cal, X, Y = jax.device_get(data)

    def simulator(key):
        noise = jax.random.normal(key, X.shape, np.float32)
        return X_cal, Y_cal, X + 0.002 * noise.astype(X.dtype), Y

    table = jc.study(simulator, jc.BLLS(), replicates=replicates, shifts=False, progress=False)
    return np.asarray(table["rmsep"]), 0


def batches(quick):
    """For each label, a function that makes its `Case` on the CPU."""
    still = runs(0, Faults(), samples=DISTINCT, channels=40)
    large, species, size = (still, 1, "64 × 40") if quick else (dyes(0, DISTINCT), 2, "206 × 76")
    of_large = partial(prediction, jc.BLLS(species), large)
    noiseless = runs(0, Faults(), samples=4, channels=40, noise=0)
    cases = {
        f"BLLS, {size}": partial(of_large, 2**14),
        f"BLLS, {size}, gaps": partial(of_large, 2**12, partial(with_gaps, kind="band")),
        "BLLS, 64 × 40, moving": lambda: prediction(jc.BLLS(), moving(), 2**13),
        "gradient, 64 × 40": lambda: prediction(jc.BLLS(), still, 2**11)._replace(run=gradient),
        "mcr_als, Unimodal": lambda: Case(unimodal, None, still.X[1], 0, 1e-2),
        "study": lambda: Case(study, 4 if quick else 512, (*still[:2], *noiseless[2:4]), 0, 1e-2),
    }
    if quick:
        return cases
    return cases | {
        "UPLS, 64 × 40": partial(prediction, jc.UPLS(2), still, 2**14),
        "BLLS, cubes": lambda: prediction(jc.BLLS(), jc.simulate.oils(samples=DISTINCT), 2**12),
        "calibrate, moving": lambda: Case(calibration, moving().Y_cal, moving().X_cal),
    }


def single_fits():
    """Those of `jaxchem devices`."""
    data = devices.simulated()
    return {
        label: partial(Case, lambda _, data, case=case: case(data), None, data)
        for label, case in devices.CASES.items()
    }
