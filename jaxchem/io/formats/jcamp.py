"""JCAMP-DX spectra (McDonald and Wilks, Appl. Spectrosc. 1988).

It is parsed here because a failed check must stop the reading, where the libraries only print.
"""

import contextlib
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from .. import source
from ..measurement import Measurement, is_alike, quantity, stack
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
_DECIMALS = "FIRSTX", "LASTX", "FIRSTY", "DELTAX", "XFACTOR", "YFACTOR"
# Points beyond one for each letter of the file. The longest spectra, of NMR, have about a million.
_MOST_REPEATED = 2**21
Lines = list[tuple[int, str]]


class _Start(NamedTuple):
    line: int
    point: int  # the index of its first value
    abscissa: str


def _read(file: File) -> Measurement:
    """Several blocks give (spectra, points). `variable` is one block's title or number."""
    path, blocks = file.path, _blocks(file.path, file.text)
    titles = [fields.get("TITLE") or f"block {n}" for n, (fields, _) in enumerate(blocks, 1)]
    listed = ", ".join(f"{n} ({title})" for n, title in enumerate(titles[:30], 1))
    roles = [_role(fields) for fields, _ in blocks]
    has_references = {"dark", "reference"} <= set(roles)
    # Ocean Optics writes counts in all three blocks, under the unit of their result.
    in_counts = has_references and "OCEAN" in blocks[0][0].get("ORIGIN", "").upper()
    if len(blocks) == 1 and file.variable not in (None, "1", titles[0]):
        source.warn_unused(path, "variable", "the file has one block")
    if file.variable is not None and len(blocks) > 1:
        numbers = [str(n) for n in range(1, len(blocks) + 1)]
        names = numbers if file.variable in numbers or len(set(titles)) < len(titles) else titles
        blocks = [blocks[names.index(source.chosen(path, dict.fromkeys(names, 1), file.variable))]]
    points = sum(abs(int(_number(path, own, "NPOINTS"))) for own, _ in blocks)
    if points > (most := _MOST_REPEATED + len(file.text)):
        cause = f"its ##NPOINTS claim {points:,} values, over the limit of {most:,} for its size"
        raise FileError(path, cause)
    spectra = [_in_either_mark(path, *block, file.decimal) for block in blocks]
    if len(spectra) == 1:
        return replace(spectra[0], unit="counts") if in_counts else spectra[0]
    if has_references:
        by_role = dict(zip(roles, spectra, strict=True))
        if in_counts and len(by_role) == len(spectra) == 3 and (ratio := _ratio(**by_role)):
            return ratio
        raise FileError(path, f"it holds a dark and a reference block: set variable to {listed}")
    for other in spectra[1:]:
        if not is_alike(other, spectra[0]):
            raise FileError(path, f"its blocks differ in axis or unit: set variable to {listed}")
    return stack(spectra, titles)


def _role(fields: dict[str, str]) -> str:
    for label in "SAMPLEDESCRIPTION", "TITLE":
        if match := re.search(r"\b(dark|reference)( spectrum)?$", fields.get(label, "").lower()):
            return match[1]
    return "sample"


def _ratio(sample: Measurement, dark: Measurement, reference: Measurement) -> Measurement | None:
    """The quantity that the sample's block names, if the three blocks are counts that give it."""
    kind = quantity(sample.unit)
    if not kind or not all(np.array_equal(sample.axes[0], o.axes[0]) for o in (dark, reference)):
        return None
    if np.median(sample.values) < 0.5 * np.median(dark.values):  # then it is no raw count
        return None
    with np.errstate(all="ignore"):
        ratio = (sample.values - dark.values) / (reference.values - dark.values)
        values = -np.log10(ratio) if kind == "abs" else ratio * (100 if "%" in sample.unit else 1)
    return replace(sample, values=np.where(np.isfinite(values), values, np.nan))


def _blocks(path: Path, text: str) -> list[tuple[dict[str, str], Lines]]:
    """Those with a spectrum. Blocks of links, structures and peaks have none."""
    blocks, fields, table, label, due = [], {}, [], "", 0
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
        if label == "PAGE":
            cause = "it holds mass spectra in pages (##PAGE), which are not read: export it as ANDI"
            raise FileError(f"{path}, line {number}", cause)
        if label == "TITLE" and table:
            raise FileError(f"{path}, line {number}", "the block before this one has no ##END")
        fields[label] = value.strip()
        if label == "BLOCKS" and fields[label].isdecimal():
            due += int(fields[label])
        if label == "END":
            blocks += [(fields, table)] * bool(table)
            fields, table, due = {}, [], due - 1
    if table or label != "END" or due > 0:
        raise FileError(path, "there is no ##END: is the file cut short?")
    if not blocks:
        raise FileError(path, "it holds no ##XYDATA or ##XYPOINTS")
    return blocks


