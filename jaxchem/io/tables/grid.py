"""Delimited text and workbooks as rows of cells."""

import codecs
import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from .. import source
from ..source import FileError
from .numerals import Numerals, is_number, numerals

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_MOST_WORKBOOK_CELLS = 2**25


class Grid(NamedTuple):
    """The rows that are not empty. A cell is stripped text, or a workbook's number."""

    path: Path
    rows: list[list[Any]]
    lines: list[int]
    numerals: Numerals
    is_text: bool

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.path}, {'line' if self.is_text else 'row'} {self.lines[row]}"
        return place if column is None else f"{place}, column {column + 1}"

    def text(self, row: int, column: int) -> str:
        cell = self.rows[row][column] if column < len(self.rows[row]) else ""
        return cell if isinstance(cell, str) else f"{cell:.15g}"


def _grid(path: Path, numbered: Any, decimal: str | None, is_text: bool) -> Grid:
    kept = [(line, row) for line, row in numbered if any(cell != "" for cell in row)]
    if not kept:
        raise FileError(path, "the file is empty")
    source.require_cells(path, (len(kept), max(len(row) for _, row in kept)))
    style = numerals(((line, cell) for line, row in kept for cell in row), path, decimal)
    return Grid(
        path=path,
        rows=[row for _, row in kept],
        lines=[line for line, _ in kept],
        numerals=style,
        is_text=is_text,
    )


def decoded(path: Path, encoding: str | None) -> str:
    source.require_size(path, path.stat().st_size, source.MOST_TEXT_BYTES)
    raw, guessed = path.read_bytes(), encoding is None
    if encoding is None:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
        zeros = [raw[i:2000:2].count(0) for i in (0, 1)]
        if encoding == "utf-8" and max(zeros) > len(raw[:2000]) / 4 > 4 * min(zeros):
            encoding = "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    try:
        text, note = raw.decode(encoding), None
    except LookupError:
        raise ValueError(f"there is no encoding named {encoding!r}") from None
    except UnicodeError as error:
        if not guessed or encoding != "utf-8":
            raise FileError(path, f"it is cut short, or not in {encoding} ({error})") from None
        text = raw.decode("cp1252", errors="replace")
        note = (
            f"{path} is not UTF-8, and was read as Windows-1252: set encoding if names look wrong"
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise FileError(path, "it is neither text nor in a format that jaxchem reads")
    if note:
        warnings.warn(note, stacklevel=2)
    return re.sub(r"\r*\n|\r", "\n", text)


def from_text(path: Path, text: str, decimal: str | None, *, spaces: bool = True) -> Grid:
    """`spaces` says whether blanks may separate the cells."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], "\n" + text[declared.end() :]
    else:
        delimiter = _delimiter(path, text.split("\n"), decimal, spaces)
    if delimiter == " ":
        return _grid(path, enumerate(map(_words, text.split("\n")), 1), decimal, True)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    numbered = []
    try:
        for row in reader:
            numbered.append((reader.line_num, [cell.strip() for cell in row]))
            if any(cell.count("\n") > 20 or (text.endswith(cell) and "\n" in cell) for cell in row):
                raise csv.Error("a quote is never closed")
    except csv.Error as error:
        line = numbered[-2][0] + 1 if len(numbered) > 1 else 1
        raise FileError(f"{path}, line {line}", str(error)) from None
    return _grid(path, numbered, decimal, True)


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t]+', line)]


def _delimiter(path: Path, lines: list[str], decimal: str | None, spaces: bool) -> str:
    """The first in order of rarity that leaves most digits in whole numbers."""
    filled = [line[:20_000] for line in lines if line.strip()]
    sample = filled[:: len(filled) // 300 + 1]
    splits = {d: [next(csv.reader([line], delimiter=d)) for line in sample] for d in "\t;|,"}
    if spaces:
        splits[" "] = list(map(_words, sample))
    splits[""] = [[line.strip('" \t')] for line in sample]
    scores = {}
    for delimiter, rows in splits.items():
        cells = (cell.strip() for row in rows if len(row) > bool(delimiter) for cell in row)
        scores[delimiter] = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
    best = max(scores.values())
    if not best:  # a sheet of unknowns
        return max("\t;|,", key=lambda d: sum(len(row) > 1 for row in splits[d]))
    delimiter = next(d for d, score in scores.items() if score >= 0.7 * best)
    pairs = [row for row in splits[","] if len(row) == 2 and all(map(is_number, row))]
    if delimiter == "," and scores[""] >= 0.7 * best and pairs and spaces:
        # Each line is two whole numbers, or one with a decimal comma.
        if decimal == "," or any(re.match(r"0\d|.*[eE]", second) for _, second in pairs):
            return ";"
        axis = np.array([Numerals(".", False).value(first.strip()) for first, _ in pairs], float)
        if decimal is None and not (len(axis) > 3 and is_monotonic(axis)):
            raise FileError(
                path,
                f'"{",".join(pairs[0])}" may be one number or two: set decimal to "," or "."',
            )
    return delimiter or ";"


def is_workbook(path: Path, start: bytes) -> bool:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(path, "this is an old Excel file or a vendor's own: export xlsx or text")
    return start.startswith(b"PK\x03\x04") and "xl/workbook.xml" in source.members(path)


def from_workbook(path: Path, sheet: str | None, decimal: str | None, *, first: bool) -> Grid:
    """The named sheet; else the `first` with content, or the one that holds nearly all of it."""
    import openpyxl

    source.members(path)

    def sheets(values: bool) -> dict[str, list[Any]]:
        found: dict[str, list[Any]]
        book, found, cells = openpyxl.load_workbook(file, read_only=True, data_only=values), {}, 0
        for page in book.worksheets:
            page.reset_dimensions()  # writers often state them wrongly
            found[page.title] = rows = []
            for row in page.iter_rows():
                rows.append([(cell.value, cell.data_type) for cell in row])
                if (cells := cells + len(row) + 1) > _MOST_WORKBOOK_CELLS:
                    raise FileError(path, f"it has over {_MOST_WORKBOOK_CELLS:,} cells, the limit")
        return found

    with source.damaged(path, "workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        book = sheets(False)
        sizes = {
            name: sum(v is not None for row in rows for v, _ in row) for name, rows in book.items()
        }
        sizes = {name: size for name, size in sizes.items() if size}
        name = source.chosen(path, sizes, sheet or (next(iter(sizes), None) if first else None))
        rows = book[name]
        formulas = [
            (r, c) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell[1] == "f"
        ]
        rows = sheets(True)[name] if formulas else rows
    for r, c in formulas:
        if rows[r][c][0] is None and rows[r][c][1] == "n":
            cause = "a formula has no saved result: open the workbook and save it again"
            raise FileError(f"{path}, row {r + 1}, column {c + 1}", cause)
    cells = ([_cell(value) for value, _ in row] for row in rows)
    return _grid(path, enumerate(cells, 1), decimal, False)


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
