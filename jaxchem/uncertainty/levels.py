"""Weights for channels that are far noisier than the rest, such as those at a lamp's weak end.

    variance of a cell = level of its channel · growth with its signal

Both are learnt from the standards, with no method's help, since counts and fits already need the
weights. Only the levels are weighed out. A weight for each point of one mode keeps every compound a
product of profiles, which a weight for each cell would not.
"""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jax import Array, lax

from ..core import thresholds
from ..core.frozen import Frozen, static

_LEAST_CELLS, _MOST_CELLS = 16, 128  # of a channel in one standard, from which its noise is judged
_BINS = 12  # of the signal, in which its growth is taken as even
_MOST_STANDARDS = 12
_REFINEMENTS, _TURNS = 3, 30
_STEPS = 4  # of a weight to each factor of two; in steps they are a choice, and have no derivative


class Weights(Frozen):
    mode: int = static()  # of a sample, not counting axes of length one
    values: Array  # for each of its points

    @property
    def inverse(self) -> "Weights":
        return self._replace(values=1 / self.values)

    @partial(jax.jit, static_argnames="batch")
    def on_samples(self, X: Array, batch: int = 1) -> Array:
        """After so many axes, `X` is shaped as a sample."""
        axis = [axis for axis in range(batch, X.ndim) if X.shape[axis] > 1][self.mode]
        return X * lax.broadcast_in_dim(self.values.astype(X.dtype), X.shape, [axis])

    def on_profiles(self, profiles: Sequence[Array]) -> tuple[Array, ...]:
        """There is an array (..., points, terms) for each mode."""
        own = profiles[self.mode]
        own = own * lax.broadcast_in_dim(self.values.astype(own.dtype), own.shape, [own.ndim - 2])
        return *profiles[: self.mode], own, *profiles[self.mode + 1 :]


def noise_weights(X: np.ndarray, modes: Sequence[int]) -> Weights | None:
    """For the one of these `modes` whose noise is most uneven; None if none is clearly so."""
    if len(X) < thresholds.LEAST_SPARE:  # too few to tell a level from growth
        return None
    levels = {mode: _levels(np.moveaxis(X, mode + 1, 1)) for mode in modes}
    mode = max(modes, key=lambda mode: np.max(levels[mode]), default=None)
    if mode is None or np.max(levels[mode]) < thresholds.NOISY_CHANNEL**2:
        return None
    halvings = np.round(_STEPS * np.log2(np.maximum(levels[mode], 1)) / 2) / _STEPS
    return Weights(mode, jax.device_put((0.5**halvings).astype(X.dtype)))


def _levels(X: np.ndarray) -> np.ndarray:
    """Each channel's variance in `X` (standards, channels, ...) over the median channel's."""
    x, even = X[:: -(-len(X) // _MOST_STANDARDS)], np.ones(X.shape[1])
    x = x.reshape(*x.shape[:2], -1)
    x = x[..., :: -(-x.shape[2] // _MOST_CELLS)].astype(float)
    rounding = (thresholds.ROUNDING * np.finfo(X.dtype).eps * np.max(np.abs(x))) ** 2
    if x.shape[2] < _LEAST_CELLS or not rounding > 0:
        return even

    # The compounds lie on a few profiles. Noisy channels would pass for such, so they are found
    # with the channels at one level, which the second differences give at first.
    bends = np.diff(x, 2) ** 2 + rounding
    squares, signal = bends, x
    for turn in range(_REFINEMENTS + 1):
        plain = np.median(squares, axis=(0, 2))  # which neither a spike nor scatter moves
        usual = np.median(plain) if turn == _REFINEMENTS else np.min(plain)
        if np.max(plain) < thresholds.NOISY_CHANNEL**2 * usual:
            return even
        if turn < _REFINEMENTS:
            rows = (x / np.sqrt(plain)[None, :, None]).reshape(-1, x.shape[2])
            profiles = np.linalg.eigh(rows.T @ rows)[1][:, -(x.shape[2] // 4) :]
            squares = (x - (signal := x @ profiles @ profiles.T)) ** 2 + rounding

    size = np.log(np.abs(signal) + np.median(plain) ** 0.5)
    # The profiles spread a strong cell's noise along its channel, and second differences do not.
    bends = np.minimum(
        bends, thresholds.CRITICAL_Z**2 * np.median(bends, axis=(0, 2), keepdims=True)
    )
    if np.max(_without_growth(bends, size[..., 1:-1])) < thresholds.NOISY_CHANNEL**2:
        return even
    # A median is noisy, so it only keeps a few large cells from setting a level.
    return np.minimum(_without_growth(squares, size), 1.5 * plain / np.median(plain))


def _without_growth(squares: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The likeliest levels, beside any growth with the `size` of each cell's signal."""
    bins, levels = (
        np.digitize(size, np.linspace(size.min(), size.max(), _BINS)[1:-1]),
        np.ones(size.shape[1]),
    )
    places = (bins + _BINS * np.arange(len(levels))[None, :, None]).ravel()
    counts, sums = (
        np.bincount(places, each, _BINS * len(levels)).reshape(-1, _BINS)[:, np.unique(bins)]
        for each in (None, squares.ravel())
    )
    for _ in range(_TURNS):
        growth = (1 / levels) @ sums / counts.sum(axis=0)
        levels = sums @ (1 / growth) / counts.sum(axis=1)
    return levels / np.median(levels)
