"""The rows above a table's numbers, and what they say of its columns."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from ..measurement import is_unit, name_and_unit
from .body import Body, Cells

_HEADER_ROWS = 30
_UNIT_ROWS = 12
_LAST_NUMBER = re.compile(r"(.*?)((?:(?<![\w.])-)?\d+(?:[.,]\d+)?(?:[eE][+-]\d+)?)(\D*)")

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


def names_columns(cells: Cells, body: Body, row: int) -> bool:
    """Whether a row above the body has a cell for each column, or for each pair of them."""
    if row < 0:
        return False
    filled, width = cells.filled[row, body.columns.start :], len(body.columns)
    if width <= 2:  # here "Points, 3351" is a note, and no header
        lone = width == 2 and not filled[0] and filled[1]
        return bool(lone or cells.text[row, body.columns.start :].sum() == filled.sum() == width)
    paired = width % 2 == 0 and filled[:width:2].all() and not filled[1:width:2].any()
    cornerless = filled.sum() == width - 1 and (not filled[0] or cells.text[row].sum() == width - 1)
    return bool(paired or cornerless or width <= filled.sum() <= width + 1)


def header_rows(cells: Cells, body: Body, *, last_is_one: bool) -> Header:
    grid, start, stop, header = cells.grid, body.rows.start, body.columns.stop, []
    for row in range(start - 1, max(start - _HEADER_ROWS, 0) - 1, -1):
        # R leaves out the corner.
        shift = grid.is_text and len(grid.rows[row]) == cells.filled[row].sum() == stop - 1 > 1
        if shift or names_columns(cells, body, row) or (last_is_one and row == start - 1):
            header.append([grid.text(row, c - shift) if c >= shift else "" for c in body.columns])
        elif start - row > 2:  # only a row of units may lie between
            break
    return header[::-1]


def axis_title(cells: Cells, body: Body, header: Header) -> tuple[str, str]:
    """The first column's name and unit: from the header, or a line above that is only a unit."""
    titles = [name_and_unit(row[0]) for row in reversed(header)]
    above = range(body.rows.start - 1, max(body.rows.start - _UNIT_ROWS, 0) - 1, -1)
    lone = filter(is_unit, (cells.grid.text(row, body.columns.start) for row in above))
    name = next((name for name, _ in titles if name), "")
    return name, next((unit for _, unit in titles if unit), "") or next(lone, "")


def column_axis(
    header: Header, width: int, place: object
) -> tuple[Channels | None, tuple[str, ...] | None]:
    """The channels, if a row lists them, and the columns' labels."""
    listed = []
    for row in reversed(header):
        found = channels(row)
        count, numbers = len(found.columns), found.numbers
        counted = count < 2 or (numbers[0] <= 1 and np.all(np.diff(numbers) == 1))  # "V1", "V2"
        if not count or not is_monotonic(numbers) or (counted and not found.bare):
            continue
        if count == width or (count > max(width - count, 3) and (found.bare or found.unit)):
            listed.append((found, None if found.bare else tuple(row[c] for c in found.columns)))
    if len({tuple(found.numbers) for found, _ in listed}) > 1:
        warnings.warn(f"{place}: several rows could be the columns' axis, so none is", stacklevel=2)
    elif listed:
        return listed[0]
    names = max(header, key=lambda row: len(set(row)), default=[])
    return None, tuple(names) if any(names) else None
