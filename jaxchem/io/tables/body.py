"""Finding the block of numbers in a table, among titles, headers and logs."""

import warnings
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from ..source import FileError
from .grid import Grid
from .numerals import is_number


class Cells(NamedTuple):
    """A grid as arrays, (rows, columns)."""

    grid: Grid
    numbers: np.ndarray  # NaN in the other cells
    text: np.ndarray
    filled: np.ndarray


class Body(NamedTuple):
    rows: range
    columns: range
    labels: int | None  # the column that names the rows

    def values(self, cells: Cells) -> np.ndarray:
        rows, columns, _ = self
        return cells.numbers[rows.start : rows.stop, columns.start : columns.stop]


def parsed(grid: Grid) -> Cells:
    shape = len(grid.rows), max(map(len, grid.rows))
    numbers, text, filled = np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape, bool)
    for index, row in enumerate(grid.rows):
        values = list(map(grid.numerals.value, row))
        numbers[index, : len(row)] = values
        filled[index, : len(row)] = [cell != "" for cell in row]
        if None in values:
            text[index, : len(row)] = [value is None for value in values]
    return Cells(grid=grid, numbers=numbers, text=text, filled=filled)


def find_body(cells: Cells) -> Body:
    """The run of rows with the most numbers. Text inside it is an error, never skipped."""
    grid, numeric = cells.grid, cells.filled & ~cells.text
    counts = numeric.sum(axis=1)
    runs = _runs((counts > 0) & (counts >= cells.text.sum(axis=1)))
    if not runs:
        raise FileError(grid.path, "it holds no table of numbers")
    run = max(runs, key=lambda run: counts[run.start : run.stop].sum())
    within = slice(run.start, run.stop)
    mostly = np.flatnonzero(numeric[within].sum(axis=0) > cells.text[within].sum(axis=0))
    if not mostly.size:
        raise FileError(grid.place(run.start), "no column here holds mostly numbers")
    columns = range(mostly[0], mostly[-1] + 1)
    named = np.flatnonzero(cells.text[within, : columns.start].any(axis=0))

    for column in named.tolist():
        if all(is_number(grid.text(row, column)) for row in run[1:]) and len(run) > 1:
            raise not_a_number(grid, run[np.flatnonzero(cells.text[within, column])[-1]], column)

    # A row that begins with text is a header or a summary. So is one number above several.
    usual, plain = int(np.median(counts[within])), ~cells.text[within, columns.start]
    for index, row in enumerate(run):
        note = cells.text[row].any() or len(grid.rows[row]) == 1
        if usual == 1 or counts[row] > 1 or not note:
            break
        plain[index] = False
    kept = np.flatnonzero(plain)
    rows = range(run.start + kept[0], run.start + kept[-1] + 1) if kept.size else run
    body = Body(rows, columns, int(named[0]) if named.size else None)
    _require_whole(cells, body)
    for row in range(rows.stop, run.stop):
        # Text can stand in for a place on an axis, but not for a value.
        if not is_monotonic(body.values(cells)[:, 0]):
            raise not_a_number(grid, row, columns.start)
        warnings.warn(f"{grid.place(row)}: left out, as no row of the table", stacklevel=2)
    _require_no_spoiled_row(cells, body)
    _require_only(cells, body, [other for other in runs if other != run])
    return body


def _runs(flags: np.ndarray) -> list[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2)]


def _require_no_spoiled_row(cells: Cells, body: Body) -> None:
    """A row beside the table that continues its axis is data, however much of it is text."""
    line, first = body.values(cells)[:, 0], body.columns.start
    if len(body.columns) < 2 or len(line) < 2:
        return
    for row, (end, inner) in (body.rows.start - 1, line[:2]), (body.rows.stop, line[:-3:-1]):
        inside = 0 <= row < len(cells.text) and cells.text[row, body.columns[1:]].any()
        if inside and abs(cells.numbers[row, first] - 2 * end + inner) < 0.5 * abs(end - inner):
            raise not_a_number(cells.grid, row, first + int(np.argmax(cells.text[row, first:])))


def _require_only(cells: Cells, body: Body, others: list[range]) -> None:
    """Headers and logs hold numbers too, but seldom rows just like the table's."""
    grid, width = cells.grid, len(body.columns)
    numeric = (cells.filled & ~cells.text)[:, body.columns.start :]
    alike = numeric[:, :width].all(axis=1) & (numeric.sum(axis=1) == width)
    for other in others:
        before, count = other.start < body.rows.start, alike[other].sum()
        # One such row before the body is an axis above a row of units, or a setting.
        if count > (0 if not before else 1 if width > 1 else 2):
            gap = other.stop if before else other.start - 1
            shown = " ".join(grid.text(gap, c) for c in range(len(grid.rows[gap])))[:40].strip()
            cause = f'"{shown}" interrupts the numbers, and a file must hold one table'
            raise FileError(grid.place(gap), cause)


def _require_whole(cells: Cells, body: Body) -> None:
    grid, (rows, columns, _) = cells.grid, body
    inside = cells.text[rows.start : rows.stop, columns.start : columns.stop]
    if inside.any():
        row, column = np.argwhere(inside)[0]
        raise not_a_number(grid, rows.start + row, columns.start + column)
    if grid.is_text:
        lengths = np.array([min(len(grid.rows[row]), columns.stop) for row in rows])
        usual = int(np.median(lengths) + 0.5)
        # R leaves out the corner of its header.
        odd = np.flatnonzero(
            (lengths != usual) & ((np.arange(len(rows)) > 0) | (lengths != usual - 1))
        )
        if odd.size:
            cause = f"it has {lengths[odd[0]]} cells, where the other lines have {usual}"
            raise FileError(
                grid.place(rows[odd[0]]),
                cause + ": is the file cut short?" * bool(lengths[odd[0]] < usual),
            )


def not_a_number(grid: Grid, row: int, column: int) -> FileError:
    cell, mark = grid.text(row, column)[:40], grid.numerals.mark
    hint = "leave the cell empty if there is no value"
    if is_number(cell):
        hint = f'the other cells have "{mark}" as their decimal mark'
    return FileError(grid.place(row, column), f'"{cell}" is not a number: {hint}')
