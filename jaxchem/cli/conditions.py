"""The spectra that `fit` reads, and the table of what was set for each: totals, pH or time."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io.measurement import Measurement, name_and_unit
from ..io.sheet import Reading, sheet_grid
from ..io.source import FileError
from ..io.tables.grid import Grid

_PREFIXES = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_MOLAR = re.compile(r"([muµμn]?)(?:M|mol\s*/\s*[lL]|mol\s*[lL]-1)")
_SHORTEST_WAVELENGTH = 180  # nm. An axis with no name that begins above it is taken for spectral


class Column(NamedTuple):
    values: np.ndarray
    unit: str


class Conditions(NamedTuple):
    """A table with a header and then a row for each spectrum."""

    grid: Grid
    rows: list[int]  # in the order of the spectra

    def titles(self) -> list[tuple[str, str]]:
        """Each column's name and unit. "[H]" is the name H."""
        cells = (self.grid.text(0, column) for column in range(len(self.grid.rows[0])))
        return [name_and_unit(re.sub(r"^\[([^]]+)\]", r"\1", cell)) for cell in cells]

    def column(self, *names: str, any_case: bool = False) -> Column:
        titles = [name.casefold() if any_case else name for name, _ in self.titles()]
        places = [place for place, title in enumerate(titles) if title in names]
        if len(places) != 1:
            listed = ", ".join(name for name, _ in self.titles())
            cause = f'it needs one column "{names[0]}", and its columns are {listed}'
            raise FileError(self.grid.path, cause)
        values = []
        for row in self.rows:
            value = self.grid.numerals.value(text := self.grid.text(row, places[0]))
            if value is None or np.isnan(value):
                raise FileError(self.grid.place(row, places[0]), f'"{text}" is not a number')
            values.append(value)
        return Column(np.array(values), self.titles()[places[0]][1])

    def totals(self, names: list[str]) -> Column:
        """(rows, components), in mol/L where the header gives molar units."""
        columns = [self.column(name) for name in names]
        molar = [_MOLAR.fullmatch(column.unit) for column in columns]
        if all(molar):
            pairs = zip(columns, molar, strict=True)
            columns = [Column(c.values * _PREFIXES[m[1]], "mol/L") for c, m in pairs if m]
        if len(units := {column.unit or "none" for column in columns}) > 1:
            raise FileError(self.grid.path, f"its totals need one unit, not {sorted(units)}")
        return Column(np.stack([column.values for column in columns], axis=1), columns[0].unit)


def read_experiment(
    spectra: Path, table: Path | None, how: Reading
) -> tuple[Measurement, Conditions | None]:
    """The spectra as (rows, channels), whichever way the file lays them."""
    data = how.read(spectra)._squeezed()
    if data.values.ndim == 1:  # a trace at one wavelength
        axes, names, units = (*data.axes, None), (*data.names, ""), (*data.units, "")
        data = Measurement(
            data.values[:, None], axes, names, units, (*data.labels, None), data.unit
        )
    elif data.values.ndim != 2:
        raise FileError(spectra, f"fit needs a matrix of spectra, not shape {data.values.shape}")
    elif _is_spectral(data, 0) > _is_spectral(data, 1):
        data = data._picked((1, 0), data.values.T)
    if table is None:
        return data, None
    grid = sheet_grid(table, how)
    rows = list(range(1, len(grid.rows)))
    if len(rows) == data.values.shape[1] != len(data.values) and not _is_spectral(data, 1):
        data = data._picked((1, 0), data.values.T)
    if len(rows) != len(data.values):
        cause = f"it has {len(rows)} rows below its header, for {len(data.values)} spectra"
        raise FileError(table, cause)
    by_name = {grid.text(row, 0): row for row in rows}
    if data.labels[0] and sorted(data.labels[0]) == sorted(by_name):
        rows = [by_name[label] for label in data.labels[0]]
    return data, Conditions(grid, rows)


def _is_spectral(data: Measurement, axis: int) -> int:
    """2 if it is named so, and 1 if only its numbers suggest it."""
    if data.units[axis] in ("nm", "1/cm") or "wave" in data.names[axis].casefold():
        return 2
    points, named = data.axes[axis], data.units[axis] or data.names[axis]
    return int(points is not None and not named and points.min() >= _SHORTEST_WAVELENGTH)
