"""Titration beside the paper's two-step loop in NumPy and SciPy, on the twin."""

import numpy as np
import scipy.linalg
import scipy.optimize

import jaxchem as jc

from .timing import compare, heading

STEP = jc.preprocess.SavitzkyGolay(11, 2, 2)
COUNTS = [1, 1, 2, 2, 3, 3, 3, 3, 3, 3, 3]  # the peer is told them
COPIES = 40


def species(pka, ph):
    terms = 10.0 ** np.cumsum(np.c_[np.zeros(len(ph)), ph[:, None] - pka], axis=1)
    return terms / terms.sum(axis=1, keepdims=True)


def hard_soft(data, ph, pure, pka, total, others, loose):
    """MCR-ALS with the equilibrium constraint, until the lack of fit changes by under 0.1 %."""
    rows, lack, x = len(ph), np.inf, np.r_[total, pka][: 3 if loose else 1]

    def profiles(x):
        return x[0] * species(x[1:] if loose else pka, ph)

    C = np.block([[profiles(x), others], [pure, np.zeros((len(pure), others.shape[1]))]])
    for _ in range(500):
        S = np.linalg.lstsq(C, data)[0]
        C[:rows] = [scipy.optimize.nnls(S.T, row, maxiter=1000)[0] for row in data[:rows]]
        x = scipy.optimize.least_squares(
            lambda x, soft: (profiles(x) - soft).ravel(), x, method="lm", args=(C[:rows, :3],)
        ).x
        C[:rows, :3] = profiles(x)
        before, lack = lack, np.linalg.norm(data - C @ S)
        if abs(before - lack) < 1e-3 * lack:
            break
    return x[0]


def published(x, ph, standard, pure, pka, count):
    x, ph = x[ph == ph], ph[ph == ph]
    spectra = np.linalg.lstsq(pure, standard)[0]
    outside = x - x @ np.linalg.pinv(spectra) @ spectra
    chosen = scipy.linalg.qr(outside.T, pivoting=True, mode="r")[1][:count]
    others = np.maximum(outside @ np.linalg.pinv(outside[chosen]), 0)
    fixed = np.vstack([x, standard]), ph, pure, pka
    rough = [hard_soft(*fixed, 1.5 * ratio, others, False) for ratio in (0.1, 10)]
    return hard_soft(*fixed, np.mean(rough), others, True)


def main():
    heading(f"Titration on {11 * COPIES} samples beside the paper's loop, scaled from 11")
    data = jc.simulate.acids(noise=0.0016)
    X_cal, X, ph = (np.asarray(a) for a in (STEP(data.X_cal[:1]), STEP(data.X), data.ph))
    many = np.tile(X, (COPIES, 1, 1)), np.tile(ph, (COPIES, 1))
    for label, two_steps in ("direct, auto", False), ("two steps, auto", True):
        method = jc.Titration([3.4, 5.1], two_steps=two_steps)
        model = jc.calibrate(method, X_cal, [1.5], ph=data.ph_cal[:1])
        pka = np.asarray(model.fit.pka[0])
        standard = X_cal[0, :33], 1.5 * species(pka, np.asarray(data.ph_cal[0, :33])), pka
        copies = 3 if two_steps else COPIES
        _, found, expected = compare(
            label,
            lambda m=model, n=11 * copies: jc.predict(m, many[0][:n], ph=many[1][:n]),
            lambda s=standard: [
                published(*own, *s, n) for *own, n in zip(X, ph, COUNTS, strict=True)
            ],
            copies,
        )
        ours, peer = (
            100 * np.abs(np.ravel(y)[:11] / data.Y[:, 0] - 1).max()
            for y in (found.concentrations, expected)
        )
        print(f"{'':30}largest error: ours {ours:.1f} %, peer {peer:.1f} %")
