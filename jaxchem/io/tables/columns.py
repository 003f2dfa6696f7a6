"""The header of a sample sheet: which column is what."""

import re
from typing import NamedTuple

from ...core.grids import is_monotonic
from ..source import FileError
from .grid import Grid
from .header import NO_CHANNELS, Channels, channels
from .numerals import is_number

_KINDS = {
    "name": r"sample|(sample)?(name|id)|sampleno|label|",
    "file": r"(data)?(file|filename|path)s?\d*",
    "batch": r"batch",
    "ph": r"ph",
    "role": r"role",
    "ignored": r"(note|comment|remark)s?|description|date|operator|#|no|index|unnamed0",
}
_LEAST_CHANNELS = 4


class Columns(NamedTuple):
    row: int  # of the header
    single: dict[str, int]  # the name, batch, pH and role, where present
    files: list[int]
    analytes: dict[str, int]
    channels: Channels


def _kind(title: str) -> str | None:
    word = re.sub(r"[\s_.:-]", "", title).casefold()
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), None)


def find_header(grid: Grid) -> tuple[int, Channels] | None:
    """The first row that names a column of files, or spans the table with channels."""
    widths = [sum(cell != "" for cell in row) for row in grid.rows]
    for row, width in enumerate(widths[:200]):
        titles = [grid.text(row, column) for column in range(len(grid.rows[row]))]
        if width < max(widths[row : row + 4]) - 1:
            continue
        if "file" in map(_kind, titles) and (width > 1 or max(widths) == 1):
            return row, NO_CHANNELS
        run = channels(titles)
        if len(run.columns) >= _LEAST_CHANNELS and is_monotonic(run.numbers):
            return row, run
    return None


def find_columns(grid: Grid) -> Columns:
    if (header := find_header(grid)) is None:
        cause = 'it is no sample sheet: no column is headed "file", and no header lists channels'
        raise FileError(grid.path, cause)
    (row, run), found = (
        header,
        Columns(row=header[0], single={}, files=[], analytes={}, channels=header[1]),
    )
    titles = [grid.text(row, column) for column in range(len(grid.rows[row]))]
    kinds = list(map(_kind, titles))
    below = range(row + 1, len(grid.rows))
    for column in range(max(map(len, grid.rows[row:]))):
        title, kind = (titles[column], kinds[column]) if column < len(titles) else ("", "name")
        used = next((r for r in below if grid.text(r, column)), None)
        if column in run.columns or kind == "ignored" or (not title and used is None):
            continue
        if not title and any(titles[:column]):
            raise FileError(grid.place(used or row, column), "this column has no heading")
        if kind is None and (is_number(title) or grid.numerals.value(title) is not None):
            raise FileError(
                grid.place(row, column), f'"{title}" is no analyte, nor a channel in line'
            )
        if kind is None and column == 0 and "name" not in kinds and _holds_names(grid, below):
            kind = "name"
        if kind == "file":
            found.files.append(column)
        elif kind == "name" and (
            kind not in found.single or not grid.text(row, found.single[kind])
        ):
            found.single[kind] = column
        elif kind != "name":
            taken = found.analytes if kind is None else found.single
            if (kind or title).casefold() in map(str.casefold, taken):
                raise FileError(grid.place(row, column), f'there are two columns "{title}"')
            taken[kind or title] = column
    return found


def _holds_names(grid: Grid, rows: range) -> bool:
    """Whether the first column is all words, and not just "n.d." again and again."""
    cells = [grid.text(row, 0) for row in rows]
    return len(set(cells)) > 1 and all(grid.numerals.value(cell) is None for cell in cells)
