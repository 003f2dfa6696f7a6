"""Sample sheets: a row for each sample, with its files or its spectrum and what is known of it."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import corrections, source
from .files import read_file
from .measurement import Measurement, stack
from .progress import counted
from .samples import Loaded, joined, loaded
from .source import FileError, PathLike
from .tables.body import SUMMARIES, not_a_number
from .tables.columns import Columns, find_columns, find_header
from .tables.decoding import decoded
from .tables.grid import Grid
from .tables.numerals import is_number
from .tables.text import from_text
from .tables.workbook import from_workbook, is_workbook

ROLES = "standard", "test", "unknown", "pure", "blank", "addition"
_UNIT = re.compile(r"[(\[].*[)\]]|[mµμunp]?M|pp[mbt]|[^\d]*%[^\d]*|[mµμunpk]?(g|mol|eq|I?U)\b.*")


@dataclass(frozen=True, eq=False)
class Sheet:
    """The result of `read_sheet`. The first axis is the sample."""

    names: tuple[str, ...]
    roles: tuple[str, ...]
    analytes: tuple[str, ...]
    X: Measurement  #: NaN where a sample could not be read
    Y: np.ndarray  #: NaN where blank
    batch: np.ndarray | None
    ph: np.ndarray | None  #: (samples, rows)
    problems: tuple[str, ...]  #: why a sample could not be read; else ""
    _corrections: tuple[str, ...] = ()  # those that its columns made of X
    _dilutions: np.ndarray | None = None  # by its spike, of each row; None without additions

    def having(self, *roles: str) -> np.ndarray:
        """The indices of the samples with these roles."""
        return np.flatnonzero(np.isin(self.roles, roles))


class Reading(NamedTuple):
    """The options of `read`, for all the files of a sheet."""

    variable: str | None
    decimal: str | None
    encoding: str | None

    def read(self, path: Path) -> Measurement:
        return read_file(
            path,
            self.variable,
            decimal=self.decimal,
            encoding=self.encoding,
            spent=("decimal", "encoding"),
        )


def read_sheet(
    path: PathLike,
    variable: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    titrations: bool = False,
) -> Sheet:
    """Read a sheet, as CSV or xlsx, and the files that it names.

    With `titrations`, or a list or file in a pH column, each sample is a run with a pH for each
    row, by default from its first column. The other options are those of `read`.
    Columns `blank`, `absorbance` and `raman` name the files that each sample is corrected by.
    A sample that is no standard may be unreadable: it is then NaN, with the cause in `problems`.
    """
    how = Reading(variable, decimal, encoding)
    return sheet_from(sheet_grid(Path(path), how), how, runs=titrations)


def sheet_grid(path: Path, how: Reading) -> Grid:
    if is_workbook(path, source.first_bytes(path)):
        return from_workbook(path, None, how.decimal, lambda grid: bool(find_header(grid)))
    return from_text(path, decoded(path, how.encoding), how.decimal, spaces=False)


def files_as_sheet(paths: Sequence[Path], how: Reading, like: Loaded, runs: bool) -> Sheet:
    """Each file as an unknown."""
    names, count = tuple(map(str, paths)), len(paths)
    samples = [
        loaded(name, lambda n: Loaded(how.read(Path(n)), n), name)
        for name in counted(names, "files")
    ]
    X, ph, problems = joined(samples, [False] * count, like, runs)
    return Sheet(
        names=names,
        roles=("unknown",) * count,
        analytes=(),
        X=X,
        Y=np.empty((count, 0)),
        batch=None,
        ph=ph,
        problems=problems,
    )


def sheet_from(
    grid: Grid, how: Reading, *, like: Loaded | None = None, runs: bool = False
) -> Sheet:
    """`like` is a model's sample, where there is one. `runs` says that samples are titrations."""
    columns = find_columns(grid)
    rows = [r for r in range(columns.row + 1, len(grid.rows)) if not _is_comment(grid, r)]
    if rows and (with_units := _with_units(grid, columns, rows[0])):
        columns, rows = with_units, rows[1:]
    rows = [row for row in rows if not _sums_up(grid, columns, row)]
    if not 0 < len(rows) <= source.MOST_SAMPLES:
        cause = f"it lists {len(rows):,} samples, and must list 1 to {source.MOST_SAMPLES:,}"
        raise FileError(grid.path, cause)

    def cells(kind: str) -> list[str]:
        return [
            grid.text(row, columns.single[kind]) if kind in columns.single else "" for row in rows
        ]

    @lru_cache(8)  # many rows name one blank
    def reader(name: str) -> Measurement:
        return how.read(_located(grid.path.parent, name))

    dilutions = None
    if "addition" in map(str.casefold, cells("role")):
        dilutions = _dilutions(grid, rows, columns.analytes)
    Y = np.array([_numbers(grid, row, list(columns.analytes.values())) for row in rows])
    roles = [
        _role(grid, row, given, y) for row, given, y in zip(rows, cells("role"), Y, strict=True)
    ]
    names = [
        name or (columns.files and grid.text(row, columns.files[0])) or f"row {grid.lines[row]}"
        for row, name in zip(rows, cells("name"), strict=True)
    ]
    batch = _batches(grid, rows, cells("batch"))
    runs |= any(cell and grid.numerals.value(cell) is None for cell in cells("ph"))
    made = corrections.listed(grid, columns, roles)

    def load(row: int, role: str, ph: str) -> Loaded:
        uncorrected = _sample(grid, columns, row, reader, ph if runs else None)
        if not made:
            return uncorrected
        asked = corrections.asked(grid, columns, row, role)
        return uncorrected._replace(
            sample=corrections.corrected(uncorrected.sample, uncorrected.place, *asked, reader)
        )

    samples = [
        loaded(grid.place(row), load, row, role, ph)
        for row, role, ph in zip(counted(rows, "samples"), roles, cells("ph"), strict=True)
    ]
    needed = [like is None and role in ("standard", "pure", "blank") for role in roles]
    X, ph, problems = joined(samples, needed, like, runs)
    return Sheet(
        names=tuple(names),
        roles=tuple(roles),
        analytes=tuple(columns.analytes),
        X=X,
        Y=Y,
        batch=batch,
        ph=ph,
        problems=problems,
        _corrections=made,
        _dilutions=dilutions,
    )


