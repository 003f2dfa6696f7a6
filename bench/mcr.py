"""MCR-ALS beside pyMCR, mcrnmf, scikit-learn and its own two products, on simulated mixtures."""

import importlib.util
import logging
import statistics
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from pymcr.mcr import McrAR
from scipy import optimize
from sklearn.decomposition import non_negative_factorization

import jaxchem as jc

from .timing import compare, heading, race, timed

SIZES = [(62, 151, 6), (36, 1224, 2), (200, 100, 4), (10_000, 200, 4), (15, 60_000, 3)]
LARGE = [(10_000, 200, 4), (15, 60_000, 3), (5000, 2000, 4)]
# With bands twice as wide, neighbouring spectra have a cosine of 0.91.
MANY = [(200, 300, k, width) for width in (1, 2) for k in (12, 20, 30)]
STEPS = 50  # pyMCR's default
NEAR = 1.001  # times the least lack of fit counts as the same fit


def label(rows, channels, k, width=1):
    return f"{rows} × {channels}, k={k}" + ", collinear" * (width > 1)


def mixtures(rows, channels, k, width=1):
    rng = np.random.default_rng(0)
    centres = np.linspace(0.2, 0.8, k)[:, None]
    spectra = np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) / (0.5 * width / k)) ** 2)
    data = rng.random((rows, k)) @ spectra + 0.01 * rng.normal(size=(rows, channels))
    return data, spectra + 0.2 * rng.random(spectra.shape)


def pymcr(data, start, steps):
    logging.disable(logging.INFO)
    off = dict.fromkeys(["tol_increase", "tol_n_increase", "tol_err_change", "tol_n_above_min"])
    peer = McrAR(
        c_regr="NNLS", st_regr="NNLS", c_constraints=[], st_constraints=[], max_iter=steps, **off
    )
    peer.fit(data, ST=start)
    return peer.ST_


def textbook(data, start, steps=STEPS):
    return jc.mcr_als(data, spectra=start, tol=0, accelerate=False, max_iter=steps)


def same_steps(*size):
    data, start = mixtures(*size)
    ratio, fit, expected = compare(
        label(*size),
        lambda: textbook(data, start),
        lambda: pymcr(data, start, STEPS),
    )
    np.testing.assert_allclose(fit.spectra, expected, atol=1e-8)
    return ratio


def mcrnmf_solvers(data, amounts, start):
    import mcrnmf

    def peer(solver, scaled):
        def run(steps):
            model = solver(len(start), tol=1e-15)
            model.iter_max_ = steps  # its constructor asks for at least ten
            model.fit(data, amounts, start, preprocess_scale_WH=scaled)
            return model.W, model.H

        return run

    return {
        solver.__name__ + ", scaled" * scaled: peer(solver, scaled)
        for solver in (mcrnmf.FroFPGM, mcrnmf.FroALS)
        for scaled in (False, True)
    }


def sklearn_solvers(data, amounts, start):
    def run(solver, steps):
        options = {"init": "custom", "solver": solver, "tol": 0, "max_iter": steps}
        with warnings.catch_warnings(action="ignore"):
            return non_negative_factorization(data, amounts.copy(), start.copy(), **options)[:2]

    return {f"NMF by {solver}": partial(run, solver) for solver in ("cd", "mu")}


def same_fit(solvers, *size):
    data, start = mixtures(*size)
    data = np.maximum(data, 0)  # the peers take no negative cell
    amounts = np.maximum(np.linalg.lstsq(start.T, data.T)[0].T, 0)  # nor a start of one side

    def ours(steps):
        fit = jc.mcr_als(data, spectra=start, max_iter=steps)
        return fit.concentrations, fit.spectra

    def lack_of_fit(factors):
        return 100 * np.linalg.norm(data - np.matmul(*factors)) / np.linalg.norm(data)

    goal = NEAR * lack_of_fit(ours(5000))
    return race(label(*size), ours, solvers(data, amounts, start), lack_of_fit, goal)


@jax.jit
def products(data, turned, spectra):
    """The two products of each step, with a stored transpose or without."""

    def step(_, spectra):
        following = spectra @ (data.T if turned is None else turned) @ data
        return following / following[0, following.shape[1] // 2]

    return jax.lax.fori_loop(0, STEPS, step, spectra)


def beside_products(rows, channels, k):
    data, start = map(jnp.asarray, mixtures(rows, channels, k))
    peers = [partial(products, data, turned, start) for turned in (None, jnp.array(data.T))]
    fastest = min(peers, key=lambda peer: min(timed(peer)[0] for _ in range(4)))
    compare(label(rows, channels, k), lambda: textbook(data, start), fastest)


def beside_scipy(k, rows=100, sides=10_000):
    """Overlapping bands, of which each mixture lacks about half."""
    rng, spectra = np.random.default_rng(0), mixtures(1, rows, k)[1].T
    amounts = rng.random((k, sides)) * (rng.random((k, sides)) < 0.5)
    data = spectra @ amounts + 0.01 * rng.normal(size=(rows, sides))
    ratio, ours, expected = compare(
        f"k={k}",
        lambda: jc.solvers.nnls(spectra, data),
        lambda: [optimize.nnls(spectra, column)[0] for column in data.T[:2000]],
        sides / 2000,
    )
    np.testing.assert_allclose(ours[:, :2000].T, expected, atol=1e-8)
    return ratio


def main():
    heading("solvers.nnls beside a loop of SciPy's, 100 rows and 10,000 right-hand sides")
    for k in 3, 5, 6, 7, 8, 9, 10, 12, 20, 30:
        beside_scipy(k)
    heading(f"mcr_als beside pyMCR, {STEPS} steps")
    ratios = [same_steps(*size) for size in SIZES]
    print(f"geometric mean: {statistics.geometric_mean(ratios):.0f}×")
    for size in MANY:
        same_steps(*size)
    heading("mcr_als beside scikit-learn's NMF, to the same lack of fit")
    for size in MANY:
        same_fit(sklearn_solvers, *size)
    heading("mcr_als beside mcrnmf, to the same lack of fit")
    if importlib.util.find_spec("mcrnmf"):
        ratios = [same_fit(mcrnmf_solvers, *size) for size in SIZES]
        print(f"geometric mean: {statistics.geometric_mean(ratios):.1f}×")
    else:
        print("mcrnmf is not installed: it needs Python 3.11.9 to 3.13")
    heading(f"mcr_als beside its matrix products alone, {STEPS} steps")
    for size in LARGE:
        beside_products(*size)
