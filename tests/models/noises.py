"""Simulated noise of the kinds that instruments make, each of unit size."""

import numpy as np
from scipy.ndimage import gaussian_filter


def _remembering(white, axis, share=0.8):
    lags = np.abs(np.subtract.outer(*[np.arange(white.shape[axis])] * 2))
    return np.moveaxis(np.moveaxis(white, axis, -1) @ np.linalg.cholesky(share**lags).T, -1, axis)


KINDS = {
    "white": lambda draw, signal: draw(),
    "proportional": lambda draw, signal: draw() * (0.02 + signal / signal.max()),
    "along channels": lambda draw, signal: _remembering(draw(), 2),
    "along rows": lambda draw, signal: _remembering(draw(), 1),
    "along both": lambda draw, signal: _remembering(_remembering(draw(), 1), 2),
    "both, proportional": lambda draw, signal: (
        _remembering(_remembering(draw(), 1, 0.5), 2) * (0.1 + signal / signal.max())
    ),
    "smoothed": lambda draw, signal: gaussian_filter(draw(), (0, 1, 2), mode="wrap"),
    "offsets": lambda draw, signal: draw() + 2 * draw()[..., :1],
    "drift": lambda draw, signal: draw() + _remembering(draw()[..., :1], 1, 0.9),
}


def noisy(signal, kind, replicates, size=0.005):
    rng = np.random.default_rng(0)
    noise = KINDS[kind](lambda: rng.normal(size=(replicates, *signal.shape)), signal[None])
    return signal[None] + size * noise / noise.std()
