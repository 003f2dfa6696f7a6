"""Cells at a detector's ceiling, which say only that the signal is at least that high."""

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
# A ceiling with noise on it is the detector's own, and the response bends over on the way to it. So
# this share of the signal's range is left out below it. More leaves too little of a clipped peak.
_BENT = 0.15


def without_ceiling(X: Array, noise: Array | float = 0) -> tuple[Array, Array | np.ndarray]:
    """Samples with NaN at a ceiling and in the bend below it, and each one's cells at the ceiling.

    `noise` holds the deviation of a cell, which may have been added after the clipping.
    """
    cells: Any = constant(X)
    bent = _BENT * (X.ndim > 2)  # a spectrum has no interferents that could hide the bend
    if not validation.is_on_host(cells):
        left_out, counts = _clipped_on_device(cells.reshape(len(X), -1), noise, bent)
    else:
        cells = np.asarray(cells).reshape(len(X), -1)
        blur = 0.0 if validation.is_traced(noise) else _BLURRED * float(np.max(np.asarray(noise)))
        # Only the highest cells matter, and they are few.
        highest = np.fmax.reduce(cells, axis=1)
        tops = np.flatnonzero(cells >= highest[:, None] - _DEEPER * blur)
        ends = np.arange(len(X) + 1) * cells.shape[1]
        deeper = np.diff(np.searchsorted(tops, ends))
        depth = np.repeat(highest, deeper) - cells.take(tops)
        ties, near = (np.diff(np.searchsorted(tops[depth <= own], ends)) for own in (0, blur))
        suspects = np.flatnonzero((ties >= _PILED_UP) | _is_blurred(near, deeper, cells.shape[1]))
        left_out, counts = np.zeros(cells.shape, bool), np.zeros(len(X), np.int32)
        left_out[suspects], counts[suspects] = _clipped(np, cells[suspects], blur, bent)
        if not counts.any():
            return X, counts
    xp: ModuleType = np if isinstance(X, np.ndarray) else jnp
    return xp.where(left_out.reshape(X.shape), np.nan, X), counts


def _is_blurred(near: Any, deeper: Any, cells: int) -> Any:
    """From the counts of cells below the highest. If those are most cells, they are a baseline."""
    few = (near < deeper) & (deeper < _MOST_DEEPER * near)
    return few & (near >= _LEAST_BLURRED) & (deeper < cells // 2)


def _clipped(xp: ModuleType, cells: Array, blur: Array | float, bent: float) -> tuple[Any, Any]:
    def highest(below: Array | float) -> Array:
        return xp.max(cells, axis=1, keepdims=True, where=cells < below, initial=-np.inf)

    def count(least: Array) -> Array:
        return (cells >= least).sum(axis=1, keepdims=True, dtype=np.int32)

    top = highest(np.inf)
    ties = count(top)
    below = count(highest(highest(top))) - ties
    flat = (below > 0) & (2 * ties >= _PILED_UP * below)
    near = count(top - blur)
    blurred = _is_blurred(near, count(top - _DEEPER * blur), cells.shape[1]) & ~flat
    lowest = xp.min(cells, axis=1, keepdims=True, where=cells < top, initial=np.inf)
    bend = bent * (top - lowest)
    # Under more noise the bend does little harm, and overlapping bands can pass for a ceiling.
    bend = xp.where(bend > _DEEPER * blur, bend, blur)
    counts = flat * ties + blurred * near
    return (counts > 0) & (cells >= top - bend * blurred), counts[:, 0]


@jax.jit
def _clipped_on_device(cells: Array, noise: Array | float, bent: float) -> tuple[Any, Any]:
    return _clipped(jnp, cells, _BLURRED * jnp.max(noise).astype(cells.dtype), bent)
