"""Finding the block of numbers in a table, among titles, headers and logs."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from ..source import FileError
from .grid import Grid
from .numerals import is_number

SUMMARIES = "total", "sum", "mean", "average", "sd", "stdev"
_LEAST_CHANNELS = 4
_NEGATIVE = re.compile(r"\([\d.,]+\)|[\d.,]+-")  # as accountants write it


class Body(NamedTuple):
    rows: range
    columns: range
    labels: int | None  # the column that names the rows

    def values(self, grid: Grid) -> np.ndarray:
        rows, columns, _ = self
        return grid.numbers[rows.start : rows.stop, columns.start : columns.stop]


def find_body(grid: Grid) -> Body:
    """The run of rows with the most numbers. Text inside it is an error, never skipped."""
    numeric = grid.filled & ~grid.words
    counts = numeric.sum(axis=1)
    runs = _runs((counts > 0) & (counts >= grid.words.sum(axis=1)))
    if not runs:
        raise FileError(grid.path, "it holds no table of numbers")
    run = max(runs, key=lambda run: counts[run.start : run.stop].sum())
    within = slice(run.start, run.stop)
    mostly = np.flatnonzero(numeric[within].sum(axis=0) > grid.words[within].sum(axis=0))
    if not mostly.size:
        raise FileError(grid.place(run.start), "no column here holds mostly numbers")
    settings = _settings(grid, run, mostly)
    columns = range(mostly[len(settings)], mostly[-1] + 1)
    named = np.setdiff1d(np.flatnonzero(grid.words[within, : columns.start].any(axis=0)), settings)

    for column in named.tolist():
        if all(is_number(grid.text(row, column)) for row in run[1:]) and len(run) > 1:
            raise not_a_number(grid, run[np.flatnonzero(grid.words[within, column])[-1]], column)

        if np.isfinite(grid.numbers[within, column]).any():  # else they are names, such as "(1)"
            for row in (run.start + np.flatnonzero(grid.words[within, column])).tolist():
                if _NEGATIVE.fullmatch(grid.text(row, column)):
                    raise not_a_number(grid, row, column)

    # A row that begins with text is a header or a summary. So is one number above several.
    usual, plain = int(np.median(counts[within])), ~grid.words[within, columns.start]
    for index, row in enumerate(run):
        line = grid.numbers[row : row + 3, columns.start]
        continues = len(line) == 3 and abs(np.diff(line, 2)[0]) < 0.1 * abs(line[2] - line[1])
        note = grid.words[row].any() or (grid.lengths[row] == 1 and not continues)
        if usual == 1 or counts[row] > 1 or not note:
            break
        plain[index] = False
    if len(run) > 1 and _lists_channels_then_names(grid, run.start, columns):
        plain[0] = False
    kept = np.flatnonzero(plain)
    rows = range(run.start + kept[0], run.start + kept[-1] + 1) if kept.size else run
    body = Body(rows, columns, int(named[0]) if named.size else None)
    while len(rows) > 2 and named.size and grid.text(rows[-1], named[0]).casefold() in SUMMARIES:
        warnings.warn(f"{grid.place(rows[-1])}: left out, as it sums up other rows", stacklevel=2)
        rows, run = rows[:-1], run[:-1]
    body = body._replace(rows=rows)
    require_whole(grid, body)
    for row in range(rows.stop, run.stop):
        # Text can stand in for a place on an axis, but not for a value.
        if not is_monotonic(body.values(grid)[:, 0]):
            raise not_a_number(grid, row, columns.start)
        warnings.warn(f"{grid.place(row)}: left out, as no row of the table", stacklevel=2)
    _require_no_spoiled_row(grid, body)
    _require_only(grid, body, [other for other in runs if other.start != run.start])
    return body


def _settings(grid: Grid, run: range, numeric: np.ndarray) -> np.ndarray:
    """The `numeric` columns that a column of text parts from the channels of the first row."""
    below = slice(run.start + 1, run.stop)
    texts = np.flatnonzero(grid.words[below, : numeric[-1]].all(axis=0))
    if len(run) < 2 or not texts.size or texts[-1] < numeric[0]:
        return numeric[:0]
    before, after = numeric[numeric < texts[-1]], numeric[numeric > texts[-1]]
    headed = grid.words[run.start, before].all()
    if not headed or len(after) < _LEAST_CHANNELS or not is_monotonic(grid.numbers[run[0], after]):
        return numeric[:0]
    titles = [grid.text(run.start, column) for column in before.tolist()]
    warnings.warn(f"{grid.path}: left out {titles}, which are no channels", stacklevel=2)
    return before


def _lists_channels_then_names(grid: Grid, row: int, columns: range) -> bool:
    """Whether a row is headings that begin with evenly spaced numbers, and end in words."""
    words = grid.words[row, columns.start : columns.stop]
    count = int(np.argmax(words))
    line = grid.numbers[row, columns.start : columns.start + count]
    if count < _LEAST_CHANNELS or not words[count:].all() or not is_monotonic(line):
        return False
    steps = np.diff(grid.numbers[row : row + 2, columns.start : columns.start + count])
    even = np.ptp(steps, axis=1) <= 0.1 * np.abs(steps.mean(axis=1))
    return bool(even[0] and not even[1])


def _runs(flags: np.ndarray) -> list[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [range(start, stop) for start, stop in edges.reshape(-1, 2)]


def _require_no_spoiled_row(grid: Grid, body: Body) -> None:
    """A row beside the table that continues its axis is data, however much of it is text."""
    line, first = body.values(grid)[:, 0], body.columns.start
    if len(body.columns) < 2 or len(line) < 2:
        return
    for row, (end, inner) in (body.rows.start - 1, line[:2]), (body.rows.stop, line[:-3:-1]):
        inside = 0 <= row < len(grid.words) and grid.words[row, body.columns[1:]].any()
        if inside and abs(grid.numbers[row, first] - 2 * end + inner) < 0.5 * abs(end - inner):
            raise not_a_number(grid, row, first + int(np.argmax(grid.words[row, first:])))


def _require_only(grid: Grid, body: Body, others: list[range]) -> None:
    """Headers and logs hold numbers too, but seldom rows just like the table's."""
    width = len(body.columns)
    numeric = (grid.filled & ~grid.words)[:, body.columns.start :]
    alike = numeric[:, :width].all(axis=1) & (numeric.sum(axis=1) == width)
    for other in others:
        before, count = other.start < body.rows.start, alike[other.start : other.stop].sum()
        # One such row before the body is an axis above a row of units, or a setting.
        if count > (0 if not before else 1 if width > 1 else 2):
            gap = other.stop if before else other.start - 1
            shown = " ".join(grid.texts(gap))[:40].strip()
            cause = f'"{shown}" interrupts the numbers, and a file must hold one table'
            raise FileError(grid.place(gap), cause)


def require_whole(grid: Grid, body: Body) -> None:
    rows, columns, _ = body
    inside = grid.words[rows.start : rows.stop, columns.start : columns.stop]
    if inside.any():
        row, column = np.argwhere(inside)[0]
        raise not_a_number(grid, rows.start + row, columns.start + column)
    if grid.is_text:
        lengths = np.minimum(grid.lengths[rows.start : rows.stop], columns.stop)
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


def not_a_number(
    grid: Grid, row: int, column: int, for_text: str = "remove it or put it first"
) -> FileError:
    cell, mark = grid.text(row, column)[:40], grid.numerals.mark
    hint = "leave the cell empty if there is no value"
    if is_number(cell):
        hint = f'the other cells have "{mark}" as their decimal mark'
    elif grid.words[row:, column].sum() > 1 and np.isnan(grid.numbers[:, column]).all():
        hint = f"this is a column of text, so {for_text}"
    return FileError(grid.place(row, column), f'"{cell}" is not a number: {hint}')
