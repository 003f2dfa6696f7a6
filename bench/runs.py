"""Simulated LC-DAD runs with the faults of a real chromatograph, and dyes that never move.

Nothing here is built as the solver sees it: peaks tail, only their Gaussian part widens, and the
baseline is no polynomial. Each seed is another instrument, with other compounds.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import exponnorm

TIMES, CHANNELS = 64, 32


class Faults(NamedTuple):
    jitter: float = 0.0  # of every run, in points (one deviation)
    shift: float = 0.0  # of the samples
    own: float = 0.0  # of each compound in every run (one deviation)
    wider: float = 0.0  # the samples' peaks, as a share
    drift: float = 0.0  # a baseline in every run, as a share of a peak's height
    new_drift: float = 0.0  # in the samples alone
    volume: float = 1.0  # the injections differ by up to this factor
    overload: float = 0.0  # how much longer a peak's tail is at the top of the range, in widths


class Runs(NamedTuple):
    X_cal: np.ndarray
    Y_cal: np.ndarray
    X: np.ndarray
    Y: np.ndarray
    shifts: np.ndarray  # (samples, analytes), against the standards' mean


def spectra(rng, count, channels):
    """Two broad bands each, and no two spectra alike beyond a cosine of 0.95."""
    axis = np.linspace(0, 1, channels)
    while True:
        centre, width, height = (
            rng.uniform(*span, (count, 2, 1)) for span in ((0, 0.9), (0.07, 0.2), (0.3, 1))
        )
        found = np.sum(height * np.exp(-0.5 * ((axis - centre) / width) ** 2), axis=1)
        unit = found / np.linalg.norm(found, axis=1, keepdims=True)
        if np.max(np.triu(unit @ unit.T, 1)) < 0.95:
            return found / found.max(axis=1, keepdims=True)


def runs(seed, faults, *, samples=20, analytes=2, noise=0.002, design=None, channels=CHANNELS):
    """Odd samples hold an interferent, one to two and a half widths from an analyte.

    By default even seeds have mixed standards, and odd seeds pure ones.
    """
    rng = np.random.default_rng(seed)
    width, tail = rng.uniform(2, 3.2), rng.uniform(0.1, 1)
    centres = 27 + width * rng.uniform(1.5, 3) * (np.arange(analytes) - (analytes - 1) / 2)
    apart = rng.choice([-1, 1]) * width * rng.uniform(1, 2.5)
    centres = np.append(centres, centres[-1 if apart > 0 else 0] + apart)
    pure = spectra(rng, analytes + 1, channels)
    if design is None:
        design = rng.uniform(0.1, 1, (5 * analytes, analytes))
        if seed % 2:
            design = np.kron(np.eye(analytes), np.linspace(0.2, 1, 5)[:, None])
    amounts = rng.uniform(0.1, 1, (samples, analytes + 1))
    amounts[::2, -1] = 0
    amounts = np.vstack([np.pad(design, ((0, 0), (0, 1))), amounts])
    new = (np.arange(len(amounts)) >= len(design))[:, None]

    shifts = faults.shift * new + faults.jitter * rng.normal(size=new.shape)
    shifts = shifts + faults.own * rng.normal(size=amounts.shape)
    widths = width * (1 + faults.wider * new)[..., None]
    time = np.arange(TIMES)
    tails = (tail + faults.overload * amounts[..., None]) * width / widths
    elution = exponnorm.pdf(time, tails, (centres + shifts)[..., None], widths)
    volume = faults.volume ** rng.uniform(-0.5, 0.5, new.shape)
    X = np.einsum("nk,nkt,kc->ntc", volume * amounts, 2.5 * width * elution, pure)

    # The lamp drifts at all wavelengths, and the gradient absorbs at the short ones.
    level, slope, rise = rng.normal(size=(3, len(X), 1, 1))
    along, solvent = (time / TIMES)[:, None], np.exp(-4 * np.linspace(0, 1, channels))
    baseline = 0.5 * (level + slope * along) + (1 + 0.3 * rise) * np.sin(1.2 * along) * solvent
    X += (faults.drift + faults.new_drift * new)[..., None] * baseline
    X += noise * rng.normal(size=X.shape)
    first = len(design)
    shifts = (shifts[first:] - shifts[:first].mean(axis=0))[:, :-1]
    return Runs(X[:first], design, X[first:], amounts[first:, :-1], shifts)


def dyes(seed, samples):
    """Four dyes along a pH gradient, 206 × 76, on a background several times their size.

    Nothing moves. Each dye's forms differ by a small shift of one band, and the background's pKa
    may lie near a dye's, so that a change of shape could take the place of either.
    """
    rng, nm, time = np.random.default_rng(seed), np.arange(206.0), np.linspace(0, 1, 76)
    ph = 6 + 6.5 * np.exp(-0.5 * ((time - 0.5) / 0.2) ** 2)

    def signals(pka, centres, widths, heights):
        base = 1 / (1 + 10 ** (pka[:, None] - ph))
        bands = heights[..., None] * np.exp(-0.5 * ((nm - centres[..., None]) / widths) ** 2)
        return np.einsum("nfw,fnt->nwt", bands, np.array([1 - base, base]))

    centres = np.array([[44, 34], [70, 60], [83, 76], [135, 130]]) + rng.normal(0, 1, (4, 2))
    heights = np.array([0.045, 0.024]) * np.ones((4, 1))
    pure = signals(np.array([9.4, 10.4, 11.4, 12.2]), centres, np.array([[18], [22]]), heights)
    centres, heights = rng.uniform(-10, 30, (samples, 2)), rng.uniform(0.08, 0.4, (samples, 2))
    background = signals(rng.uniform(7, 9, samples), centres, 50, heights)
    Y_cal = np.kron(np.eye(4), np.array([[2, 4, 8, 12, 16, 20.0]]).T)
    Y = rng.uniform(2, 12, (samples, 4))
    X_cal, X = np.tensordot(Y_cal, pure, 1), np.tensordot(Y, pure, 1) + background
    X_cal, X = (x + rng.normal(0, 0.002, x.shape) for x in (X_cal, X))
    return Runs(X_cal, Y_cal, X, Y, 0 * Y)
