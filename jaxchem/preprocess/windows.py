"""Keeping the part of a run that matters."""

from collections.abc import Iterable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import validation
from ..core.frozen import static
from .steps import Step

Spans = tuple[tuple[int, int], ...]
_Standards = tuple[np.ndarray, np.ndarray]  # their runs, and the amounts of one analyte

# A window reaches this many half-widths from the apex: the peak itself, and room to move by twice
# its width at half height.
_HALF_WIDTHS = 6.5
_MINOR = 0.2  # an analyte's further peaks count from this share of its highest
_ALIKE = 0.6  # peaks are of one height down to this ratio
_PROPORTIONAL = 0.95  # the correlation of a peak's heights with the amounts of its own analyte
_DISTINCT = 20  # times the median maximum of a trace, which is noise
_BROADEST = 0.25  # of the run. What is broader at half height is a process, and no peak


class Crop(Step):
    """Keep the points from `start` up to `stop` along `axis`, for each (start, stop) in `spans`."""

    spans: Any = static()
    axis: int = static(default=-1, kw_only=True)

    _keeps_noise = True

    def __post_init__(self) -> None:
        pairs = np.atleast_2d(np.asarray(self.spans))
        ends = pairs.ravel()
        whole = pairs.shape[1:] == (2,) and pairs.dtype.kind in "iu" and pairs.size
        if not (whole and ends[0] >= 0 and np.all(np.diff(ends) >= np.arange(1, ends.size) % 2)):
            raise ValueError(
                "spans must be (start, stop) pairs of whole points, in order and apart, not "
                f"{self.spans}"
            )
        self._set(spans=tuple(map(tuple, pairs.tolist())))

    @property
    def _lengths(self) -> tuple[int, ...]:
        return tuple(stop - start for start, stop in self.spans)

    def _points(self) -> np.ndarray:
        return np.concatenate([np.arange(*span) for span in self.spans])

    def apply(self, X: Array) -> Array:
        name = type(self).__name__
        if self.spans is None:
            raise ValueError(f"{name} has no spans yet: pass it to calibrate, or give them")
        validation.signal_axis(self.axis, X, name)
        if self.spans[-1][1] > X.shape[self.axis]:
            raise ValueError(f"{name} spans {self.spans} end past the {X.shape[self.axis]} points")
        return jnp.take(X, self._points(), self.axis)


class Windows(Crop):
    """Keep the stretches of a chromatogram in which the standards' analytes elute.

    Each window has a baseline of its own. In single traces too, peaks may then move and widen.

    Args:
        spans: as for `Crop`. By default `calibrate` finds them.
        axis: the time axis of (samples, ...).
    """

    spans: Any = static(default=None)
    axis: int = static(default=1, kw_only=True)

    def __post_init__(self) -> None:
        if self.spans is not None:
            super().__post_init__()

    @property
    def _open(self) -> bool:
        return self.spans is None

    def _settle(self, X: Array, Y: Array) -> Self:
        validation.signal_axis(self.axis, X, "Windows")
        if validation.is_traced(X) or validation.is_traced(Y):
            raise TypeError("the windows set array shapes, so under jit give Windows(spans)")
        runs = np.moveaxis(np.asarray(X), self.axis, 1)
        return self._replace(spans=elution_windows(runs, np.asarray(Y)) or ((0, runs.shape[1]),))


def elution_windows(
    X: np.ndarray, Y: np.ndarray, blank: np.ndarray | None = None, *, by_amount: bool = True
) -> Spans:
    """Around the peaks of standards `X` (samples, times, ...); none if a compound shows no peak.

    A peak that all standards hold alike, or the `blank` that was subtracted, is the solvent's.
    Where the injections differ, `by_amount` is False, and each standard's highest peaks count, one
    for each compound in it.
    """
    X, Y, times = _filled(X.reshape(*X.shape[:2], -1)), np.abs(np.nan_to_num(Y)), X.shape[1]
    searches: list[tuple[np.ndarray, Any, _Standards | None]]
    if by_amount:
        varies = Y.min(axis=0) < _ALIKE**2 * Y.max(axis=0)
        each = zip(_signals(X, Y), Y.T, varies, strict=True)
        searches = [(signal, None, (X, y) if differs else None) for signal, y, differs in each]
    else:
        searches = [(x, np.count_nonzero(y), None) for x, y in zip(X, Y, strict=True) if y.any()]
    blank = None if blank is None else _filled(blank.reshape(1, times, -1))
    by_search = [_peaks(signal, most, standards, blank) for signal, most, standards in searches]
    if not all(by_search):
        return ()
    return merged(
        (
            max(int(apex - _HALF_WIDTHS * before), 0),
            min(int(apex + _HALF_WIDTHS * after) + 2, times),
        )
        for peaks in by_search
        for apex, before, after in peaks
    )


