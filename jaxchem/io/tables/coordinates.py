"""Columns that say where a value was measured: those of a map, and those that may be anything."""

import re

import numpy as np

from ...core.grids import is_monotonic
from ..measurement import Measurement, name_and_unit
from ..source import FileError
from .body import Body
from .grid import Grid
from .header import Header, heading
from .numerals import is_number

_POSITION = re.compile(r"#?\s*([xyz]([ _-]?(axis|pos\w*|coord\w*))?|map_[xyz]|row|col(umn)?)", re.I)
_COUNTER = re.compile(
    r"(unnamed: 0|index|pixel|point|scan|no\.?|nr\.?|#)( ?(no\.?|number|#))?", re.I
)
_COORDINATE = re.compile(
    r"wave ?(length|number)?s?|lambda|raman ?shift|((ret\w*\.?|r\.|integr\.|elapsed) ?)?time|step"
    r"|energy|frequency|m/z|emission|excitation|temp(erature|\.)?",
    re.I,
)
_OPTICAL = re.compile(r"(em|ex)(ission|c|citation)?\.?([ _]?wavelengths?)?( ?[(\[]nm[)\]])?", re.I)
_LEAST_PIXELS = 6  # fewer rows may form a grid by chance
_LEAST_EVEN = 8  # and fewer may be evenly spaced
Title = tuple[str, str]  # a name and a unit


def lattice(positions: np.ndarray) -> tuple[list[np.ndarray], np.ndarray] | None:
    """If the rows are each point of a grid once: its axes, and the rows in the grid's order."""
    axes, places = [], []
    for column in positions.T:
        levels, first, level = np.unique(column, return_index=True, return_inverse=True)
        falls = first[0] > first[-1]
        axes.append(levels[::-1] if falls else levels)
        places.append(len(levels) - 1 - level if falls else level)
    shape = [len(axis) for axis in axes]
    if np.prod(shape, dtype=float) != len(positions) or np.isnan(positions).any():
        return None
    flat = np.ravel_multi_index(places, shape)
    order = np.argsort(flat, kind="stable")
    return (axes, order) if np.array_equal(flat[order], np.arange(len(flat))) else None


def as_map(
    positions: np.ndarray, spectra: np.ndarray, axis: np.ndarray, titles: list[Title]
) -> Measurement:
    """(x, y, ..., channels), or (pixels, channels) for a line or scattered points."""
    if raster := lattice(positions):
        axes, order = raster
        kept = [mode for mode, levels in enumerate(axes) if len(levels) > 1]
        names, units = zip(*(titles[mode] for mode in (*kept, -1)), strict=True)
        values = spectra[order].reshape(*(len(axes[mode]) for mode in kept), -1)
        return Measurement(values, (*(axes[mode] for mode in kept), axis), names, units)
    labels = tuple(", ".join(f"{at:g}" for at in position) for position in positions)
    name, unit = titles[-1]
    return Measurement(spectra, (None, axis), ("", name), ("", unit), (labels, None))


def _is_raster(positions: np.ndarray) -> bool:
    raster = len(positions) >= _LEAST_PIXELS and lattice(positions)
    return bool(raster) and sum(len(axis) > 1 for axis in raster[0]) > 1  # type: ignore[index]


def _is_stepped(line: np.ndarray) -> bool:
    """As a stage moves: to the same places again and again, or along a straight line."""
    steps = np.diff(line)
    return 2 * len(np.unique(line)) <= len(line) or np.ptp(steps) <= 0.1 * abs(steps.mean())


def from_wide_map(grid: Grid, body: Body) -> Measurement | None:
    """A pixel in each row: two or three coordinates, then its spectrum, under a row of channels."""
    first, stop = body.columns.start, body.columns.stop
    for axis_row, count in np.add(list(np.ndindex(2, 2)), (body.rows.start - 1, 2)).tolist():
        axis = grid.numbers[axis_row, first + count : stop]
        if axis_row < 0 or len(axis) < 3 or not is_monotonic(axis) or axis_row + 3 > body.rows.stop:
            continue
        rows = grid.numbers[axis_row + 1 : body.rows.stop, first:stop]
        corner = [grid.text(axis_row, first + column) for column in range(count)]
        titles = [name_and_unit(cell) for cell in corner]
        named = all(_POSITION.fullmatch(name) for name, _ in titles)
        filler = set(corner) == {"0"} and _is_raster(rows[:, :count])
        bare = not any(corner) and all(map(_is_stepped, rows[:, :count].T))
        if (named or filler or bare) and np.isfinite(rows[:, :count]).all():
            titles = titles if named else [(name, "") for name in "xyz"[:count]]
            return as_map(rows[:, :count], rows[:, count:], axis, [*titles, ("", "")])
    return None


