"""Panorama .dat: a line of start, end and step for emission and for excitation, then the matrix."""

import re

import numpy as np

from ...measurement import Measurement
from ...source import FileError
from ...tables.text import from_text
from ..base import File, Format, Sign
from .section import Section

_RANGE = r"\s*([\d.,]+)\s+([\d.,]+)\s+(-?[\d.,]+)\s*;\s*(\w+)\s*\((columns|rows)\)[^\n]*\n"
_HEADER = re.compile(2 * _RANGE)


def _read(file: File) -> Measurement:
    header = _HEADER.match(file.text)
    assert header is not None
    first_line = header[0].count("\n") + 1
    grid = from_text(file.path, file.text[header.end() :], file.decimal, first_line=first_line)
    values, axes, names = Section(grid, 0).values(), [], []
    # The range that is marked "columns" runs down each column.
    ranges = sorted([header.groups()[:5], header.groups()[5:]], key=lambda fields: fields[-1])
    for (*numbers, name, _), size in zip(ranges, values.shape, strict=True):
        start, end, step = (float(number.replace(",", ".")) for number in numbers)
        if (due := int(abs((end - start) / step) + 1e-6) + 1) != size:
            cause = f"it has {size} points of {name.lower()}, and its header says {due}"
            raise FileError(file.path, cause + ": is the file cut short?" * (size < due))
        axes.append(start + np.copysign(step, end - start) * np.arange(size))
        names.append(name.lower())
    return Measurement(values, tuple(axes), tuple(names), ("nm", "nm"))


FORMATS = (
    Format(
        "Panorama", lambda file: bool(_HEADER.match(file.text)), _read, sign=Sign.TEXT, options=()
    ),
)
