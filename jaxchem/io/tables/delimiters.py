"""What separates the cells of a text."""

import csv
import re
from pathlib import Path

import numpy as np

from ...core.grids import is_monotonic
from ..source import FileError
from .numerals import Numerals, is_number

_SAMPLED, _LONGEST = 3600, 300  # characters of evidence: in all, and from one line


def split(line: str, delimiter: str) -> list[str]:
    """Into stripped cells. The delimiter " " stands for any run of blanks."""
    if delimiter == " ":
        return [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t]+', line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _sample(lines: list[str]) -> list[str]:
    """Lines at even distances in the text, so that a log of short ones weighs little."""
    ends = np.cumsum(np.fromiter(map(len, lines), int, len(lines)))
    if ends[-1] > _SAMPLED:
        middle = len(lines[np.searchsorted(ends, ends[-1] / 2)])
        places = np.linspace(1, ends[-1], _SAMPLED // min(max(middle, 20), _LONGEST))
        lines = [lines[index] for index in np.unique(np.searchsorted(ends, places))]
    return [_end(line) for line in lines if line.strip()]


def _end(line: str) -> str:
    """Of a long line, whose beginning names may fill."""
    if len(line) <= _LONGEST:
        return line
    body = line.rstrip("\t;|, ")
    end = line[max(len(body) - _LONGEST, 0) : len(body) + 1]
    return end.partition('"')[2] if end.count('"') % 2 else end


def find_delimiter(path: Path, lines: list[str], decimal: str | None, spaces: bool) -> str:
    """The first in order of rarity that leaves most digits in whole numbers."""
    sample = _sample(lines)
    splits = {d: [split(line, d) for line in sample] for d in "\t;|," + " " * spaces}
    splits[""] = [[line.strip('" \t')] for line in sample]
    scores = {}
    for delimiter, rows in splits.items():
        cells = (cell for row in rows if len(row) > bool(delimiter) for cell in row)
        scores[delimiter] = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
    best = max(scores.values())
    if not best:  # a sheet of unknowns, or one whose lines end in long notes
        return max("\t;|,", key=lambda d: sum(len(split(line, d)) > 1 for line in lines[:300]))
    delimiter = next(d for d, score in scores.items() if score >= 0.7 * best)
    pairs = [row for row in splits[","] if len(row) == 2 and all(map(is_number, row))]
    if delimiter == "," and scores[""] >= 0.7 * best and pairs and spaces:
        # Each line is two whole numbers, or one with a decimal comma.
        if decimal == "," or any(re.match(r"0\d|.*[eE]", second) for _, second in pairs):
            return ";"
        firsts = [Numerals(".", False).value(first) for first, _ in pairs]
        axis = np.array(firsts, float)
        if decimal is None and not (len(axis) > 3 and is_monotonic(axis)):
            raise FileError(
                path,
                f'"{",".join(pairs[0])}" may be one number or two: set decimal to "," or "."',
            )
    return delimiter or ";"
