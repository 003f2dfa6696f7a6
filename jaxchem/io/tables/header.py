"""The rows above a table's numbers, and what they say of its columns."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from ..measurement import is_unit, name_and_unit
from ..source import FileError
from .body import Body, require_whole
from .grid import Grid
from .numerals import is_error

_HEADER_ROWS = 30
_UNIT_ROWS = 12
_LAST_NUMBER = re.compile(r"(.*?)((?:(?<![\w.])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)(\D*)")
# What may stand before and after a channel's number, as in "EX_220.00", "X400" or "5 mM".
_BEFORE = re.compile(
    r"(?:^|[\W_])(ex\w*|em\w*|wave\w*|wl|wn|nm|lambda|λ|abs|od|m/?z|ph|t|time|temp\w*|sig|syn)[\W_]*$",
    re.I,
)
_AFTER = re.compile(r"[mµμunp]?M|°?[CK]|m?V|h|eq\.?|%|[mµμun]?g/m?[lL]|[kM]?Hz|k?eV|m?bar")
_LEAST_UNNAMED = 8  # headings that are channels by their even spacing alone

Header = list[list[str]]  # some rows, each with a cell for every column of the body


class Channels(NamedTuple):
    """Labels that differ only in a number, such as "400", "400 nm" or "EX_220.00"."""

    columns: range
    numbers: np.ndarray
    unit: str
    bare: bool  # whether they are the numbers alone


NO_CHANNELS = Channels(columns=range(0), numbers=np.empty(0), unit="", bare=False)


def channels(labels: Sequence[str]) -> Channels:
    """The longest run of them."""
    matches = [_LAST_NUMBER.fullmatch(label[:200]) for label in labels]
    around = [match and (match[1], match[3]) for match in matches]
    best, start = range(0), 0
    for index, cell in enumerate(around):
        start = start if cell and cell == around[start] else index
        if cell and index + 1 - start > len(best):
            best = range(start, index + 1)
    if not (run := [match for index in best if (match := matches[index])]):
        return NO_CHANNELS
    numbers = np.array([float(match[2].replace(",", ".")) for match in run])
    unit = run[0][3].strip(" _()[]")
    return Channels(
        columns=best,
        numbers=numbers,
        unit=unit if is_unit(unit) else "",
        bare=run[0][0] == run[0][2],
    )


def heading(header: Header, column: int) -> str:
    """Its title, with the unit from a row of them below."""
    cells = [row[column] for row in header[-2:] if row[column]]
    if len(cells) == 2 and (is_unit(cells[1]) or re.fullmatch(r"[(\[].*[)\]]", cells[1])):
        return f"{cells[0]} ({cells[1].strip('()[]')})"
    return cells[-1] if cells else ""


def _measures(headed: Channels, first: str) -> bool:
    """Whether the headings' numbers are a quantity, and not part of names such as "lot 7"."""
    before, _, after = _LAST_NUMBER.fullmatch(first[:200]).groups()  # type: ignore[union-attr]
    if (
        headed.bare
        or headed.unit
        or _BEFORE.search(before)
        or _AFTER.fullmatch(after.strip(" _()[]"))
    ):
        return True
    if re.fullmatch(r"[AXxw]?[\W_]*", before) and not after and headed.numbers.min() >= 180:
        return True  # wavelengths as R and plate readers head them
    steps = np.abs(np.diff(headed.numbers))
    even = len(headed.numbers) >= _LEAST_UNNAMED and np.ptp(steps) < 0.2 * steps.mean()
    return bool(even and np.any(headed.numbers % 1))


def rows_of_channels(grid: Grid) -> tuple[Body, Channels] | None:
    """Rows named such as "380nm", with a value each. Other named values are settings."""
    if grid.words.shape[1] < 2 or grid.words[:, 0].sum() < _LEAST_UNNAMED:
        return None
    if grid.filled[:, 2:].any(axis=1).mean() > 0.1:
        return None
    labels = [grid.text(row, 0) if word else "" for row, word in enumerate(grid.words[:, 0])]
    headed = channels(labels)
    rows = headed.columns
    if len(rows) < _LEAST_UNNAMED or not headed.unit or not is_monotonic(headed.numbers):
        return None
    # A number in the name of a row beside them may be a channel that was mistyped.
    beside = labels[max(rows.start - 2, 0) : rows.start] + labels[rows.stop : rows.stop + 2]
    if grid.filled[rows.start : rows.stop, 2:].any() or any(re.match(r"\d", b) for b in beside):
        return None
    require_whole(grid, body := Body(rows, range(1, 2), 0))
    return body, headed


def require_unspoiled(grid: Grid, row: int, columns: range) -> None:
    for column, title in enumerate(grid.texts(row)):
        if title.startswith(("#", "Err")) and column in columns and is_error(title):
            cause = f'the heading "{title}" is a spreadsheet error: type it again'
            raise FileError(grid.place(row, column), cause)