def from_long_map(grid: Grid, body: Body, header: Header) -> Measurement | None:
    """A value in each row, after two or three coordinates and its channel."""
    values = body.values(grid)
    count, width = values.shape
    if width not in (4, 5) or count < _LEAST_PIXELS:
        return None
    positions, line = values[:, :-2], values[:, -2]
    titles = [name_and_unit(heading(header, column)) for column in range(width - 1)]
    if not header:
        titles[:-1] = [(name, "") for name in "xyz"[: width - 2]]
    elif not (_POSITION.fullmatch(titles[0][0]) or _COORDINATE.fullmatch(titles[-1][0])):
        return None  # a factorial design is a grid too
    period = int(np.argmax(np.any(positions != positions[0], axis=1))) or count
    repeats = period < count and line[period] == line[0]
    if period > 2 and is_monotonic(line[:period]) and repeats:
        due = np.repeat(positions[::period], period, axis=0)[:count]
        wrong = (line != np.resize(line[:period], count)) | np.any(positions != due, axis=1)
        if wrong.any() or count % period:
            place = grid.place(body.rows[int(np.argmax(wrong)) if wrong.any() else -1])
            cause = f"this pixel lacks some of the first one's {period} points: is it cut short?"
            raise FileError(place, cause)
        return as_map(positions[::period], values[:, -1].reshape(-1, period), line[:period], titles)
    if _is_raster(values[:, :-1]) and (raster := lattice(values[:, :-1])):  # image after image
        spectra = values[raster[1]].reshape(-1, len(raster[0][-1]), width)
        return as_map(spectra[:, 0, :-2], spectra[..., -1], raster[0][-1], titles)
    return None


def is_even(line: np.ndarray) -> bool:
    """A long axis may have been rounded in print."""
    if not is_monotonic(line):
        return False
    straight = np.linspace(line[0], line[-1], len(line))
    slack = 0.02 if len(line) >= _LEAST_EVEN else 1e-6
    return bool(np.abs(line - straight).max() <= slack * abs(straight[1] - straight[0]))


def _counts(line: np.ndarray) -> bool:
    return line[0] in (0, 1) and np.array_equal(line, line[0] + np.arange(len(line)))


def is_row_number(values: np.ndarray, header: Header) -> bool:
    """Whether the first column only numbers the rows, before an axis that is headed as one."""
    if values.shape[1] < 3 or not header or not _counts(values[:, 0]):
        return False
    name, (second, unit) = heading(header, 0), name_and_unit(heading(header, 1))
    is_axis = _COORDINATE.fullmatch(second) or unit in ("nm", "cm-1", "1/cm", "min")
    return bool((not name or _COUNTER.fullmatch(name)) and is_axis and is_monotonic(values[:, 1]))


def headed_axis(grid: Grid, body: Body, header: Header) -> int | None:
    """The one column that is headed as an axis and runs one way, wherever it stands."""
    values, columns = body.values(grid), range(len(body.columns))
    above = grid.texts(body.rows.start - 1)[body.columns.start :] if body.rows.start else []
    if len(columns) == 1 and any(above[1:]) and _COORDINATE.fullmatch(name_and_unit(above[0])[0]):
        if grid.words[body.rows.start - 1, body.columns.stop] and is_monotonic(values[:, 0]):
            raise FileError(grid.path, f'it has no values beside "{above[0]}"')
    titled = [c for c in columns if _COORDINATE.fullmatch(name_and_unit(heading(header, c))[0])]
    if len(titled) != 1 or not is_monotonic(values[:, titled[0]]):
        return None
    return titled[0] if len(columns) > 1 and not any(map(is_number, header[-1])) else None


def _cycles(line: np.ndarray) -> bool:
    """Whether it runs through one axis again and again, but for a few rows."""
    again = np.flatnonzero(line == line[0])
    period = int(again[1]) if len(again) > 1 else 0
    return (
        period > 3
        and is_monotonic(line[:period])
        and np.mean(line[period:] == line[:-period]) > 0.8
        and len(line) > 1.5 * period
    )