def _number(path: Path, fields: dict[str, str], label: str, default: float | None = None) -> float:
    try:
        value = float(fields.get(label, str(default)).replace(",", "."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise FileError(path, f"##{label} is missing, or no number")
    return value


def _in_either_mark(
    path: Path, fields: dict[str, str], table: Lines, decimal: str | None
) -> Measurement:
    """A comma separates numbers, by the standard. Some programs write it for the decimal point.

    Only one of the two readings can give the count of ##NPOINTS.
    """
    pointed = [(at, re.sub(r"(?<=[\d@%A-Za-s]),(?=\d)", ".", line)) for at, line in table]
    if pointed == table or any("." in line for _, line in table):
        return _block(path, fields, table)
    stated = decimal == "," or any("," in fields.get(label, "") for label in _DECIMALS)
    likely, other = (pointed, table) if stated else (table, pointed)
    try:
        return _block(path, fields, likely)
    except FileError:
        with contextlib.suppress(FileError):
            return _block(path, fields, other)
        raise


def _block(path: Path, fields: dict[str, str], table: Lines) -> Measurement:
    number = partial(_number, path, fields)
    points = int(number("NPOINTS"))
    if "++" in fields.get("XYDATA", ""):
        ordinates, starts = _ordinates(path, table, points)
        y, x = np.array(ordinates), np.linspace(number("FIRSTX"), number("LASTX"), len(ordinates))
        if len(y) == points > 1 and starts:
            x = _checked(path, x, starts, number("XFACTOR", 1) or 1)
    else:
        pairs = [_free(token) for at, line in table for token in _tokens(path, at, line, _FREE)]
        x, y = np.array(pairs[::2]) * number("XFACTOR", 1), np.array(pairs[1::2])
    if not len(x) == len(y) == points:
        raise FileError(path, f"it holds {len(y)} points, but ##NPOINTS is {points}")
    units, unit = (fields.get("XUNITS", ""),), fields.get("YUNITS", "").lower()
    return Measurement(y * number("YFACTOR", 1), (x,), units=units, unit=unit)


def _checked(path: Path, x: np.ndarray, starts: list[_Start], factor: float) -> np.ndarray:
    """The X check: each line begins with the abscissa of its first value.

    Writers round it, count it from the value before, or scale it wrongly throughout. A line that is
    lost or out of place is off by its whole length.
    """
    at = np.array([start.point for start in starts])
    stated = np.array([_free(start.abscissa) for start in starts]) * factor
    digits = max(len(start.abscissa.partition(".")[2]) for start in starts)
    length = np.median(np.diff(at)) if len(at) > 1 else np.inf
    slack = abs(x[1] - x[0]) * (0.6 * length) + abs(factor) * 10.0**-digits / 2
    wrong = np.abs(stated - x[at]) > slack
    if not wrong.any():
        return x
    if len(at) == len(x) and is_monotonic(stated) and not (wrong[0] or wrong[-1]):
        return stated  # a value a line, on an uneven axis
    own = np.interp(at, at[[0, -1]], stated[[0, -1]])
    if np.all(np.abs(stated - own) <= slack * abs((own[-1] - own[0]) / (x[at[-1]] - x[0] or 1))):
        return x
    first = int(np.argmax(wrong))
    cause = f"its X value is {stated[first]:g}, where {x[at[first]]:g} is due"
    raise FileError(f"{path}, line {starts[first].line}", f"{cause}: a line is lost or repeated")


def _free(token: str) -> float:
    return np.nan if token == "?" else float(token)


def _tokens(path: Path, number: int, line: str, pattern: re.Pattern[str]) -> list[str]:
    if rest := pattern.sub("", line).strip(" \t,;"):
        raise FileError(f"{path}, line {number}", f'"{rest[:20]}" does not belong among the data')
    return pattern.findall(line)


def _ordinates(path: Path, table: Lines, points: int) -> tuple[list[float], list[_Start]]:
    # "E" begins a squeezed number, or an exponent. Only squeezed data have a line with no gap.
    packed = any(re.search(r"[@%A-DF-Za-df-s]|^[\d.]+[Ee][\dEe]*$", line) for _, line in table)
    values: list[float] = []
    step, starts = None, []
    for number, line in table:
        place, check = f"{path}, line {number}", step is not None
        abscissa, *tokens = _tokens(path, number, line, _PACKED if packed else _FREE) or [""]
        if tokens and abscissa[0] not in _DIGITS:
            starts.append(_Start(number, len(values) - check, abscissa))
        for token in tokens:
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
    return values, starts


def _is_jcamp(file: File) -> bool:
    return bool(re.match(r"\s*(\$\$.*\s*)*##\s*(TITLE|JCAMP)", file.text[:4096], re.I))


FORMATS = (Format("JCAMP-DX", _is_jcamp, _read, sign=Sign.TEXT),)
