"""Folding, unfolding and levelling detector traces. Times are in seconds."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxchem_kernels.algebra.lowrank import interpolate
from jaxchem_kernels.batching import map_samples
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import ratio
from jaxchem_kernels.signals.resample import resample
from numpy.typing import ArrayLike

from ..core import validation
from ..core.frozen import static
from .steps import Step

_SINKING = 14


class Fold(Step):
    """Traces (samples, points) as GC×GC images (samples, modulations, points in one).

    Args:
        modulation: the period, in seconds.
        rate: points a second. If a period is no whole number of points, it is resampled to the
            nearest, keeping areas.

    An unfinished last modulation is dropped.
    """

    modulation: float = static()
    rate: float = static()

    _keeps_noise = True

    def __post_init__(self) -> None:
        if not (self.modulation > 0 and 2 <= self.modulation * self.rate < np.inf):
            raise ValueError(f"{self} must be positive, with at least 2 points a modulation")

    def apply(self, X: Array) -> Array:
        period = self.modulation * self.rate
        rows, columns = int(X.shape[-1] / period + 1e-9), round(period)
        if X.ndim != 2 or not rows:
            raise ValueError(f"Fold needs (samples, points) with {period:g} or more, not {X.shape}")
        if abs(period - columns) * rows < 1e-6:
            return X[:, : rows * columns].reshape(-1, rows, columns)
        cells, offsets = np.divmod(np.arange(rows * columns + 1) * (period / columns), 1)
        edges = jnp.asarray(cells, jnp.int32), jnp.asarray(offsets, X.dtype)
        return map_samples(lambda x: resample(x, *edges), X).reshape(-1, rows, columns)


class Unfold(Step):
    """Each sample as one vector, without the stretches of time in `exclude`.

    Args:
        interval: seconds from one row to the next: the modulation period, or 1 / rate for a trace.
        exclude: (from, to) pairs. A row goes if it begins in one.
        start: the time of the first row.
    """

    interval: float = static(default=1.0)
    exclude: Any = static(default=())
    start: float = static(default=0.0, kw_only=True)
    _shape: Any = static(default=None, kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        pairs = np.asarray(self.exclude, float)
        if pairs.size and (pairs.shape[1:] != (2,) or not np.all(pairs[:, 0] < pairs[:, 1])):
            raise ValueError(f"exclude must be a list of (from, to) times, not {self.exclude}")
        if not self.interval > 0:
            raise ValueError(f"interval must be positive, not {self.interval}")
        self._set(exclude=tuple(map(tuple, pairs.tolist())))

    def fit(self, X: Array) -> Self:
        return self._replace(_shape=X.shape[1:])

    def _kept(self, rows: int) -> np.ndarray:
        time, kept = self.start + self.interval * (np.arange(rows) + 1e-6), np.ones(rows, bool)
        for first, last in self.exclude:
            kept &= (time < first) | (time >= last)
        if not kept.any():
            raise ValueError(f"exclude covers the whole run, {time[0]:.0f} to {time[-1]:.0f} s")
        return np.flatnonzero(kept)

    def apply(self, X: Array) -> Array:
        return (X[:, self._kept(X.shape[1])] if self.exclude else X).reshape(len(X), -1)

    def refold(self, profiles: ArrayLike) -> Array:
        """Unfolded vectors, such as resolved ones, in a sample's shape with NaN in the gaps."""
        if self._shape is None:
            raise ValueError(
                "Unfold is not fitted: use step.fit(X), or the one in model.preprocess"
            )
        profiles, kept = validation.real_array(profiles, "profiles"), self._kept(self._shape[0])
        size, leading = len(kept) * int(np.prod(self._shape[1:])), profiles.shape[:-1]
        validation.expect_shape(profiles, "profiles", (*leading, size), "(..., unfolded points)")
        rows = profiles.reshape(-1, len(kept), *self._shape[1:])
        whole = jnp.full((len(rows), *self._shape), jnp.nan, rows.dtype).at[:, kept].set(rows)
        return whole.reshape(*leading, *self._shape)


class Baseline(Step):
    """Subtract a baseline that is straight between windows of about `window` points along `axis`.

    Each window's level is the mean of its points within the noise of the baseline, so noise
    leaves no offset. A window should be several peaks wide, and a third or more of it baseline.
    The default takes the whole axis, which subtracts one level: for GC×GC, one a modulation.
    """

    window: int | None = static(default=None)
    axis: int = static(default=-1, kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        if self.window is not None:
            validation.count(self.window, "window", 4)

    def apply(self, X: Array) -> Array:
        validation.signal_axis(self.axis, X, "Baseline")
        X = jnp.moveaxis(X, self.axis, -1)
        windows = max(round(X.shape[-1] / (self.window or X.shape[-1])), 1)
        return jnp.moveaxis(_level(X, windows), -1, self.axis)


@compiled("windows")
def _level(X: Array, windows: int) -> Array:
    points = X.shape[-1]
    size = -(-points // windows)
    windows = -(-points // size)
    edges = np.minimum(np.arange(windows + 1) * size, points)
    centres = (edges[:-1] + edges[1:] - 1) / 2
    before = np.clip(np.searchsorted(centres, np.arange(points)) - 1, 0, max(windows - 2, 0))
    after = np.minimum(before + 1, windows - 1)
    share = (np.arange(points) - centres[before]) / np.maximum(centres[after] - centres[before], 1)
    share = jnp.asarray(share[None], X.dtype)

    position = jnp.asarray(
        (np.arange(windows * size).reshape(windows, size) - centres[:, None])[None], X.dtype
    )

    def mean(values: Array, where: Array) -> Array:
        count = jnp.sum(where, axis=2, dtype=X.dtype, keepdims=True)
        return ratio(jnp.sum(jnp.where(where, values, 0), axis=2, keepdims=True), count)

    def one(x: Array) -> Array:
        x = x.reshape(-1, points)
        parts = jnp.pad(x, ((0, 0), (0, windows * size - points)), constant_values=jnp.nan)
        parts = parts.reshape(len(x), windows, size)

        def refit(step: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            gap = parts - line[0] - line[1] * position
            # Peaks only rise, so the points below the line show the noise. The line first sinks
            # through the peaks, then settles in the middle of that noise.
            noise = jnp.sqrt(mean(gap**2, gap < 0))
            near = jnp.where(step < _SINKING, gap <= 1.2 * noise, jnp.abs(gap) <= 2.5 * noise)
            middle = mean(position, near)
            apart = position - middle
            tilt = ratio(mean(apart * gap, near), mean(apart**2, near))
            return line[0] + mean(gap, near) - tilt * middle, line[1] + tilt

        level = mean(parts, ~jnp.isnan(parts))
        levels = lax.fori_loop(0, _SINKING + 5, refit, (level, 0 * level))[0][..., 0]
        seen = jnp.any(~jnp.isnan(parts), axis=2)  # an empty window follows its neighbours
        levels = ratio(interpolate(levels, seen, 1), interpolate(jnp.ones_like(levels), seen, 1))
        return x - levels[:, before] - share * (levels[:, after] - levels[:, before])

    return map_samples(one, X).reshape(X.shape)
