"""Batches of fits beside loops, and MCR-ALS with many overlapping components."""

from pathlib import Path

import jax
import numpy as np
from scipy import optimize

import jaxchem as jc

from ..datasets import DATA, measured
from ..devices.kinetics import kinetic_waits
from ..mcr import mixtures, pymcr, textbook
from ..scorecard.speed import import_time
from ..timing import compare, heading, timed

REFITS, BY_PEER = 1000, 100
MANY_COMPONENTS = Path(DATA.parent, "cases/hard/many_components.npz")


def titration(data):
    """The first run, from 250 to 450 nm and less its level beyond 480 nm."""
    rows, nm = data["run"] == 0, data["wavelength_nm"]
    X = data["X"][rows] - data["X"][rows][:, (nm > 480) & (nm < 520)].mean(axis=1, keepdims=True)
    return X[:, (nm > 250) & (nm < 450)], data["pH"][rows], data["total_conc_M"][rows]


def by_scipy(X, ph, total):
    """Variable projection, with the textbook's standard error."""

    def residuals(pka):
        acid = 1 / (1 + 10 ** (ph - pka[0]))
        C = np.c_[acid, 1 - acid] * total[:, None]
        return (X - C @ np.linalg.solve(C.T @ C, C.T @ X)).ravel()

    pka, covariance, details, *_ = optimize.leastsq(residuals, [6.5], full_output=True)
    freedom = X.size - 2 * X.shape[1] - 1
    return pka[0], np.sqrt(covariance[0, 0] * np.sum(details["fvec"] ** 2) / freedom)


def pka_refits():
    heading(f"{REFITS:,} refits of a measured titration, with standard errors, beside SciPy")
    if not (data := measured("sampl6-ph-titration")):
        return
    X, ph, total = titration(data)
    model = jc.AcidBase([6.5], ph, total)
    fit = jc.fit_hard_model(X, model)
    fitted = np.asarray(fit.concentrations @ fit.spectra)
    batch = fitted + (X - fitted)[np.random.default_rng(0).integers(len(X), size=(REFITS, len(X)))]

    @jax.jit
    @jax.vmap
    def refits(X):
        fit = jc.fit_hard_model(X, model)
        return fit.model.pka[0], fit.errors["pka"][0]

    on_device = jax.device_put(batch)
    compiling = timed(lambda: refits.lower(on_device).compile())[0]
    _, found, expected = compare(
        "under vmap",
        lambda: refits(on_device),
        lambda: [by_scipy(each, ph, total) for each in batch[:BY_PEER]],
        REFITS / BY_PEER,
    )
    np.testing.assert_allclose(found[0][:BY_PEER], np.array(expected)[:, 0], atol=1e-5)
    print(f"{'':30}compiled in {compiling / import_time():.1f} imports of JAX")


def mcr_refits():
    heading(f"{REFITS:,} refits by mcr_als under vmap, beside lax.map")
    for size in (30, 40, 3), (100, 80, 4):
        data, start = mixtures(*size)
        batch = jax.device_put(np.random.default_rng(1).normal(data, 0.01, (REFITS, *data.shape)))

        def spectra(data, start=start):
            return jc.mcr_als(data, spectra=start).spectra

        mapped, looped = jax.jit(jax.vmap(spectra)), jax.jit(lambda X: jax.lax.map(spectra, X))
        compare(str(size), lambda f=mapped, X=batch: f(X), lambda f=looped, X=batch: f(X))


def many_components():
    heading("20 sweeps of mcr_als on strongly overlapping components, beside pyMCR")
    if not MANY_COMPONENTS.exists():
        return print("skipped: many_components.npz is not in ../shared/cases/hard")
    arrays = np.load(MANY_COMPONENTS)
    for k in 12, 30:
        data, start = (arrays[f"{name}_{k}"].astype(float) for name in ("data", "start"))
        _, fit, expected = compare(
            f"k={k}",
            lambda data=data, start=start: textbook(data, start, 20),
            lambda data=data, start=start: pymcr(data, start, 20),
        )
        print(f"{'':30}spectra differ by {np.abs(fit.spectra - expected).max():.0e}")


def main():
    pka_refits()
    mcr_refits()
    many_components()
    kinetic_waits()
