"""The samples of a command that needs no standards: from their files, or from a sheet of them."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from ..io.measurement import Measurement
from ..io.progress import counted
from ..io.sheet import Reading, sheet_from, sheet_grid
from ..io.source import FileError
from ..io.tables.columns import find_header
from ..io.tables.grid import Grid


def read_samples(options: Namespace) -> list[Measurement]:
    """A sheet's samples come corrected, and their names take the place of `options.files`."""
    how = Reading(options.variable, options.decimal, options.encoding)
    options.corrections = ()
    if len(options.files) > 1 or (grid := sheet_of_files(options.files[0], how)) is None:
        return [how.read(path) for path in counted(options.files, "files")]
    sheet = sheet_from(grid, how)
    if problem := next(filter(None, sheet.problems), None):
        raise ValueError(problem)
    X, blanks = sheet.X, sheet.having("blank")
    if not (rows := np.setdiff1d(np.arange(len(sheet.names)), blanks)).size:
        raise FileError(grid.path, "it lists only blanks")
    blank = X.values[blanks].mean(axis=0) if blanks.size else 0
    options.files, options.corrections = [sheet.names[row] for row in rows], sheet._corrections
    return [X._picked(range(1, X.values.ndim), X.values[row] - blank) for row in rows]


def sheet_of_files(path: Path, how: Reading) -> Grid | None:
    try:
        header = find_header(grid := sheet_grid(path, how))
    except FileError:  # an instrument's own format
        return None
    if header is None or header[1].columns:
        return None
    named = grid.words[header[0] + 1 :].any(axis=1)
    return grid if 2 * named.sum() > named.size else None
