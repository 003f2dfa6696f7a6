"""A worksheet of an xlsx workbook as a grid."""

import re
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import source
from ..source import FileError
from .grid import Grid, assembled
from .numerals import Cell, numerals

_MOST_CELLS = 2**25
Place = tuple[int, int]  # row and column, from 1


def is_workbook(path: Path, start: bytes) -> bool:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(path, "this is an old Excel file or a vendor's own: export xlsx or text")
    return start.startswith(b"PK\x03\x04") and "xl/workbook.xml" in source.members(path)


def from_workbook(
    path: Path, sheet: str | None, decimal: str | None, suits: Callable[[Grid], bool] | None = None
) -> Grid:
    """The named sheet; else of those that show, the first that `suits`, or much the largest."""
    import openpyxl

    source.members(path)
    with source.damaged(path, "workbook"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles
        with zipfile.ZipFile(file) as archive:
            # Worksheets are read as streams, and the other parts whole.
            whole = [m for m in archive.infolist() if not re.search("sheets/|media/", m.filename)]
            source.require_size(path, sum(m.file_size for m in whole), source.MOST_TEXT_BYTES)
            stale = re.search(rb"fullCalcOnLoad=.(1|true)", archive.read("xl/workbook.xml"))
        pages = openpyxl.load_workbook(file, read_only=True).worksheets
        named = [page for page in pages if page.title == sheet]

        def grid(name: str) -> Grid:
            rows, formulas = book[name]
            if formulas:
                page = openpyxl.load_workbook(file, read_only=True, data_only=True)[name]
                rows, texts, _ = _cells(path, page, _MOST_CELLS, "str")
                _require_results(path, rows, formulas, set(texts), stale=bool(stale))
            cells = ((line, cell, 1) for line in rows for cell in rows[line])
            style, listed = numerals(cells, path, decimal), list(rows.values())
            return assembled(
                path, listed, list(rows), style, dict(enumerate(listed)), is_text=False
            )

        book: dict[str, tuple[dict[int, list[Cell]], list[Place]]] = {}
        cells_left = _MOST_CELLS
        for page in named or [page for page in pages if sheet or page.sheet_state == "visible"]:
            rows, formulas, cells_left = _cells(path, page, cells_left, "f")
            if rows:
                book[page.title] = rows, formulas
                if suits and suits(candidate := grid(page.title)):
                    return candidate
        sizes = {name: sum(map(len, rows.values())) for name, (rows, _) in book.items()}
        return grid(source.chosen(path, sizes, next(iter(book), None) if suits else sheet))


def _cells(
    path: Path, page: Any, cells_left: int, kind: str
) -> tuple[dict[int, list[Cell]], list[Place], int]:
    """The rows with content, the cells of this `kind`, and how many more may be read."""
    page.reset_dimensions()  # writers often state them wrongly
    rows, places = {}, []
    for line, row in enumerate(page.iter_rows(), 1):
        if (cells_left := cells_left - len(row) - 1) < 0:
            raise FileError(path, f"it has over {_MOST_CELLS:,} cells, the limit")
        places += [(line, column) for column, cell in enumerate(row, 1) if cell.data_type == kind]
        cells = [_cell(cell.value) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            rows[line] = cells
    return rows, places, cells_left


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()


def _require_results(
    path: Path,
    rows: dict[int, list[Cell]],
    formulas: list[Place],
    texts: set[Place],
    *,
    stale: bool,
) -> None:
    """A program that cannot calculate saves no result, or 0 and a request to recalculate."""
    results = {(r, c): next(iter(rows.get(r, [])[c - 1 : c]), "") for r, c in formulas}
    lacking = [place for place, result in results.items() if result == "" and place not in texts]
    if stale and not any(results.values()):
        lacking += [place for place, result in results.items() if result == 0]
    if lacking:
        cause = "a formula has no saved result: open the workbook, recalculate, and save it again"
        raise FileError(f"{path}, row {lacking[0][0]}, column {lacking[0][1]}", cause)
