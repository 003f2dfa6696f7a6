"""Avantes AvaSoft text: the result, beside the counts of the dark, the reference and the sample."""

import re

from ... import source
from ...measurement import Measurement
from ..base import File, Format, Sign
from .section import section

_HEADINGS = re.compile(r"^Wave *;[^\n]*\n+\[nm\] *;", re.MULTILINE)
_HEADER = 2000  # characters


def _read(file: File) -> Measurement:
    """`variable` is another column than the result."""
    headings = _HEADINGS.search(file.text, 0, _HEADER)
    part = section(file, slice(headings.start() if headings else 0, None))
    values = part.values()
    titles, units = (part.grid.texts(row)[: values.shape[1]] for row in (0, 1))
    results = [title for title in titles[1:] if not re.match("dark|ref$|referen", title, re.I)]
    usual = (results or titles)[-1]
    name = source.chosen(file.path, dict.fromkeys(titles[1:], 1), file.variable or usual)
    column = titles.index(name)
    unit = name.lower() if re.match("abs|transm|reflect", name, re.I) else units[column].strip("[]")
    return Measurement(values[:, column], (values[:, 0],), ("wavelength",), ("nm",), unit=unit)


def _recognises(file: File) -> bool:
    return bool(_HEADINGS.search(file.text, 0, _HEADER))


FORMATS = (Format("AvaSoft", _recognises, _read, sign=Sign.TEXT),)
