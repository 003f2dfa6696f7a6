"""Arrays that were written as pairs of columns, as scans in turn, or a number a line."""

import warnings

import numpy as np

from ...core.grids import is_monotonic
from ..measurement import Measurement, name_and_unit
from ..source import FileError
from .body import Body
from .coordinates import is_even
from .grid import Grid
from .header import Header, column_axis, heading

_LEAST_IN_COLUMN = 16  # numbers, among which an axis can be told


def _title(header: Header, column: int) -> tuple[str, str]:
    return name_and_unit(heading(header, column))


def from_pairs(grid: Grid, body: Body, header: Header) -> Measurement | None:
    """Each scan has a column for its axis, and one for its values."""
    values = body.values(grid)
    lone = values.shape[1] % 2 and values.shape[1] > 1
    if lone and np.array_equal(values[:, -1], values[:, 0]):  # an empty last scan
        values = np.column_stack([values, np.full(len(values), np.nan)])
        header = [[*row, row[1] if row[0] == row[-1] else ""] for row in header]
    count, width = values.shape
    if width < 4 or width % 2 or count < 3 or not is_monotonic(values[:, 0]):
        return None
    titled = bool(header) and len(set(header[-1][::2])) == 1 != len(set(header[-1]))
    step = np.median(np.abs(np.diff(values[:, 0])))
    if not titled and abs(values[0, 2] - values[0, 0]) > step * count / 20:
        return None
    # A scan that was stopped early has neither axis nor values from there on.
    axes = np.where(
        np.isnan(values[:, ::2]) & np.isnan(values[:, 1::2]), values[:, :1], values[:, ::2]
    )
    apart = np.full(width, np.inf)
    apart[::2] = np.abs(axes - values[:, :1]).max(axis=0) / step
    apart[1::2] = np.nan_to_num(np.abs(values[:, 1::2] - values[:, :1]), nan=np.inf).max(axis=0)
    apart[1::2] = np.minimum(apart[1::2], 2 * count * step) / step
    if not (apart[::2] <= 0.05).all() or (apart[1::2] <= 0.05).any():
        near = all(map(is_monotonic, axes.T)) and apart[::2].max() < count / 20
        if (apart[::2] <= 0.05).all():
            return None
        if titled or (near and count > 20 and apart[1::2].min() > count):
            row, scan = np.argwhere(~(np.abs(axes - values[:, :1]) <= 0.05 * step))[0]
            place = grid.place(body.rows[row], body.columns[2 * scan])
            raise FileError(place, "this scan has another axis than the first")
        return None
    labels = [[a or b for a, b in zip(row[::2], row[1::2], strict=True)] for row in header]
    scans, names = column_axis(labels, width // 2, grid.path)
    if scans is not None and len(scans.columns) < width // 2:
        scans, names = None, tuple(labels[0])
    name, unit = _title(header, 0) if titled else ("", "")
    return Measurement(
        values=values[:, 1::2],
        axes=(values[:, 0], scans and scans.numbers),
        names=(name, ""),
        units=(unit, scans.unit if scans else ""),
        labels=(None, names),
        unit=_title(header, 1)[1] if titled else "",
    )


def from_scans(grid: Grid, body: Body, header: Header) -> Measurement | None:
    """One column runs through its axis again and again. Another may say which scan it is."""
    values = body.values(grid)
    count, width = values.shape
    for fast in range(width - 1) if width in (2, 3) else ():
        line = values[:, fast]
        again = np.flatnonzero(line == line[0])
        period = int(again[1]) if len(again) > 1 else 0
        if period < (3 if width == 2 else 2) or not is_monotonic(line[:period]):
            continue
        slow = values[:, 1 - fast] if width == 3 else np.arange(count) // period
        if np.ptp(slow[:period]) or not np.isin(line, line[:period]).all():
            continue
        expected = np.resize(line[:period], count), np.repeat(slow[::period], period)[:count]
        wrong = np.flatnonzero((line != expected[0]) | (slow != expected[1]))
        if wrong.size or count % period:
            place = grid.place(body.rows[wrong[0] if wrong.size else -1])
            cause = f"this scan lacks some of the first one's {period} points: is it cut short?"
            raise FileError(place, cause)
        titles = _title(header, 1 - fast) if width == 3 else ("", ""), _title(header, fast)
        axes = slow[::period] if width == 3 else None, line[:period]
        names, units = zip(*titles, strict=True)
        return Measurement(
            values=values[:, -1].reshape(-1, period), axes=axes, names=names, units=units
        )
    return None


def from_one_column(grid: Grid, body: Body, header: Header) -> Measurement | None:
    """The axis is in the values' column: on alternate lines, or as a count and two ends."""
    if len(body.columns) > 1 or len(body.rows) < _LEAST_IN_COLUMN:
        return None
    line = body.values(grid)[:, 0]
    if is_even(line[::2]) and np.abs(np.diff(line)).mean() > 2 * abs(line[2] - line[0]):
        if len(line) % 2:
            raise FileError(grid.place(body.rows[-1]), "no value follows: is the file cut short?")
        return Measurement(line[1::2], (line[::2],))
    is_microlab = grid.path.suffix.lower() == ".asp"  # Agilent's, with three codes after the ends
    skipped = len(line) - line[0]
    if is_microlab and skipped != 6 and not np.any(line[[0, 3, 4, 5]] % 1):
        cause = f"it has {len(line) - 6} points, and its header says {line[0]:g}"
        raise FileError(grid.path, cause + ": is the file cut short?" * bool(skipped < 6))
    if skipped not in range(3, 9) or not is_monotonic(line[1:3]):
        return None
    codes, values = line[3 : int(skipped)], line[int(skipped) :]
    if not is_microlab:
        if np.any(codes % 1) or not np.any(values % 1):  # a count may be the length by chance
            return None
        warnings.warn(
            f"{grid.path}: its first {skipped:g} numbers were taken for a header, of {len(values)} "
            f"points from {line[1]:g} to {line[2]:g}: set axes=(False, False) if they are values",
            stacklevel=2,
        )
    return Measurement(values, (np.linspace(line[1], line[2], len(values)),))
