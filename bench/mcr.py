"""MCR-ALS beside pyMCR with NNLS: the same start and the same steps, on simulated mixtures."""

import logging
import statistics

import numpy as np
from pymcr.mcr import McrAR

import jaxchem as jc

from .timing import compare, heading

SIZES = [(62, 151, 6), (36, 1224, 2), (200, 100, 4), (10_000, 200, 4), (15, 60_000, 3)]
STEPS = 50  # pyMCR's default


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


def case(rows, channels, k):
    data, start = mixtures(rows, channels, k)
    ratio, fit, expected = compare(
        f"{rows} × {channels}, k={k}",
        lambda: jc.mcr_als(data, spectra=start, tol=0, accelerate=False, max_iter=STEPS),
        lambda: pymcr(data, start, STEPS),
    )
    np.testing.assert_allclose(fit.spectra, expected, atol=1e-8)
    return ratio


def main():
    heading(f"mcr_als beside pyMCR, {STEPS} steps")
    ratios = [case(*size) for size in SIZES]
    print(f"geometric mean, warm: {statistics.geometric_mean(ratios):.0f}×")
    case(200, 300, 30)
