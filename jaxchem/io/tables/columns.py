"""The header of a sample sheet: which column is what."""

import re
from difflib import SequenceMatcher
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from ..source import FileError
from .grid import Grid
from .header import NO_CHANNELS, Channels, channels, require_unspoiled
from .numerals import is_number

_KINDS = {
    "name": r"sample|(sample)?(name|id)|sampleno|label|",
    "file": r"(data)?(file|filename|path)s?\d*",
    "batch": r"batch",
    "ph": r"ph",
    "role": r"role",
    "ignored": r"(note|comment|remark)s?|description|date|operator|#|no|index|unnamed0",
}
# The corrections of a fluorescence matrix. The first three name files.
_CORRECTIONS = {
    "blank": r"blank(file)?",
    "absorbance": r"abs(orbance)?(file)?",
    "raman": r"raman(file)?",
    "raman area": r"ramanarea",
    "path length": r"pathlength([(\[]?cm[)\]]?)?",
}
_LEAST_CHANNELS = 4


class Columns(NamedTuple):
    row: int  # of the header
    single: dict[str, int]  # the name, batch, pH, role and corrections, where present
    files: list[int]
    analytes: dict[str, int]
    channels: Channels


def _kind(title: str, kinds: dict[str, str] = _KINDS) -> str | None:
    word = re.sub(r"[\s_.:-]", "", title).casefold()
    return next((kind for kind, pattern in kinds.items() if re.fullmatch(pattern, word)), None)


def is_analyte(title: str) -> bool:
    """Whether a column of numbers with this heading is read as one."""
    return _kind(title) is None and not is_number(title)


def _correction(grid: Grid, row: int, column: int, title: str) -> str | None:
    """A column of numbers headed "absorbance" is an analyte."""
    kind, below = _kind(title, _CORRECTIONS), slice(row + 1, None)
    names_files = grid.words[below, column].any() and np.isnan(grid.numbers[below, column]).all()
    return kind if names_files or kind in ("raman area", "path length") else None


def _is_spoiled_channel(grid: Grid, row: int, column: int, listed: range) -> bool:
    """Whether a column beside the channels continues them, in every sample.

    A concentration may do so roughly, by chance. So it must be close, unless the heading looks like
    a mistyped number.
    """
    if not listed or column not in (listed.start - 1, listed.stop):
        return False
    inwards = column + np.arange(4) * (1 if column < listed.start else -1)
    values = grid.numbers[row + 1 :, inwards]
    values = values[np.isfinite(values[:, 1:]).all(axis=1)]
    own, *others = np.sum(np.diff(values, axis=1) ** 2, axis=0)
    title, beside = grid.text(row, column), channels([grid.text(row, c) for c in inwards[1:3]])
    due = f"{2 * beside.numbers[0] - beside.numbers[1]:g}"
    mistyped = len(due) > 2 and (due in title or SequenceMatcher(None, title, due).ratio() > 0.6)
    # In a close one, the step to its neighbour is that from there to the next.
    bend, *bends = np.sum(np.diff(values, 2, axis=1) ** 2, axis=0)
    close = len(values) > 3 and bend < 9 * bends[0] and own < 0.25 * np.sum(values[:, 1] ** 2)
    close = close and bend < 0.02 * np.sum(values[:, 1] ** 2)
    return bool(close or (mistyped and len(values) and own <= 9 * sum(others)))


def find_header(grid: Grid) -> tuple[int, Channels] | None:
    """The first row that names a column of files, or spans the table with channels."""
    widths = grid.filled.sum(axis=1).tolist()
    for row, width in enumerate(widths[:200]):
        titles = grid.texts(row)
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
    (row, run), columns = (
        header,
        Columns(row=header[0], single={}, files=[], analytes={}, channels=header[1]),
    )
    titles = grid.texts(row)
    require_unspoiled(grid, row, range(len(titles)))
    kinds = list(map(_kind, titles))
    for column, title in enumerate(titles):
        kinds[column] = kinds[column] or _correction(grid, row, column, title)
    if "absorbance" not in kinds:
        kinds = [None if kind == "path length" else kind for kind in kinds]
    below = range(row + 1, len(grid.rows))
    for column in range(grid.lengths[row:].max()):
        title, kind = (titles[column], kinds[column]) if column < len(titles) else ("", "name")
        if column in run.columns or kind == "ignored":
            continue
        filled = grid.filled[row + 1 :, column]
        used = below[int(np.argmax(filled))] if filled.any() else None
        if not title and used is None:
            continue
        if kind is None and _is_spoiled_channel(grid, row, column, run.columns):
            cause = f'"{title}" heads what looks like one more channel: mend it, or move the column'
            raise FileError(grid.place(row, column), cause)
        if not title and any(titles[:column]):
            raise FileError(grid.place(used or row, column), "this column has no heading")
        is_infinite = title.casefold().lstrip("+-") in ("inf", "infinity", "∞")
        if kind is None and (
            is_number(title) or is_infinite or grid.numerals.value(title) is not None
        ):
            raise FileError(
                grid.place(row, column), f'"{title}" is no analyte, nor a channel in line'
            )
        if kind is None and column == 0 and "name" not in kinds and _holds_names(grid, below):
            kind = "name"
        if kind == "file":
            columns.files.append(column)
        elif kind == "name" and (
            kind not in columns.single or not grid.text(row, columns.single[kind])
        ):
            columns.single[kind] = column
        elif kind != "name":
            taken = columns.analytes if kind is None else columns.single
            if (kind or title).casefold() in map(str.casefold, taken):
                raise FileError(grid.place(row, column), f'there are two columns "{title}"')
            taken[kind or title] = column
    return columns


def _holds_names(grid: Grid, rows: range) -> bool:
    """Whether the first column is all words, and not just "n.d." again and again."""
    cells = [grid.text(row, 0) for row in rows]
    return len(set(cells)) > 1 and all(grid.numerals.value(cell) is None for cell in cells)
