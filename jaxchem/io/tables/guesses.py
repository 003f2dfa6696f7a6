"""What the reader of a table says when it guesses, leaves something out, or meets a slip."""

import warnings

import numpy as np

from ...core.grids import is_monotonic
from ..source import FileError
from .body import Body
from .coordinates import is_even
from .grid import Grid
from .header import channels

_LEAST_STEADY = 10  # numbers; fewer may rise by chance


def _is_ruled(line: np.ndarray) -> bool:
    """Whether it is evenly spaced to its last printed digit, as no measured values are."""
    digits = next((count for count in range(12) if np.array_equal(line.round(count), line)), 12)
    slack = max(10.0**-digits, 1e-6 * np.abs(line).max())
    straight = np.linspace(line[0], line[-1], len(line))
    return is_even(line) and bool(np.abs(line - straight).max() <= slack)


def warn_of_guess(grid: Grid, lines: np.ndarray, what: str, otherwise: tuple[bool, bool]) -> None:
    """The first of these `lines` was taken for an axis, with no heading to say so."""
    line, second = lines[0], np.nan_to_num(lines[1])
    if not is_monotonic(line) or _is_ruled(line):
        return
    alike = np.ptp(second) > 0 and abs(np.corrcoef(line, second)[0, 1]) > 0.95
    if alike or (len(line) < _LEAST_STEADY and not is_even(line)):
        warnings.warn(
            f"{grid.path}: its first {what}, from {line[0]:g} to {line[-1]:g}, was taken for an "
            f"axis: set axes={otherwise} if it holds values, or give the table headings",
            stacklevel=2,
        )


def warn_of_lone_axis(grid: Grid, column: np.ndarray) -> None:
    """A table that lost its signals leaves its axis, which would pass for a spectrum."""
    if len(column) >= _LEAST_STEADY and is_even(column):
        warnings.warn(
            f"{grid.path}: its only column runs evenly from {column[0]:g} to {column[-1]:g}, as an "
            "axis does, and was taken for values: export the signal too, or set "
            "axes=(False, False) if they are values",
            stacklevel=2,
        )


def turn_of(line: np.ndarray) -> int | None:
    """The first place at which it turns back, if it runs one way but for a few."""
    steps = np.diff(line)
    if len(steps) < 5 or not np.isfinite(steps).all():
        return None
    back = np.flatnonzero(steps * np.sign(np.median(steps)) < 0)
    return int(back[0]) + 1 if 0 < len(back) <= max(1, len(steps) // 20) else None


def turning_back(grid: Grid, body: Body, line: np.ndarray, at: int) -> str:
    row = f"{'line' if grid.is_text else 'row'} {grid.lines[body.rows[at]]}"
    return f"the axis turns back at {row} ({line[at]:g} after {line[at - 1]:g})"


def require_sound_axis(grid: Grid, body: Body, axis: np.ndarray, name: str) -> None:
    """Rows out of an even order are a slip. Detectors that overlap turn back too, and rightly."""
    if len(axis) > 2 and not np.ptp(axis):
        cause = f'every value of the axis "{name}" is {axis[0]:g}'.replace(' ""', "")
        raise FileError(grid.path, f"{cause}: mend it, or set axes to read the table as it is")
    if name.casefold() == "ph" or (at := turn_of(axis)) is None:  # a titration may overshoot
        return
    cause = turning_back(grid, body, axis, at)
    if is_even(np.sort(axis)):
        raise FileError(grid.path, f"{cause}: sort the rows, or set axes to keep their order")
    warnings.warn(f"{grid.path}: {cause}, and was kept in that order", stacklevel=2)


def constant_columns(grid: Grid, values: np.ndarray) -> int:
    """How many columns of one number each, such as a sample's, come before an even axis."""
    if len(values) < _LEAST_STEADY or np.ptp(values[:, 0]) != 0:
        return 0
    count = int(np.argmax(np.ptp(values, axis=0) != 0))
    if not 0 < count < min(3, values.shape[1] - 1) or not is_even(values[:, count]):
        return 0
    warnings.warn(
        f"{grid.path}: column {count + 1} was taken for the axis, and what is constant before it "
        "was left out: set axes=(False, False) to read every column as values",
        stacklevel=2,
    )
    return count


def warn_of_lost_axis(grid: Grid, body: Body, first: int) -> None:
    """The headings from column `first` on would be an axis, if none were empty."""
    if not body.rows.start:
        return
    cells = [grid.text(body.rows.start - 1, column) for column in range(first, body.columns.stop)]
    headed = channels(given := list(filter(None, cells)))
    enough = len(cells) > len(given) == len(headed.columns) > max(2, len(cells) / 2)
    if enough and (headed.bare or headed.unit) and is_monotonic(headed.numbers):
        cause = f"the heading of column {first + cells.index('') + 1} is empty"
        warnings.warn(f"{grid.path}: {cause}, so the columns have no axis", stacklevel=2)


def warn_of_empty_columns(grid: Grid, body: Body) -> None:
    """Those beside the columns of numbers, which have a heading as the others do."""
    row, (rows, columns, _) = body.rows.start - 1, body
    if row < 0 or not grid.filled[row, columns.start : columns.stop].all():
        return
    unused = grid.words[row] & ~grid.filled[rows.start : rows.stop].any(axis=0)
    if grid.is_text:  # a title may have more cells than the lines below
        unused[grid.lengths[rows.start] :] = False
    if body.labels is not None and grid.filled[rows.start, body.labels]:  # the rows are described
        unused[: columns.start] = False
    if titles := [grid.text(row, c) for c in np.flatnonzero(unused).tolist() if c not in columns]:
        warnings.warn(f"{grid.path}: left out {titles}, which have no values", stacklevel=2)
