"""Tables, as delimited text or in a workbook."""

from ..measurement import Measurement
from ..tables import grid
from ..tables.table import from_grid
from .base import File, Format, Sign


def _text(file: File) -> Measurement:
    return from_grid(grid.from_text(file.path, file.text, file.decimal), file.axes)


def _workbook(file: File) -> Measurement:
    cells = grid.from_workbook(file.path, file.variable, file.decimal, first=False)
    return from_grid(cells, file.axes)


FORMATS = (
    Format("xlsx", lambda file: grid.is_workbook(file.path, file.start), _workbook),
    Format("text", lambda file: True, _text, sign=Sign.NOTHING),
)
