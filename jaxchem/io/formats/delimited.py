"""Tables, as delimited text or in a workbook."""

from ..measurement import Measurement
from ..tables.table import from_grid
from ..tables.text import from_text
from ..tables.workbook import from_workbook, is_workbook
from .base import File, Format, Sign


def _text(file: File) -> Measurement:
    return from_grid(from_text(file.path, file.text, file.decimal), file.axes, file.variable)


def _workbook(file: File) -> Measurement:
    cells = from_workbook(file.path, file.variable, file.decimal)
    return from_grid(cells, file.axes, None)


FORMATS = (
    Format(
        "xlsx",
        lambda file: is_workbook(file.path, file.start),
        _workbook,
        options=("variable", "axes", "decimal"),
    ),
    Format("text", lambda file: True, _text, sign=Sign.NOTHING, options=("variable", "axes")),
)
