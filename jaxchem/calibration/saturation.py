"""Cells at a detector's ceiling, which say only that the signal is at least that high.

A digital ceiling gives many cells the very same value. The detector's own has noise on it, and
shows as a flat top that extends along two modes. Along one mode a compound's profile may well be
flat, so a clipped spectrum is left as it is, and its residual flags it.
"""

import math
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
# Noise spreads a ceiling over so many deviations below the highest cell. A top that is not clipped
# has at least √6 times as many cells within 6 times that, as along a ridge; a ceiling has fewer.
_BLURRED, _DEEPER, _MOST_DEEPER = 7, 6, 2
_LEAST_BLURRED = 10  # cells
_LEAST_ACROSS = 3  # points of a mode; a ridge can lie midway between two
# The detector's response bends over on the way to its ceiling. So this share of the signal's range
# is left out below it. More leaves too little of a clipped peak.
_BENT = 0.15


def without_ceiling(X: Array, noise: Array | float = 0) -> tuple[Array, Array | np.ndarray]:
    """Samples with NaN at a ceiling and in the bend below it, and each one's cells at the ceiling.

    `noise` holds the deviation of a cell, which may have been added after the clipping.
    """
    cells: Any = constant(X)
    if not validation.is_on_host(cells):
        least, counts = _clipped_on_device(cells, noise)
    else:
        cells = np.asarray(cells)
        least, counts = np.full(len(X), np.nan, X.dtype), np.zeros(len(X), np.int32)
        blur = 0.0 if validation.is_traced(noise) else _BLURRED * float(np.max(np.asarray(noise)))
        suspects = _suspects(cells, blur)
        samples_last = np.moveaxis(cells[suspects], 0, -1)
        least[suspects], counts[suspects] = _clipped(np, samples_last, X.ndim - 1, blur)
        if not counts.any():
            return X, counts
    xp: ModuleType = np if isinstance(X, np.ndarray) else jnp
    return xp.where(cells >= least.reshape(-1, *[1] * (X.ndim - 1)), np.nan, X), counts


def _suspects(X: np.ndarray, blur: float) -> np.ndarray:
    """The samples that may be clipped. It reads all cells once, and then the highest columns."""
    X = X.reshape(len(X), -1, X.shape[-1] if X.ndim > 1 else 1)
    highest = np.fmax.reduce(of_columns := np.fmax.reduce(X, axis=1), axis=1)
    sample, column = np.nonzero(of_columns >= highest[:, None] - _DEEPER * blur)
    depths = highest[sample, None] - X[sample, :, column]
    ties, near, deeper = (
        np.bincount(sample, np.count_nonzero(depths <= most, axis=1), len(X))
        for most in (0, blur, _DEEPER * blur)
    )
    return np.flatnonzero((ties >= _PILED_UP) | _is_blurred(near, deeper, highest, blur))


def _is_blurred(near: Any, deeper: Any, top: Any, blur: Array | float) -> Any:
    """From the counts of cells below the `top`. A flat top near zero or below it is a baseline."""
    few = (near < deeper) & (deeper < _MOST_DEEPER * near)
    return few & (near >= _LEAST_BLURRED) & (top > _DEEPER * blur)


def _clipped(xp: ModuleType, x: Any, modes: int, blur: Array | float) -> tuple[Any, Any]:
    """The least value to leave out, and how many cells are at the ceiling.

    `x` is a sample of so many `modes`, or has samples along one more axis.
    """
    axes = tuple(range(modes))

    def highest(below: Array | float) -> Array:
        return xp.max(xp.where(x < below, x, -np.inf), axis=axes)

    def count(least: Array) -> Array:
        return (x >= least).sum(axis=axes, dtype=np.int32)

    least = top = highest(np.inf)
    ties = count(top)
    below = count(highest(highest(top))) - ties
    flat = (below > 0) & (2 * ties >= _PILED_UP * below)
    counts = flat * ties
    if modes > 1:
        others = (axes[:mode] + axes[mode + 1 :] for mode in axes)
        points = ((x >= top - blur).any(each).sum(axis=0, dtype=np.int32) for each in others)
        blurred = ~flat & (sum(each >= _LEAST_ACROSS for each in points) > 1)
        near, deeper = count(top - blur), count(top - _DEEPER * blur)
        lowest = xp.min(xp.where(x < top, x, top), axis=axes)
        # Most cells lie on a raised baseline too, but its dips do not reach halfway to zero.
        raised = (deeper >= math.prod(x.shape[:modes]) // 2) & (2 * lowest > top)
        blurred &= _is_blurred(near, deeper, top, blur) & ~raised
        bend = _BENT * (top - lowest)
        # Under more noise the bend does little harm, and overlapping bands can pass for a ceiling.
        least = top - blurred * xp.where(bend > _DEEPER * blur, bend, blur)
        counts += blurred * near
    return xp.where(counts > 0, least, np.nan), counts


@jax.jit
def _clipped_on_device(X: Array, noise: Array | float) -> tuple[Any, Any]:
    blur = _BLURRED * jnp.max(noise).astype(X.dtype)
    return jax.vmap(lambda x: _clipped(jnp, x, x.ndim, blur))(X)
