"""A table as rows of cells, from text or from a workbook."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from .. import source
from ..source import FileError
from .numerals import Cell, Numerals


class NumberBlock(NamedTuple):
    """Rows that hold only plain numbers from some column on, and were parsed in one go."""

    row: int
    column: int
    numbers: np.ndarray
    filled: np.ndarray | bool


class Grid(NamedTuple):
    """The rows that are not empty, and the same cells as arrays, (rows, columns)."""

    path: Path
    rows: Sequence[Sequence[Cell]]
    lines: Sequence[int] | np.ndarray  # of each row, in the file
    lengths: np.ndarray  # of each row, in cells
    numerals: Numerals
    is_text: bool
    numbers: np.ndarray  # NaN in the other cells
    words: np.ndarray  # whether a cell holds text
    filled: np.ndarray

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.path}, {'line' if self.is_text else 'row'} {self.lines[row]}"
        return place if column is None else f"{place}, column {column + 1}"

    def text(self, row: int, column: int) -> str:
        cell = self.rows[row][column] if column < self.lengths[row] else ""
        return cell if isinstance(cell, str) else f"{cell:.15g}"

    def texts(self, row: int) -> list[str]:
        return [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in self.rows[row]]


def assembled(
    path: Path,
    rows: Sequence[Sequence[Cell]],
    lines: Sequence[int] | np.ndarray,
    style: Numerals,
    loose: Mapping[int, Sequence[Cell]],
    blocks: Sequence[NumberBlock] = (),
    *,
    is_text: bool,
) -> Grid:
    """`loose` has, by row, the cells that lie in no block."""
    if not rows:
        raise FileError(path, "the file is empty")
    lengths = np.zeros(len(rows), int)
    lengths[list(loose)] = list(map(len, loose.values()))
    for block in blocks:
        lengths[block.row : block.row + len(block.numbers)] = block.column + block.numbers.shape[1]
    source.require_cells(path, shape := (len(rows), int(lengths.max())))
    # A tall table is asked about row by row, which NumPy does faster across whole columns.
    order: Literal["F", "C"] = "F" if shape[1] < 32 else "C"
    numbers = np.full(shape, np.nan, order=order)
    words, filled = np.zeros(shape, bool, order), np.zeros(shape, bool, order)
    for row, column, values, present in blocks:
        part = np.s_[row : row + len(values), column : column + values.shape[1]]
        numbers[part], filled[part] = values, present
    for row, cells in loose.items():
        parsed = list(map(style.value, cells))
        numbers[row, : len(cells)] = parsed
        filled[row, : len(cells)] = [cell != "" for cell in cells]
        if None in parsed:
            words[row, : len(cells)] = [value is None for value in parsed]
    return Grid(
        path=path,
        rows=rows,
        lines=lines,
        lengths=lengths,
        numerals=style,
        is_text=is_text,
        numbers=numbers,
        words=words,
        filled=filled,
    )
