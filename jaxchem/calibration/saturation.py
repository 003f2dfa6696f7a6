"""Cells at a detector's ceiling, which say only that the signal is at least that high."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels.implicit import constant

from ..core import validation

# Rounded values tie too, but no more at the top than just below it. A ceiling has this many times
# as many cells as the next two values have on average. Fewer clipped cells change a result little.
_PILED_UP = 4


def without_ceiling(X: Array) -> tuple[Array, Array | np.ndarray]:
    """Samples with NaN in their saturated cells, and how many those are in each."""
    cells: Any = constant(X)
    if not validation.is_on_host(cells):
        clipped = _clipped_on_device(cells.reshape(len(X), -1))
    else:
        cells = np.asarray(cells).reshape(len(X), -1)
        ceiling = np.fmax.reduce(cells, axis=1, keepdims=True)
        ties = np.count_nonzero(cells == ceiling) - np.count_nonzero(ceiling == ceiling)
        if ties < _PILED_UP - 1 or not (clipped := _clipped(np, cells)).any():
            return X, np.zeros(len(X), np.int32)
    xp: ModuleType = np if isinstance(X, np.ndarray) else jnp
    return xp.where(clipped.reshape(X.shape), np.nan, X), clipped.sum(axis=1, dtype=np.int32)


def _clipped(xp: ModuleType, cells: Array) -> Array:
    def highest(among: Array) -> tuple[Array, Array]:
        marked = cells == xp.max(cells, axis=1, keepdims=True, where=among, initial=-np.inf)
        return marked, marked.sum(axis=1, keepdims=True, dtype=np.int32)

    at_ceiling, count = highest(measured := cells == cells)
    second, below = highest(measured & ~at_ceiling)
    below += highest(measured & ~(at_ceiling | second))[1]
    return at_ceiling & (below > 0) & (2 * count >= _PILED_UP * below)


_clipped_on_device = jax.jit(partial(_clipped, jnp))
