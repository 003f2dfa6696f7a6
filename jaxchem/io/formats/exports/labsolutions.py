"""Shimadzu LabSolutions, LCsolution and GCsolution ASCII: a section for each signal."""

import re

import numpy as np

from ... import source
from ...measurement import Measurement
from ...source import FileError
from ..base import File, Format, Sign
from .section import Section, section

_TITLE = re.compile(r'\n"?\[([^\n]*)\]"?[\t,; ]*(?=\n)')
_SIGNAL = re.compile(r"Chromatogram|PDA 3D")


def _read(file: File) -> Measurement:
    """The diode array or the only chromatogram. `variable` is any section with a trace."""
    titles = list(_TITLE.finditer(file.text))
    ends = [*(title.start() for title in titles[1:]), len(file.text)]
    spans: dict[str, slice] = {}
    for title, end in zip(titles, ends, strict=False):
        if re.search(r"^\W?R(et)?\.Time", file.text[title.end() : end][:2000], re.MULTILINE):
            spans[title[1] + f" {len(spans) + 1}" * (title[1] in spans)] = slice(title.end(), end)
    signals = {name: 10 if "3D" in name else 1 for name in spans if _SIGNAL.search(name)}
    if not spans:
        raise FileError(file.path, "it has no chromatogram: tick that item when you export it")
    sizes = signals if signals and file.variable is None else dict.fromkeys(spans, 1)
    name = source.chosen(file.path, sizes, file.variable)
    part = section(file, spans[name])
    unit, factor = part.setting("Intensity Units"), part.number("Intensity Multiplier", 1)
    if "3D" in name:
        values = part.values("# of Time Axis Points")
        axes = values[:, 0], _wavelengths(part, values.shape[1] - 1)
        names, units = ("time", "wavelength"), ("min", "nm")
        return Measurement(factor * values[:, 1:], axes, names, units, unit=unit)
    values = part.values("# of Points")
    if values.shape[1] != part.grid.filled[part.start - 1].sum():
        cause = "commas both part the cells and mark decimals here: export with tabs"
        raise FileError(part.grid.place(part.start), cause)
    return Measurement(factor * values[:, 1], (values[:, 0],), ("time",), ("min",), unit=unit)


def _wavelengths(part: Section, count: int) -> np.ndarray:
    """They are listed in hundredths of a nanometre."""
    listed = part.grid.numbers[part.start - 1, 1 : count + 1]
    if np.isnan(listed).any() or part.number("# of Wavelength Axis Points", count) != count:
        raise FileError(part.grid.place(part.start - 1), f"it does not list {count} wavelengths")
    return listed / 100 if listed[0] > 10_000 else listed


def _recognises(file: File) -> bool:
    return bool(re.match(r'\s*"?\[Header\][^\n]*\n"?(Application|Data File) Name', file.text))


FORMATS = (Format("LabSolutions", _recognises, _read, sign=Sign.TEXT),)