def require_unbroken(header: Header, grid: Grid, first: int) -> None:
    """A row of evenly spaced numbers is an axis, and a heading that is out of line is a slip."""
    for row in header[-1:]:
        line = np.array([grid.numerals.value(cell) for cell in row], float)
        if len(line) < 6 or np.isfinite(steps := np.diff(line)).sum() < 3:
            continue
        step = np.nanmedian(steps)
        if not step or np.mean(np.abs(steps / step - 1) < 0.1) < 0.6 or np.nanmin(line) in (0, 1):
            continue
        inner = np.flatnonzero(np.isfinite(line))
        wrong = inner[0] + 1 + np.flatnonzero(~(steps[inner[0] : inner[-1]] / step > 0))
        if 0 < wrong.size <= 2 and (abs(step) != 1 or np.isnan(line[wrong[0]])):
            place = f"{grid.path}, column {first + wrong[0] + 1}"
            raise FileError(place, f'the heading "{row[wrong[0]]}" breaks the axis of the others')


def names_columns(grid: Grid, body: Body, row: int) -> bool:
    """Whether a row above the body has a cell for each column, or for each pair of them."""
    if row < 0:
        return False
    filled, width = grid.filled[row, body.columns.start :], len(body.columns)
    if width <= 2:  # here "Points, 3351" is a note, and no header
        if grid.text(row, body.columns.start).endswith("="):  # and so is "#Acquired=, 1 May"
            return False
        lone = width == 2 and not filled[0] and filled[1]
        return bool(lone or grid.words[row, body.columns.start :].sum() == filled.sum() == width)
    paired = filled[:width:2].all() and not filled[1:width:2].any()
    cornerless = filled.sum() == width - 1 and (not filled[0] or grid.words[row].sum() == width - 1)
    listed = np.isfinite(grid.numbers[row, body.columns.start : body.columns.stop]).sum()
    gapped = grid.words[row, body.columns.start] and listed > max(0.75 * width, 3)
    return bool(paired or cornerless or gapped or width <= filled.sum() <= width + 1)


def header_rows(grid: Grid, body: Body, *, last_is_one: bool) -> Header:
    start, stop, header = body.rows.start, body.columns.stop, []
    for row in range(start - 1, max(start - _HEADER_ROWS, 0) - 1, -1):
        # R leaves out the corner.
        shift = grid.is_text and grid.lengths[row] == grid.filled[row].sum() == stop - 1 > 1
        if shift or names_columns(grid, body, row) or (last_is_one and row == start - 1):
            require_unspoiled(grid, row, body.columns)
            cells = [""] * int(shift) + grid.texts(row) + [""] * stop
            if any(cells[stop:]) and grid.filled[row].sum() == len(body.columns) == stop:
                cells = list(filter(None, cells))  # lined up by doubled tabs
            header.append(cells[body.columns.start : stop])
        elif start - row > 2:  # only a row of units may lie between
            break
    return header[::-1]


def axis_title(grid: Grid, body: Body, header: Header) -> tuple[str, str]:
    """The first column's name and unit: from the header, or a line above that is only a unit."""
    titles = [name_and_unit(row[0]) for row in reversed(header)]
    above = range(body.rows.start - 1, max(body.rows.start - _UNIT_ROWS, 0) - 1, -1)
    lone = filter(is_unit, (grid.text(row, body.columns.start) for row in above))
    name = next((name for name, _ in titles if name), "")
    return name, next((unit for _, unit in titles if unit), "") or next(lone, "")


def _counts_up(numbers: np.ndarray) -> bool:
    return bool(numbers[0] <= 1 and np.all(np.diff(numbers) == 1))


def column_axis(
    header: Header, width: int, place: object
) -> tuple[Channels | None, tuple[str, ...] | None]:
    """The channels, if a row lists them, and the columns' labels."""
    listed = []
    for row in reversed(header):
        headed = channels(row)
        count, numbers = len(headed.columns), headed.numbers
        counted = count < 2 or _counts_up(numbers)  # "V1", "V2"
        if not count or not is_monotonic(numbers) or (counted and not headed.bare):
            continue
        if not _measures(headed, row[headed.columns.start]):
            continue
        if count == width or (count > max(width - count, 3) and (headed.bare or headed.unit)):
            listed.append((headed, None if headed.bare else tuple(row[c] for c in headed.columns)))
    if any(not _counts_up(headed.numbers) for headed, _ in listed):  # numbers of scans give way
        listed = [entry for entry in listed if not _counts_up(entry[0].numbers)]
    if len({tuple(headed.numbers) for headed, _ in listed}) > 1:
        warnings.warn(f"{place}: several rows could be the columns' axis, so none is", stacklevel=2)
    elif listed:
        return listed[0]
    names = max(header, key=lambda row: len(set(row)), default=[])
    return None, tuple(names) if any(names) else None
