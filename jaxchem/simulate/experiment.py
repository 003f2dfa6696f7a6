"""What a twin returns, and the pieces that twins share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from ..core.frozen import Frozen, static


class Experiment(Frozen):
    """Simulated standards and test samples, with their true concentrations.

    `X_cal` and `Y_cal` are the standards' signals and concentrations, and `X` and `Y` the samples'.
    `batch`, `ph`, `pure` and `present` are as for `calibrate` and `predict`. `spectra` are pure and
    free of noise, and `axes` has one entry for each axis of a sample. `analytes` are their names.
    `profiles` are the true ones where a simulator gives them, (compounds, points) for each axis.
    """

    X_cal: Array
    Y_cal: Array
    X: Array
    Y: Array
    spectra: Any = None  # (species, channels), pure and free of noise
    axes: tuple[Array, ...] = ()  # one for each axis of a sample
    analytes: tuple[str, ...] = static(default=())
    batch_cal: tuple[str, ...] | None = static(default=None)
    batch: tuple[str, ...] | None = static(default=None)
    ph_cal: Array | None = None
    ph: Array | None = None
    pure: Array | None = None
    present: Array | None = None
    profiles: tuple[Array, ...] = ()


def bands(axis: np.ndarray, peaks: Sequence[tuple[float, float, float]]) -> np.ndarray:
    """A sum of Gaussian bands, each (centre, deviation, height)."""
    centre, width, height = np.array(peaks, float).T[:, :, None]
    return np.sum(height * np.exp(-0.5 * ((axis - centre) / width) ** 2), axis=0)