def _is_comment(grid: Grid, row: int) -> bool:
    return not grid.filled[row, 1:].any() and grid.text(row, 0).startswith(("#", "```"))


def _with_units(grid: Grid, columns: Columns, row: int) -> Columns | None:
    """If this row gives the analytes' units, the columns with those in their names."""
    units = {title: grid.text(row, column) for title, column in columns.analytes.items()}
    given = [unit for unit in units.values() if unit not in ("", "-")]
    if not any(units.values()) or np.isfinite(grid.numbers[row]).any():
        return None
    is_named = re.fullmatch(r"units?:?", grid.text(row, 0).casefold())
    has_file = any(grid.text(row, column).strip("-") for column in columns.files)
    if not is_named and (has_file or not all(map(_UNIT.fullmatch, given))):
        return None
    titles = [f"{t} ({unit.strip('()[]')})" if unit in given else t for t, unit in units.items()]
    return columns._replace(analytes=dict(zip(titles, columns.analytes.values(), strict=True)))


def _sums_up(grid: Grid, columns: Columns, row: int) -> bool:
    """Whether this is a row of totals. Only where it has no file is it surely no sample."""
    titles = (grid.text(row, column) for column in (columns.single.get("name", 0), 0))
    title = next((title for title in titles if title.casefold().rstrip(":s") in SUMMARIES), None)
    if title is None:
        return False
    if not columns.files:
        raise FileError(grid.place(row), f'"{title}" sums up other rows: remove or rename it')
    files = filter(None, (grid.text(row, column) for column in columns.files))
    if any(name != title or (grid.path.parent / name).exists() for name in files):
        return False
    warnings.warn(f"{grid.place(row)}: left out, as it sums up other rows", stacklevel=2)
    return True


