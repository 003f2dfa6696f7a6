"""What a twin returns, and the pieces that twins share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._frozen import Frozen, static


class Experiment(Frozen):
    """Simulated standards and test samples, with their true concentrations."""

    X_cal: Array
    Y_cal: Array
    X: Array
    Y: Array
    spectra: Array  # (species, channels), pure and free of noise
    axes: tuple[Array, ...]  # one for each axis of a sample
    analytes: tuple[str, ...] = static()
    batch_cal: tuple[str, ...] | None = static(default=None)
    batch: tuple[str, ...] | None = static(default=None)


def keys(key: Any, count: int) -> Array:
    """Independent keys from a key or a seed."""
    is_seed = jnp.ndim(key) == 0 and jnp.issubdtype(jnp.result_type(key), jnp.integer)
    return jax.random.split(jax.random.key(key) if is_seed else key, count)


def bands(axis: np.ndarray, peaks: Sequence[tuple[float, float, float]]) -> np.ndarray:
    """A sum of Gaussian bands, each (centre, deviation, height)."""
    centre, width, height = np.array(peaks, float).T[:, :, None]
    return np.sum(height * np.exp(-0.5 * ((axis - centre) / width) ** 2), axis=0)
