"""The spectra that `fit` reads, and the table of what was set for each: totals, pH or time."""

import re
import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..io.measurement import Measurement, aligned, name_and_unit, shared
from ..io.sheet import Reading, sheet_grid
from ..io.source import FileError
from ..io.tables.grid import Grid

_PREFIXES = {"": 1, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}
_MOLAR = re.compile(r"([muµμn]?)(?:M|mol\s*/\s*[lL]|mol\s*[lL]-1)")
_SHORTEST_WAVELENGTH = 180  # nm. An axis with no name that begins above it is taken for spectral
_MOST_NUMBERED = 2  # headings of a table of conditions; spectra have a number over each column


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


class Source(NamedTuple):
    """What the command line gives for one experiment."""

    spectra: Path
    table: Path | None
    initial: Sequence[str] = ()  # NAME=AMOUNT, where it differs from --initial


class MeasuredSeries(NamedTuple):
    source: Source
    data: Measurement  # (rows, channels)
    table: Conditions | None


def sources_from(options: Namespace) -> list[Source]:
    sources = [Source(options.spectra, options.table)]
    for spectra, *words in options.also:
        initial = [word for word in words if "=" in word and not Path(word).exists()]
        tables = [Path(word) for word in words if word not in initial]
        if len(tables) > 1:
            raise ValueError(
                f"--also {spectra} takes one table, not {len(tables)}: repeat --also for each "
                "experiment"
            )
        if initial and not options.reaction:
            raise ValueError(f"--also {spectra}: an amount such as {initial[0]} needs --reaction")
        if any(Path(spectra).resolve() == source.spectra.resolve() for source in sources):
            raise FileError(spectra, "it is given twice, which would make the errors too small")
        sources.append(Source(Path(spectra), tables[0] if tables else None, initial))
    return sources


def on_shared_channels(experiments: list[MeasuredSeries]) -> list[MeasuredSeries]:
    """Each on those channels of the first that all have. The rows stay its own."""

    def channels_only(data: Measurement) -> Measurement:
        return replace(data, axes=(None, data.axes[1]), units=("", data.units[1]))

    if len(experiments) == 1:
        return experiments
    first, every = experiments[0].source.spectra, [channels_only(one.data) for one in experiments]
    common, lined_up = shared(every[0], every), []
    for experiment, data in zip(experiments, every, strict=True):
        like = replace(common, values=np.empty((len(data.values), common.values.shape[1])))
        own = replace(
            experiment.data,
            values=aligned(data, like, experiment.source.spectra, first),
            axes=(experiment.data.axes[0], common.axes[1]),
            labels=(data.labels[0], common.labels[1]),
        )
        lined_up.append(experiment._replace(data=own))
    return lined_up


def read_experiment(source: Source, how: Reading) -> MeasuredSeries:
    """The spectra as (rows, channels), whichever way the file lays them."""
    spectra, table, _ = source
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
        return MeasuredSeries(source, data, None)
    grid = sheet_grid(table, how)
    rows = list(range(1, len(grid.rows)))
    if len(grid.rows) and np.isfinite(grid.numbers[0]).sum() > _MOST_NUMBERED:
        warnings.warn(
            f"{table} is taken for the table of conditions, though it is headed like spectra: give "
            f"a further experiment as --also {table}",
            stacklevel=1,
        )
    if len(rows) == data.values.shape[1] != len(data.values) and not _is_spectral(data, 1):
        data = data._picked((1, 0), data.values.T)
    if len(rows) != len(data.values):
        cause = f"it has {len(rows)} rows below its header, for {len(data.values)} spectra"
        raise FileError(table, cause)
    by_name = {grid.text(row, 0): row for row in rows}
    if data.labels[0] and sorted(data.labels[0]) == sorted(by_name):
        rows = [by_name[label] for label in data.labels[0]]
    return MeasuredSeries(source, data, Conditions(grid, rows))


def _is_spectral(data: Measurement, axis: int) -> int:
    """2 if it is named so, and 1 if only its numbers suggest it."""
    if data.units[axis] in ("nm", "1/cm") or "wave" in data.names[axis].casefold():
        return 2
    points, named = data.axes[axis], data.units[axis] or data.names[axis]
    return int(points is not None and not named and points.min() >= _SHORTEST_WAVELENGTH)
