"""JCAMP-DX spectra (McDonald and Wilks, Appl. Spectrosc. 1988).

It is parsed here because a failed check must stop the reading, where the libraries only print.
"""

import re
from pathlib import Path

import numpy as np

from .. import source
from ..measurement import Measurement, stack
from ..source import FileError
from .base import File, Format, Sign

_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_FREE = re.compile(rf"{_PLAIN}(?:[eE][+-]?\d+)?|\?")
_PACKED = re.compile(rf"{_PLAIN}(?:[eE][+-]\d\d(?=[\s,]|$))?|[@%A-Za-s]\d*\.?\d*|\?")
_DIGITS = {
    **{letter: ("value", str(i)) for i, letter in enumerate("@ABCDEFGHI")},
    **{letter: ("value", f"-{i}") for i, letter in enumerate("abcdefghi", 1)},
    **{letter: ("step", str(i)) for i, letter in enumerate("%JKLMNOPQR")},
    **{letter: ("step", f"-{i}") for i, letter in enumerate("jklmnopqr", 1)},
    **{letter: ("repeat", str(i)) for i, letter in enumerate("STUVWXYZs", 1)},
}
Lines = list[tuple[int, str]]


def jcamp(path: Path, text: str) -> Measurement:
    """Several blocks give (spectra, points)."""
    spectra, titles, fields, table, label = [], [], {}, [], ""
    for number, line in enumerate(text.split("\n"), 1):
        line = line.split("$$")[0].strip()
        if not line.startswith("##"):
            if line and label in ("XYDATA", "XYPOINTS"):
                table.append((number, line))
            continue
        label, _, value = line[2:].partition("=")
        label = re.sub(r"[\s_/-]", "", label).upper()
        if label == "NTUPLES":
            raise FileError(f"{path}, line {number}", "NTUPLES are not read: export one spectrum")
        fields[label] = value.strip()
        if label == "END":
            if table:
                spectra.append(_block(path, fields, table))
                titles.append(fields.get("TITLE") or f"{path}, block {len(spectra)}")
            fields, table = {}, []
    if table or label != "END":
        raise FileError(path, "there is no ##END: is the file cut short?")
    if not spectra:
        raise FileError(path, "it holds no ##XYDATA or ##XYPOINTS")
    return spectra[0] if len(spectra) == 1 else stack(spectra, titles)


def _block(path: Path, fields: dict[str, str], table: Lines) -> Measurement:
    def number(label: str, default: float | None = None) -> float:
        try:
            value = float(fields.get(label, str(default)).replace(",", "."))
        except ValueError:
            value = np.nan
        if not np.isfinite(value):
            raise FileError(path, f"##{label} is missing, or no number")
        return value

    source.require_cells(path, [points := int(number("NPOINTS"))])
    if "++" in fields.get("XYDATA", ""):
        y = np.array(_ordinates(path, table, points))
        x = np.linspace(number("FIRSTX"), number("LASTX"), len(y))
    else:
        pairs = [_free(token) for at, line in table for token in _tokens(path, at, line, _FREE)]
        x, y = np.array(pairs[::2]) * number("XFACTOR", 1), np.array(pairs[1::2])
    if not len(x) == len(y) == points:
        raise FileError(path, f"it holds {len(y)} points, but ##NPOINTS is {points}")
    units, unit = (fields.get("XUNITS", ""),), fields.get("YUNITS", "").lower()
    return Measurement(y * number("YFACTOR", 1), (x,), units=units, unit=unit)


def _free(token: str) -> float:
    return np.nan if token == "?" else float(token)


def _tokens(path: Path, number: int, line: str, pattern: re.Pattern[str]) -> list[str]:
    if rest := pattern.sub("", line).strip(" \t,;"):
        raise FileError(f"{path}, line {number}", f'"{rest[:20]}" does not belong among the data')
    return pattern.findall(line)


def _ordinates(path: Path, table: Lines, points: int) -> list[float]:
    # "E" begins a squeezed number, or an exponent. Only squeezed data have a line with no gap.
    packed = any(re.search(r"[@%A-DF-Za-df-s]|^[\d.]+[Ee][\dEe]*$", line) for _, line in table)
    values: list[float] = []
    step = None
    for number, line in table:
        place, check = f"{path}, line {number}", step is not None
        for token in _tokens(path, number, line, _PACKED if packed else _FREE)[1:]:
            kind, digit = _DIGITS.get(token[0], ("value", token[0]))
            value = _free(digit + token[1:])
            if kind != "value" and (check or not values):
                raise FileError(place, "a line must begin with a whole value")
            if kind == "repeat":
                if len(values) + value > points + 1:
                    raise FileError(place, f"there are more than the {points} points of ##NPOINTS")
                last = values[-1]
                values += [last + (step or 0) * i for i in range(1, int(value))]
            elif kind == "step":
                step = value
                values.append(values[-1] + step)
            elif check:  # after differences, a line begins with the last value again
                if abs(value - values[-1]) > 1e-6 * max(abs(value), 1) and len(values) < points:
                    raise FileError(place, "its check value differs from the line before")
                check, step = False, None
            else:
                step = None
                values.append(value)
    return values


def _is_jcamp(file: File) -> bool:
    return bool(re.match(r"\s*(\$\$.*\s*)*##\s*(TITLE|JCAMP)", file.text[:4096], re.I))


FORMATS = (Format("JCAMP-DX", _is_jcamp, lambda file: jcamp(file.path, file.text), sign=Sign.TEXT),)