def merged(spans: Iterable[tuple[int, int]]) -> Spans:
    """In order, and joined where they meet."""
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            start, stop = joined[-1][0], max(joined.pop()[1], stop)
        joined.append((start, stop))
    return tuple(joined)


def _filled(X: np.ndarray) -> np.ndarray:
    """Each missing cell as the last one measured before it, or the first after."""
    for _ in range(2 * np.isnan(X).any()):
        last = np.where(np.isnan(X), 0, np.arange(X.shape[1])[None, :, None])
        X = np.take_along_axis(X, np.maximum.accumulate(last, axis=1), 1)[:, ::-1]
    return np.nan_to_num(X)


def _signals(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """(analytes, times, channels): what grows with each analyte, apart from what all runs hold."""
    levels = Y / np.abs(Y).max(axis=0, initial=np.finfo(float).tiny)
    design = np.column_stack([levels, np.ones(len(Y))])
    if np.linalg.matrix_rank(design) > np.linalg.matrix_rank(levels):
        return np.tensordot(np.linalg.pinv(design), X, 1)[:-1]
    above = np.array([_above_baseline(x, len(x) // 3) for x in X])
    common = above.min(axis=0) * (Y == 0).any(axis=0).all()
    return np.tensordot(np.linalg.pinv(levels), above - common, 1)


def _above_baseline(x: np.ndarray, size: int) -> np.ndarray:
    """`x` (times, channels) less all that is broader than `size` points."""
    from scipy.ndimage import grey_opening  # slow to import

    return x - grey_opening(x, (max(size, 3), 1), mode="nearest")


def _heights(runs: np.ndarray, size: int, radius: int) -> np.ndarray:
    """(runs, times): of the highest peak within `radius` points."""
    from scipy.ndimage import maximum_filter1d

    traces = [np.linalg.norm(_above_baseline(run, size), axis=1) for run in runs]
    return maximum_filter1d(traces, 2 * radius + 1, axis=1)


def _correlations(columns: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    columns, amounts = columns - columns.mean(axis=0), amounts - amounts.mean()
    sizes = np.linalg.norm(columns, axis=0) * np.linalg.norm(amounts)
    return amounts @ columns / np.where(sizes > 0, sizes, 1)


def _peaks(
    signal: np.ndarray, most: Any, standards: _Standards | None, blank: np.ndarray | None
) -> list[tuple[float, float, float]]:
    """The apex, and the half-widths at half height before and after it, highest first."""
    from scipy.signal import find_peaks, peak_widths

    size = len(signal)
    for _ in range(2):  # the first pass tells how broad a peak is
        trace = _heights(signal[None], size, 0)[0]
        apexes, properties = find_peaks(trace, prominence=0)
        if not apexes.size:
            return []
        order = np.argsort(-properties["prominences"])
        apexes, heights = apexes[order], properties["prominences"][order]
        width = peak_widths(trace, apexes[:1])[0][0]
        if width > _BROADEST * len(signal) or heights[0] < trace.max() / 2:
            return []
        size = int(10 * width) + 3
    foreign, follows = np.zeros((2, len(apexes)), bool)
    if standards is not None:
        near = _heights(standards[0], size, int(width / 2) + 1)[:, apexes]
        foreign |= near.min(axis=0) > _ALIKE * near.max(axis=0)
        follows = _correlations(near, standards[1]) > _PROPORTIONAL
        follows &= heights > _DISTINCT * np.median(heights)
    if blank is not None:
        foreign |= _heights(blank, size, int(width) + 1)[0, apexes] > _ALIKE * heights
    own = ~foreign if heights[~foreign].max(initial=0) > 0.01 * heights[0] else heights >= 0
    kept = own & (heights >= heights[own][0] * (_MINOR if most is None else 0.01))
    # A far larger neighbour that moves a little leaves higher peaks in the signal than its own.
    follows &= ~foreign
    kept |= follows & (heights >= _MINOR * heights[follows].max(initial=0))
    apexes = apexes[kept][:most]
    _, _, before, after = peak_widths(trace, apexes)
    return list(
        zip(apexes, np.maximum(apexes - before, 1), np.maximum(after - apexes, 1), strict=True)
    )