def ambiguous_columns(values: np.ndarray, header: Header, has_axis: bool) -> list[int]:
    """Those that would pass for signals, and are as likely coordinates or settings."""
    count, width = values.shape
    if width < 3:
        return []
    names = [name_and_unit(heading(header, column))[0] for column in range(width)]
    kinds = _COORDINATE, _COUNTER
    titled = [c for c in range(1, width) if any(kind.fullmatch(names[c]) for kind in kinds)]
    if 0 < len(titled) < width - 1:
        return titled
    if all(map(_POSITION.fullmatch, names[:2])) and not is_monotonic(values[:, 0]):
        return [0, 1]
    if not any(names[:2]) and _is_raster(values[:, :2]):
        return [0, 1]
    if width <= 5 and (
        cycling := [c for c in range(width) if not names[c] and _cycles(values[:, c])]
    ):
        return list(range(cycling[0] + 1))
    if count < _LEAST_EVEN or not (has_axis or is_even(values[:, 0])):
        return []
    second, last = values[:, 1], values[:, -1]
    if is_even(second) and not (is_monotonic(last) and is_monotonic(values[:, 2])):
        return [1] if has_axis else [0, 1]
    if width == 3 and not header and second[-1] != 0 and np.ptp(second[1:]) == 0 < np.ptp(last):
        return [1]
    again = 1 + np.flatnonzero((values[:_LEAST_EVEN, 1:] == values[:_LEAST_EVEN, :1]).all(axis=0))
    return again.tolist() if len(again) < width - 1 else []


def named_column(columns: list[int], header: Header, variable: str | None) -> int | None:
    """Which of these columns of the file `variable` names, by its heading or else its number."""
    titles = [heading(header, column) for column in range(len(columns))]
    numbers = [str(column + 1) for column in columns]
    for names in titles, [name_and_unit(title)[0] for title in titles], numbers:
        if variable in names:
            return names.index(variable)
    return None


def ambiguity_error(grid: Grid, body: Body, header: Header, ambiguous: list[int]) -> FileError:
    titles = [heading(header, column) for column in range(len(body.columns))]
    shown = ", ".join(
        f"{body.columns[c] + 1}" + f' ("{titles[c]}")' * bool(titles[c]) for c in ambiguous[:5]
    )
    cause = (
        f"column{'s' * (len(ambiguous) > 1)} {shown} may be coordinates or signals: set variable "
        "to the heading or number of the column to read, or axes to read them all"
    )
    return FileError(grid.path, cause)


def _is_aqualog(corner: str, rows: np.ndarray, columns: np.ndarray) -> bool:
    """Its corner says what the file holds. Its rows are a detector's, and it scans downwards."""
    named = re.fullmatch(r"Wavelength|Sample|Blank|Sample - Blank", corner)
    light = min(rows.min(), columns.min()) >= 200 and max(rows.max(), columns.max()) <= 1100
    return bool(named and light and columns[0] > columns[-1] and np.any(rows % 1))


def matrix_titles(
    grid: Grid, body: Body, header: Header, own: Title, axes: tuple[np.ndarray | None, np.ndarray]
) -> tuple[Title, Title]:
    """Those of the rows and the columns. The corner is not always the rows' `own`."""
    above, first = body.rows.start - 1, body.columns.start
    if axes[0] is None:
        beside = name_and_unit(grid.text(above, first - 1)) if first and above >= 0 else ("", "")
        return own, beside if _COORDINATE.fullmatch(beside[0]) else ("", "")
    lone = name_and_unit(grid.text(above, first))
    if grid.filled[above].sum() == 1 and lone[0] != own[0]:  # "Time", under a row "Wavelength"
        if _COORDINATE.fullmatch(lone[0]) and _COORDINATE.fullmatch(own[0]):
            return lone, name_and_unit(header[-1][0])
    if _is_aqualog(own[0], axes[0], axes[1]):
        return ("emission", "nm"), ("excitation", "nm")
    kinds = [_OPTICAL.fullmatch(part.strip()) for part in re.split(r"[/\\]", own[0])]
    names = ["emission" if kind[1].lower() == "em" else "excitation" for kind in kinds if kind]
    if len(kinds) != 2 or len(set(names)) != 2:
        return own, ("", "")
    # "Ex/Em" is written in either order, so ranges that differ have the last word.
    if axes[0].max() != axes[1].max():
        names = sorted(names, reverse=bool(axes[0].max() < axes[1].max()))
    return (names[0], own[1]), (names[1], own[1])
