"""Equilibrium fits beside a SciPy loop, and PARAFAC2 beside TensorLy."""

from pathlib import Path

import jax
import numpy as np
import scipy.optimize
from tensorly.decomposition import parafac2
from tensorly.parafac2_tensor import parafac2_to_slices

import jaxchem as jc

from ..timing import compare, heading, race

RUNS = Path(__file__).resolve().parents[3] / "shared/data/tea-hplc-dad/data.npz"
FITS, BY_PEER = 1000, 50
STOICHIOMETRY = np.array([[1.0, 0], [0, 1], [1, 1], [1, 2]])
TOTALS = np.c_[np.full(20, 1e-4), np.geomspace(1e-5, 2e-3, 20)]
START = np.array([0, 0, 4.0, 7])


def speciation(log_beta, free):
    """Newton's method in logarithms on all rows at once, from the `free` of the last call."""
    for _ in range(200):
        species = np.exp(np.log(10) * log_beta + free @ STOICHIOMETRY.T)
        excess = species @ STOICHIOMETRY - TOTALS
        if np.max(np.abs(excess) / TOTALS) < 1e-12:
            break
        slopes = np.einsum("rs,si,sj->rij", species, STOICHIOMETRY, STOICHIOMETRY)
        free -= np.clip(np.linalg.solve(slopes, excess[..., None])[..., 0], -2, 2)
    return species


def by_scipy(data):
    free = np.log(TOTALS)

    def residuals(x):
        species = speciation(np.r_[0, 0, x], free)
        return (data - species @ np.linalg.lstsq(species, data)[0]).ravel()

    return scipy.optimize.least_squares(residuals, START[2:], method="lm").x


def equilibria():
    heading(
        f"{FITS:,} simulated 1:2 titrations of 20 × 100 beside a SciPy loop, scaled from {BY_PEER}"
    )
    rng, channels = np.random.default_rng(0), np.linspace(0, 1, 100)
    spectra = np.exp(-0.5 * ((channels - np.c_[[0.2, 0.4, 0.6, 0.8]]) / 0.15) ** 2)
    spectra *= np.c_[[1e4, 500, 1e4, 1e4]]
    true = np.c_[np.zeros((FITS, 2)), rng.normal([4.7, 8.2], 0.1, (FITS, 2))]
    species = jax.vmap(lambda x: jc.Equilibrium(STOICHIOMETRY, x, TOTALS).profiles())(true)
    data = np.asarray(species) @ spectra + rng.normal(0, 0.002, (FITS, 20, 100))
    model, on_device = jc.Equilibrium(STOICHIOMETRY, START, TOTALS), jax.device_put(data)

    def constants(one):
        return jc.fit_hard_model(one, model, starts=1).model.log_beta

    def judged(one):
        fit = jc.fit_hard_model(one, model, starts=1)
        return fit.model.log_beta, fit.errors, fit.status

    cases = {
        "one start, as the peer": constants,
        "with errors and flags": judged,
    }
    for label, one in cases.items():
        batch = jax.jit(jax.vmap(one))
        _, found, expected = compare(
            label,
            lambda batch=batch: batch(on_device),
            lambda: [by_scipy(one) for one in data[:BY_PEER]],
            FITS / BY_PEER,
        )
        apart = np.abs(jax.tree.leaves(found)[0][:BY_PEER, 2:] - np.array(expected)).max()
        print(f"{'':30}log beta differs by at most {apart:.0e}")


def chromatograms():
    heading("PARAFAC2 of five measured HPLC-DAD runs beside TensorLy, amounts and spectra ≥ 0")
    if not RUNS.exists():
        print("skipped: tea-hplc-dad is not in ../shared/data")
        return
    X, rules = np.load(RUNS)["X"], {0: [jc.NonNegative()], 2: [jc.NonNegative()]}

    def lack_of_fit(fit):
        if hasattr(fit, "lack_of_fit"):
            return float(fit.lack_of_fit)
        return 100 * np.linalg.norm(X - parafac2_to_slices(fit)) / np.linalg.norm(X)

    def peer(steps):
        return parafac2(list(X), 4, steps, init="svd", nn_modes=[0, 2], random_state=0)

    def ours(steps):
        return jc.parafac2(X, 4, constraints=rules, max_iter=steps)

    goal = lack_of_fit(peer(2000))
    race("4 components", ours, {"TensorLy": peer}, lack_of_fit, goal * (1 + 1e-5))
    print(f"{'':30}at their own ends: ours {lack_of_fit(ours(10_000)):.6f} %, peer {goal:.6f} %")


def main():
    equilibria()
    chromatograms()
