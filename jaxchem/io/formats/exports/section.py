"""What the exports share: settings as pairs of cells, and numbers under a row of headings."""

from typing import NamedTuple

import numpy as np

from ...source import FileError
from ...tables.body import Body, require_whole
from ...tables.grid import Grid
from ...tables.text import from_text
from ..base import File


class Section(NamedTuple):
    grid: Grid
    start: int  # the first row of numbers

    def setting(self, name: str) -> str:
        row = self._row(name)
        return "" if row is None else self.grid.text(row, 1)

    def number(self, name: str, default: float) -> float:
        if (row := self._row(name)) is None:
            return default
        if np.isnan(self.grid.numbers[row, 1]) or self.grid.filled[row, 2:].any():
            raise FileError(self.grid.place(row), f'"{name}" must be one number')
        return float(self.grid.numbers[row, 1])

    def values(self, points: str = "") -> np.ndarray:
        """All rows from `start` on. They must be as many as the setting `points` says."""
        grid, rows = self.grid, range(self.start, len(self.grid.rows))
        if not rows:
            raise FileError(grid.path, "it holds no numbers: is the file cut short?")
        width = np.flatnonzero(grid.filled[self.start :].any(axis=0))[-1] + 1
        require_whole(grid, body := Body(rows, range(width), None))
        if points and (due := self.number(points, len(rows))) != len(rows):
            cause = f'it has {len(rows)} points, but "{points}" is {due:g}: is the file cut short?'
            raise FileError(grid.place(rows[-1]), cause)
        return body.values(grid)

    def _row(self, name: str) -> int | None:
        return next((row for row in range(self.start) if self.grid.text(row, 0) == name), None)


def section(file: File, span: slice = slice(0, None)) -> Section:
    """Of this part of the text. Its numbers begin in the first row that has two in front."""
    first_line = file.text.count("\n", 0, span.start) + 1
    grid = from_text(file.path, file.text[span], file.decimal, spaces=False, first_line=first_line)
    numeric = np.isfinite(grid.numbers[:, 0]) & grid.filled[:, 1:].any(axis=1)
    return Section(grid, int(np.argmax(numeric)) if numeric.any() else len(numeric))
