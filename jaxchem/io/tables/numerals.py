"""Numbers as people and instruments write them."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from ..source import FileError

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "#n/a", "null"}
_SPACES = "' \u00a0\u202f\u2009\u2019"
_COUNTED = 2048  # characters of a block, from which its votes are estimated
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
# "1,234" may be a thousand and more, or one and a bit.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

# What a spreadsheet shows in place of a result, in any of its languages.
_ERROR = re.compile(r"#(?:#{2,}|[¡¿]?[^\W\d_][\w/. ]*[!?]|N/?[ADVB])|Err:\d+")


def _patterns(mark: str, other: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    plain = rf"[+-]?(?:\d+[{mark}]?\d*|[{mark}]\d+){_EXPONENT}"
    # One number has one kind of separator, so the comma of "2 204,802" marks decimals.
    grouped = rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    return re.compile(plain, re.ASCII), re.compile(grouped, re.ASCII)


_PATTERNS = {".": _patterns(".", ","), ",": _patterns(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("dD", "ee", "," + _SPACES),
    ",": str.maketrans(",dD", ".ee", "." + _SPACES),
}
Cell = str | float  # stripped text, or a workbook's number


class Numerals(NamedTuple):
    mark: str  # the decimal mark
    grouped: bool  # whether the other mark is known to separate thousands

    def value(self, cell: Cell) -> float | None:
        """NaN for a cell that is empty or marked as missing, and None for text."""
        if not isinstance(cell, str):
            return float(cell)
        mark, (plain, grouped) = self.mark, _PATTERNS[self.mark]
        if not plain.fullmatch(cell := cell.replace("\u2212", "-")):
            if cell.lower() in _MISSING:
                return math.nan
            if _EITHER.fullmatch(cell) and not self.grouped:
                return None
            if not grouped.fullmatch(cell):  # the other mark is clear where it cannot group
                mark = ",."[mark == ","]
                if not _PATTERNS[mark][0].fullmatch(cell):
                    return None
        number = float(cell.translate(_TO_PLAIN[mark]))
        return number if math.isfinite(number) else None


def is_number(cell: str) -> bool:
    cell = cell.replace("\u2212", "-")
    return any(pattern.fullmatch(cell) for pair in _PATTERNS.values() for pattern in pair)


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell))


def require_mark(decimal: str | None) -> None:
    if decimal is not None and decimal not in _PATTERNS:
        raise ValueError(f'decimal must be "." or ",", not {decimal!r}')


def telling_cell(text: str, mark: str) -> tuple[str, int]:
    """Of plain numbers with this `mark`: the first that cannot be thousands, and about how many.

    If all can, it is the first of all.
    """
    dot = re.escape(mark)
    sure = rf"{dot}(?:(?!\d{{3}}(?![\deE]))|(?<=\d{{4}}.)|(?<!\d.)|(?<=0.)(?<!\d0.))"
    at = match.start() if (match := re.search(sure, text)) else text.index(mark)
    whole = re.split(r"\D", text[max(at - 20, 0) : at])[-1]
    cell = whole + mark + re.split(r"[^\deE+-]", text[at + 1 : at + 40])[0]
    counted = text[:_COUNTED]
    return cell, max(len(re.findall(sure, counted)) * len(text) // len(counted), 1)


def numerals(cells: Iterable[tuple[int, Cell, int]], path: object, decimal: str | None) -> Numerals:
    """How a table writes numbers, from (line, cell, the count of cells that it stands for)."""
    require_mark(decimal)
    if decimal is not None:
        return Numerals(decimal, True)
    votes, grouped, ambiguous = {".": 0, ",": 0}, set(), None
    for line, cell, count in cells:
        if not isinstance(cell, str) or ("," not in cell and "." not in cell):
            continue
        if _EITHER.fullmatch(cell := cell.replace("\u2212", "-")):
            ambiguous = ambiguous or ("," in cell and (line, cell))
            continue
        for mark, (plain, thousands) in _PATTERNS.items():
            if plain.fullmatch(cell) or thousands.fullmatch(cell):
                votes[mark] += count
                if ",."[mark == ","] in cell:
                    grouped.add(mark)
                break
    if ambiguous and not any(votes.values()):
        line, number = ambiguous
        cause = f'the comma in {number} may mark decimals or thousands: set decimal to "," or "."'
        raise FileError(f"{path}, line {line}", cause)
    mark = "," if votes[","] > votes["."] else "."
    return Numerals(mark, mark in grouped)
