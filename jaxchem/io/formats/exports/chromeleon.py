"""Thermo Chromeleon text: a channel or a 3D field, with a column of steps after the time."""

import re

from ...measurement import Measurement, name_and_unit
from ...source import FileError
from ...tables.header import channels
from ..base import File, Format, Sign
from .section import section

_HEADINGS = re.compile(r'Data:"?[\t,; ]*\n+"?Time[^\t;,\n]*[\t;,]"?(Step|Integr)')
_HEADER = 20_000  # characters


def _read(file: File) -> Measurement:
    part = section(file)
    values, titles = part.values("Data Points"), part.grid.texts(part.start - 1)
    time, time_unit = values[:, 0], name_and_unit(titles[0])[1] or "min"
    if values.shape[1] == 3:
        unit = name_and_unit(titles[2])[1] or part.setting("Signal Unit")
        return Measurement(values[:, 2], (time,), ("time",), (time_unit,), unit=unit)
    listed = channels(titles[2:])
    if len(listed.columns) != values.shape[1] - 2:
        raise FileError(part.grid.place(part.start - 1), "not every column has a wavelength")
    return Measurement(
        values=values[:, 2:],
        axes=(time, listed.numbers),
        names=("time", "wavelength"),
        units=(time_unit, listed.unit or "nm"),
        unit=part.setting("Signal Unit"),
    )


def _recognises(file: File) -> bool:
    return bool(_HEADINGS.search(file.text, 0, _HEADER))


FORMATS = (Format("Chromeleon", _recognises, _read, sign=Sign.TEXT, options=()),)
