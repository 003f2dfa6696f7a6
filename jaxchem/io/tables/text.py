"""Delimited text as a grid.

Runs of lines that hold only plain numbers go to NumPy's compiled parser. Whatever that refuses,
such as titles, logs and separated thousands, is taken cell by cell, with the same result.
"""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import compress, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import source
from ..source import FileError
from .delimiters import find_delimiter, split
from .grid import Grid, NumberBlock, assembled
from .numerals import numerals, telling_cell

_CHUNK = 2**17  # characters parsed at once: a line that fails wastes no more than these
_MOST_IN_CELL = 20  # lines, between quotes
_MOST_LEADING = 40  # columns of names and references before the numbers
_PLAIN = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?|(?i:nan)|")


class _Rows(Sequence):
    """Lines, split when they are asked for."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self._count = len(lines)
        self._cells = lru_cache(64)(lambda row: split(lines[row], delimiter))

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: Any) -> Any:
        return self._cells(row)


class _Parsed(NamedTuple):
    block: NumberBlock
    leading: list[list[str]]  # each row's cells before the block
    mark: str  # taken for the decimal mark; "" among whole numbers
    vote: tuple[str, int]  # a cell that shows it, and how many do


def from_text(
    path: Path, text: str, decimal: str | None, *, spaces: bool = True, first_line: int = 1
) -> Grid:
    """`spaces` says whether blanks may separate the cells."""
    if len(text) > source.MOST_LINES < text.count("\n"):
        raise FileError(path, f"it has over {source.MOST_LINES:,} lines, the limit")
    lines = text.split("\n")
    try:
        if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):
            delimiter, lines[0] = declared[1], ""
        else:
            delimiter = find_delimiter(path, lines, decimal, spaces)
        if '"' in text and delimiter != " ":
            _join_quoted(path, lines, delimiter, first_line)
        used = list(map(bool, map(str.lstrip, lines, repeat(f' \t\u00a0"{delimiter}'))))
        lines, numbers = list(compress(lines, used)), np.flatnonzero(used) + first_line
        return _grid(path, lines, numbers, delimiter, decimal)
    except csv.Error as error:
        raise FileError(path, str(error)) from None


def _join_quoted(path: Path, lines: list[str], delimiter: str, first_line: int) -> None:
    """Give a line the next ones that its quotes run into, and leave those empty."""
    for index, line in enumerate(lines):
        if '"' in line and line.count('"') % 2:
            ahead = [*lines[index : index + _MOST_IN_CELL + 1], ""]
            reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True)
            next(reader)
            if (taken := reader.line_num) == len(ahead):
                raise FileError(f"{path}, line {index + first_line}", "a quote is never closed")
            lines[index : index + taken] = ["\n".join(ahead[:taken])] + [""] * (taken - 1)


def _grid(
    path: Path,
    lines: list[str],
    numbers: Sequence[int] | np.ndarray,
    delimiter: str,
    decimal: str | None,
) -> Grid:
    parsed, in_block = list(_blocks(lines, delimiter)), np.zeros(len(lines), bool)
    loose: dict[int, list[str]] = {}
    for block, leading, *_ in parsed:
        in_block[block.row : block.row + len(block.numbers)] = True
        loose |= enumerate(leading, block.row)
    loose |= {row: split(lines[row], delimiter) for row in np.flatnonzero(~in_block).tolist()}

    def cells() -> Iterator[tuple[int, str, int]]:
        yield from ((numbers[part.block.row], *part.vote) for part in parsed)
        yield from ((numbers[row], cell, 1) for row in loose for cell in loose[row])

    style, blocks = numerals(cells(), path, decimal), []
    for block, _, mark, *_ in parsed:
        if mark in ("", style.mark):
            blocks.append(block)
        else:
            rows = range(block.row, block.row + len(block.numbers))
            loose |= {row: split(lines[row], delimiter) for row in rows}
    return assembled(path, _Rows(lines, delimiter), numbers, style, loose, blocks, is_text=True)


def _blocks(lines: list[str], delimiter: str) -> Iterator[_Parsed]:
    """Ever more lines are tried while they parse, and ever more are passed over while they fail."""
    leading = _leading(lines, delimiter)
    start, size, passed = 0, 1, 1
    while start < len(lines):
        chunk = lines[start : start + size]
        if parsed := _parsed(chunk, start, leading, delimiter):
            yield parsed
            start, passed = start + len(chunk), 1
            size = min(8 * size, _CHUNK // len(chunk[-1]) + 1)
        elif len(chunk) > 1:
            size = max(len(chunk) // 8, 1)
        else:
            start, passed = start + 1 + passed // 8, passed + 1


def _leading(lines: list[str], delimiter: str) -> int:
    """How many columns come before the plain numbers, as names do in a table of spectra."""
    if not lines or delimiter == " ":
        return 0
    cells = split(lines[len(lines) // 2], delimiter)
    words = [i for i, cell in enumerate(cells[:_MOST_LEADING], 1) if not _PLAIN.fullmatch(cell)]
    return words[-1] if words and 2 * words[-1] < len(cells) else 0


def _parsed(lines: list[str], row: int, leading: int, delimiter: str) -> _Parsed | None:
    names: list[list[str]] = []
    if leading:
        parting = re.escape(delimiter)
        before = re.compile(rf'(?:(?:"[^"]*"|[^"{parting}]*){parting}){{{leading}}}')
        starts = [match[0] for line in lines if (match := before.match(line))]
        if len(starts) < len(lines):
            return None
        names = [split(start, delimiter)[:leading] for start in starts]
        lines = [line[len(start) :] for line, start in zip(lines, starts, strict=True)]
    text = "\n".join(lines)
    if delimiter == "," and '"' in text and ";" not in text and text.isascii():
        text, delimiter = _with_semicolons(text), ";"  # a comma between quotes marks decimals
    marks = [mark for mark in ".," if mark != delimiter and mark in text]
    if len(marks) > 1 or not text.isascii() or not text.strip():
        return None
    mark = "".join(marks)
    plain = text.replace(",", ".") if mark == "," else text
    filled: np.ndarray | bool = True
    values = None if plain.endswith(delimiter) and delimiter != " " else _loaded(plain, delimiter)
    if values is None and delimiter != " " and not ("n" in text or "N" in text):
        values = _loaded(_with_gaps_marked(plain, delimiter), delimiter)
        filled = values is not None and ~np.isnan(values)
    if values is None or len(values) != len(lines) or np.isinf(values).any():
        return None
    return _Parsed(
        block=NumberBlock(row=row, column=leading, numbers=values, filled=filled),
        leading=names,
        mark=mark,
        vote=telling_cell(text, mark) if mark else ("", 0),
    )


def _loaded(text: str, delimiter: str) -> np.ndarray | None:
    try:
        return np.loadtxt(
            text.split("\n"),
            delimiter=delimiter.strip(" ") or None,
            comments=None,
            quotechar='"',
            ndmin=2,
        )
    except (ValueError, TypeError):
        return None


def _with_semicolons(text: str) -> str:
    """In place of the commas outside quotes."""
    codes = np.frombuffer(text.encode(), np.uint8)
    parts = (codes == ord(",")) & ~np.logical_xor.accumulate(codes == ord('"'))
    return (codes + parts * np.uint8(ord(";") - ord(","))).tobytes().decode()


def _with_gaps_marked(text: str, delimiter: str) -> str:
    codes = np.frombuffer(f"\n{text}\n".encode(), np.uint8)
    parts = (codes == ord(delimiter)) | (codes == ord("\n"))
    gaps = np.flatnonzero(parts[1:] & parts[:-1]).tolist()
    return "nan".join(
        text[start:stop] for start, stop in zip([0, *gaps], [*gaps, None], strict=True)
    )
