"""MCR-ALS beside pyMCR, mcrnmf and its own two products, on simulated mixtures."""

import importlib.util
import logging
import statistics
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from pymcr.mcr import McrAR

import jaxchem as jc

from .timing import compare, heading, race, timed

SIZES = [(62, 151, 6), (36, 1224, 2), (200, 100, 4), (10_000, 200, 4), (15, 60_000, 3)]
LARGE = [(10_000, 200, 4), (15, 60_000, 3), (5000, 2000, 4)]
STEPS = 50  # pyMCR's default
NEAR = 1.001  # times the least lack of fit counts as the same fit


def mixtures(rows, channels, k):
    rng = np.random.default_rng(0)
    centres = np.linspace(0.2, 0.8, k)[:, None]
    spectra = np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) / (0.5 / k)) ** 2)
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


def same_steps(rows, channels, k):
    data, start = mixtures(rows, channels, k)
    ratio, fit, expected = compare(
        f"{rows} × {channels}, k={k}",
        lambda: textbook(data, start),
        lambda: pymcr(data, start, STEPS),
    )
    np.testing.assert_allclose(fit.spectra, expected, atol=1e-8)
    return ratio


def same_fit(rows, channels, k):
    import mcrnmf

    data, start = mixtures(rows, channels, k)
    data = np.maximum(data, 0)  # mcrnmf takes no negative cell
    amounts = np.maximum(np.linalg.lstsq(start.T, data.T)[0].T, 0)  # nor a start of one side

    def ours(steps):
        fit = jc.mcr_als(data, spectra=start, max_iter=steps)
        return fit.concentrations, fit.spectra

    def peer(solver, scaled):
        def run(steps):
            model = solver(k, tol=1e-15)
            model.iter_max_ = steps  # its constructor asks for at least ten
            model.fit(data, amounts, start, preprocess_scale_WH=scaled)
            return model.W, model.H

        return run

    def lack_of_fit(factors):
        return 100 * np.linalg.norm(data - np.matmul(*factors)) / np.linalg.norm(data)

    peers = {
        solver.__name__ + ", scaled" * scaled: peer(solver, scaled)
        for solver in (mcrnmf.FroFPGM, mcrnmf.FroALS)
        for scaled in (False, True)
    }
    goal = NEAR * lack_of_fit(ours(5000))
    return race(f"{rows} × {channels}, k={k}", ours, peers, lack_of_fit, goal)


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
    compare(f"{rows} × {channels}, k={k}", lambda: textbook(data, start), fastest)


def main():
    heading(f"mcr_als beside pyMCR, {STEPS} steps")
    ratios = [same_steps(*size) for size in SIZES]
    print(f"geometric mean: {statistics.geometric_mean(ratios):.0f}×")
    same_steps(200, 300, 30)
    heading("mcr_als beside mcrnmf, to the same lack of fit")
    if importlib.util.find_spec("mcrnmf"):
        ratios = [same_fit(*size) for size in SIZES]
        print(f"geometric mean: {statistics.geometric_mean(ratios):.1f}×")
    else:
        print("mcrnmf is not installed: it needs Python 3.11.9 to 3.13")
    heading(f"mcr_als beside its matrix products alone, {STEPS} steps")
    for size in LARGE:
        beside_products(*size)
