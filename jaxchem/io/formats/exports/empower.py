"""Waters Empower text: quoted names and values of settings, then a trace or a PDA field."""

import re
from dataclasses import replace

from ...measurement import Measurement
from ...tables.table import from_grid
from ...tables.text import from_text
from ..base import File, Format, Sign

_SETTINGS = re.compile(r'(?:"[^"\n]*"(?:\t"[^"\n]*")*\t?\n){2,}(?=Wavelength\t|-?\d)')
_HEADER = 20_000  # characters


def _read(file: File) -> Measurement:
    """Settings may be numbers, which only their quotes tell from the first point."""
    settings = _SETTINGS.match(file.text, 0, _HEADER)
    assert settings is not None
    text, first_line = file.text[settings.end() :], settings[0].count("\n") + 1
    grid = from_text(file.path, text, file.decimal, first_line=first_line)
    table = from_grid(grid, file.axes, file.variable)
    if table.axes[0] is None:
        return table
    return replace(table, names=("Time", *table.names[1:]), units=("min", *table.units[1:]))


def _recognises(file: File) -> bool:
    settings = _SETTINGS.match(file.text, 0, _HEADER)
    named = file.path.suffix.lower() == ".arw"
    return settings is not None and (named or '"SampleName"' in settings[0])


FORMATS = (Format("Empower", _recognises, _read, sign=Sign.TEXT, options=("variable", "axes")),)
