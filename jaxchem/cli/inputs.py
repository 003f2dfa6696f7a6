"""The samples of a command that needs no standards: from their files, or from a sheet of them."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io.measurement import Measurement
from ..io.progress import counted
from ..io.sheet import Reading, sheet_from, sheet_grid
from ..io.source import FileError
from ..io.tables.columns import find_header
from ..io.tables.grid import Grid


class InputSamples(NamedTuple):
    parts: list[Measurement]
    names: list[str]  # their files, or their names in the sheet
    corrections: tuple[str, ...] = ()  # those that the sheet asked for, which are made


def read_samples(options: Namespace) -> InputSamples:
    how = Reading(options.variable, options.decimal, options.encoding)
    if len(options.files) > 1 or (grid := sheet_of_files(options.files[0], how)) is None:
        parts = [how.read(path) for path in counted(options.files, "files")]
        return InputSamples(parts, list(map(str, options.files)))
    sheet = sheet_from(grid, how)
    if problem := next(filter(None, sheet.problems), None):
        raise ValueError(problem)
    X, blanks = sheet.X, sheet.having("blank")
    if not (rows := np.setdiff1d(np.arange(len(sheet.names)), blanks)).size:
        raise FileError(grid.path, "it lists only blanks")
    blank = X.values[blanks].mean(axis=0) if blanks.size else 0
    parts = [X._picked(range(1, X.values.ndim), X.values[row] - blank) for row in rows]
    return InputSamples(parts, [sheet.names[row] for row in rows], sheet._corrections)


def sheet_of_files(path: Path, how: Reading) -> Grid | None:
    try:
        header = find_header(grid := sheet_grid(path, how))
    except FileError:  # an instrument's own format
        return None
    if header is None or header[1].columns:
        return None
    named = grid.words[header[0] + 1 :].any(axis=1)
    return grid if 2 * named.sum() > named.size else None
