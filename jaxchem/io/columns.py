"""The header of a sample sheet: which column is what."""

import re
from typing import NamedTuple

from .grid import Grid
from .header import NO_CHANNELS, Channels, channels
from .measurement import is_monotonic
from .source import FileError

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


def find_columns(grid: Grid) -> Columns | None:
    """From the first row that names a column of files, or spans the table with channels."""
    widths = [sum(cell != "" for cell in row) for row in grid.rows]
    for row, width in enumerate(widths[:200]):
        titles = [grid.text(row, column) for column in range(len(grid.rows[row]))]
        if width < max(widths[row : row + 4]) - 1:
            continue
        kinds = list(map(_kind, titles))
        if "file" in kinds and (width > 1 or max(widths) == 1):
            return _columns(grid, row, titles, kinds, NO_CHANNELS)
        run = channels(titles)
        if len(run.columns) >= _LEAST_CHANNELS and is_monotonic(run.numbers):
            return _columns(grid, row, titles, kinds, run)
    return None


def _columns(
    grid: Grid,
    row: int,
    titles: list[str],
    kinds: list[str | None],
    run: Channels,
) -> Columns:
    found = Columns(row, {}, [], {}, run)
    below = range(row + 1, len(grid.rows))
    for column in range(max(map(len, grid.rows[row:]))):
        title, kind = (titles[column], kinds[column]) if column < len(titles) else ("", "name")
        used = next((r for r in below if grid.text(r, column)), None)
        if column in run.columns or kind == "ignored" or (not title and used is None):
            continue
        if not title and any(titles[:column]):
            raise FileError(grid.place(used or row, column), "this column has no heading")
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