def _numbers(grid: Grid, row: int, columns: Sequence[int]) -> np.ndarray:
    at = slice(columns.start, columns.stop) if isinstance(columns, range) else columns
    if (words := grid.words[row, at]).any():
        raise not_a_number(
            grid, row, columns[int(np.argmax(words))], 'head it "note" if it is no analyte'
        )
    return grid.numbers[row, at]


def _role(grid: Grid, row: int, given: str, references: np.ndarray) -> str:
    role = given.casefold() or ("unknown" if np.isnan(references).all() else "standard")
    if role not in ROLES:
        raise FileError(grid.place(row), f'the role "{given}" is not one of {", ".join(ROLES)}')
    if role == "standard" and np.isnan(references).all():
        raise FileError(grid.place(row), "this standard has no concentration")
    if role == "addition" and not np.nansum(references) > 0:
        raise FileError(grid.place(row), "this addition adds nothing: give what the spike adds")
    return role


def _dilutions(grid: Grid, rows: list[int], analytes: dict[str, int]) -> np.ndarray:
    """Beside additions a column "dilution" is no analyte, and this takes it out of `analytes`."""
    titles = [title for title in analytes if re.fullmatch(r"dilution( ?factor)?", title.casefold())]
    if not titles:
        return np.ones(len(rows))
    column = analytes.pop(titles[0])
    factors = np.nan_to_num([_numbers(grid, row, [column])[0] for row in rows], nan=1)
    if (low := np.flatnonzero(factors < 1)).size:
        cause = "a dilution is the run's volume over the sample's, so it is at least 1"
        raise FileError(grid.place(rows[low[0]], column), cause)
    return factors


def _batches(grid: Grid, rows: list[int], cells: list[str]) -> np.ndarray | None:
    if any(cells) and not all(cells):
        raise FileError(grid.place(rows[cells.index("")]), "this sample has no batch, as others do")
    return np.array([cell.casefold() for cell in cells]) if any(cells) else None


def _located(folder: Path, name: str) -> Path:
    """Sheets made on Windows have backslashes, and are careless of letter case."""
    path = folder / name
    if not path.exists():
        path = folder / name.replace("\\", "/")
    if not path.exists() and path.parent.is_dir():
        alike = [p for p in path.parent.iterdir() if p.name.casefold() == path.name.casefold()]
        path = alike[0] if len(alike) == 1 else path
    if not path.exists() and Path(name).exists():
        raise FileError(path, "there is no such file: paths start from the sheet's folder")
    return path


def _sample(
    grid: Grid, columns: Columns, row: int, reader: Callable[[str], Measurement], ph: str | None
) -> Loaded:
    if not columns.files:
        listed, axis, unit, _ = columns.channels
        if grid.is_text and grid.lengths[row] < listed.stop:
            raise FileError(
                grid.place(row), "it is shorter than the header: is the file cut short?"
            )
        values = _numbers(grid, row, listed)
        return Loaded(Measurement(values, (axis,), units=(unit,)), grid.place(row))
    names = [n.strip() for c in columns.files for n in grid.text(row, c).split(";") if n.strip()]
    if not names:
        raise FileError(grid.place(row), "this sample has no file")
    sample = reader(names[0])
    if len(names) > 1:
        sample = stack([sample, *map(reader, names[1:])], names)
        modes = [*range(1, sample.values.ndim), 0] if ph is None else range(sample.values.ndim)
        sample = sample._picked(modes, sample.values.transpose(modes))
    if not ph:
        return Loaded(sample, names[0])
    words = re.split(r"[\s;]+", ph)
    if all(map(is_number, words)):
        values = np.array([float(word.replace(",", ".")) for word in words])
    else:
        values = reader(ph).values
    return Loaded(sample, names[0], values.ravel())
