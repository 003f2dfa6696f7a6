"""The corrections of fluorescence that a sheet's columns ask for."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..preprocess.fluorescence import ends_clear, inner_filter, raman_area
from .eems import aqualog_part, as_absorbance, as_water, wavelengths_of
from .measurement import Measurement, aligned
from .source import FileError
from .tables.columns import Columns
from .tables.grid import Grid

_FILES = "blank", "absorbance", "raman"  # the sheet's columns that name one
_CORRECTIONS = {"blank": "blank", "absorbance": "inner filter"}  # by the column that asks for it
_CORRECTIONS |= dict.fromkeys(["raman", "raman area"], "Raman units")


def listed(grid: Grid, columns: Columns, roles: list[str]) -> tuple[str, ...]:
    """Their names, in the order in which they are made."""
    given = columns.single.keys()
    if given >= {"raman", "raman area"}:
        raise FileError(grid.place(columns.row), 'give "raman" or "raman area", not both')
    if "absorbance" in given and "blank" in roles and "blank" not in given:
        cause = 'the blank must be subtracted before the inner filter: name it in a column "blank"'
        raise FileError(grid.place(columns.row), cause)
    return tuple(name for kind, name in _CORRECTIONS.items() if kind in given)


def asked(
    grid: Grid, columns: Columns, row: int, role: str
) -> tuple[dict[str, str], dict[str, float]]:
    """A row's files and numbers for `corrected`. An empty cell is likely an oversight."""
    files, numbers = {}, {}
    for kind, column in columns.single.items():
        cell = grid.text(row, column)
        if kind in _FILES and cell.casefold() != "none":
            if not cell and (role, kind) != ("blank", "absorbance"):
                raise FileError(grid.place(row, column), f'name its {kind} file, or write "none"')
            files[kind] = cell
        elif kind == "raman area" or (kind == "path length" and cell):
            numbers[kind] = float(grid.numbers[row, column])
            if not numbers[kind] > 0:
                raise FileError(grid.place(row, column), f"the {kind} must be a positive number")
    return files, numbers


def corrected(
    sample: Measurement,
    place: str,
    files: Mapping[str, str],
    numbers: Mapping[str, float],
    read: Callable[[str], Measurement],
) -> Measurement:
    """(sample − blank) × inner filter / Raman area. `files` and `numbers` are by column."""
    values, at = sample.values, place
    try:
        if at := files.get("blank", ""):
            if aqualog_part(Path(place))[1] == "PEM" and aqualog_part(Path(at))[1] == "BEM":
                raise FileError(place, 'an Aqualog has subtracted its blank already: write "none"')
            values = values - aligned(read(at), sample, at, place)
        if at := files.get("absorbance", ""):
            emission, excitation, order = wavelengths_of(sample, place)
            path = numbers.get("path length", 1)
            factor = _where_measured(emission, excitation, *as_absorbance(read(at), at), path)
            values = (values.T * factor.transpose(order).T).T
        if at := files.get("raman", ""):
            values = values / raman_area(*as_water(read(at), at))
    except FileError:
        raise
    except ValueError as error:
        raise FileError(at, str(error)) from None
    return replace(sample, values=values / numbers.get("raman area", 1))


def _where_measured(
    emission: np.ndarray,
    excitation: np.ndarray,
    absorbance: np.ndarray,
    wavelengths: np.ndarray,
    path: float,
) -> np.ndarray:
    """The inner filter's factor. An Aqualog measures absorbance over the excitation range alone, so
    at longer emission the factor is missing, unless the sample has become clear by then."""
    end = wavelengths.max()
    factor = inner_filter(np.minimum(emission, end), excitation, absorbance, wavelengths, path)
    if (beyond := emission > 1.001 * end).any() and not ends_clear(absorbance, wavelengths, path):
        cause = f"a sample still absorbs at {end:g} nm, where its absorbance ends"
        warnings.warn(f"{cause}, so longer emission is left out: crop it", stacklevel=2)
        factor[beyond] = np.nan
    return factor
