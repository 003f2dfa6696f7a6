"""Which of a table's numbers are its axes, and which its values."""

import re
import warnings

import numpy as np

from ...core.grids import is_monotonic
from ..measurement import Measurement, is_unit, name_and_unit
from ..source import FileError, warn_unused
from .body import Body, find_body, not_a_number
from .coordinates import (
    ambiguity_error,
    ambiguous_columns,
    from_long_map,
    from_wide_map,
    headed_axis,
    is_even,
    is_row_number,
    matrix_titles,
    named_column,
)
from .grid import Grid
from .guesses import (
    constant_columns,
    require_sound_axis,
    turn_of,
    turning_back,
    warn_of_empty_columns,
    warn_of_guess,
    warn_of_lone_axis,
    warn_of_lost_axis,
)
from .header import (
    Header,
    axis_title,
    channels,
    column_axis,
    header_rows,
    heading,
    names_columns,
    require_unbroken,
    rows_of_channels,
)
from .numerals import is_error
from .rearranged import from_one_column, from_pairs, from_scans

_AXIS_WORDS = re.compile(r"wave|lambda|time|shift|emis|excit|reten|m/z|^(ph|x|em|ex|rt|t)$", re.I)
_SIGNAL_WORDS = re.compile(r"#|abs|intens|signal|count|value|transm|reflect|response|data|y$", re.I)
_SAMPLE_WORDS = re.compile(r"(sample|name|id|label|file|spectrum)s?([ _]?(name|id))?", re.I)


def from_grid(grid: Grid, axes: tuple[bool, bool] | None, variable: str | None) -> Measurement:
    """`axes` says whether the first column and the first row are axes, if the caller knows.

    `variable` names the one column to read.
    """

    def whole(measurement: Measurement) -> Measurement:
        if variable is not None:
            warn_unused(grid.path, "variable", "this table's layout has no columns to choose from")
        return measurement

    if axes is None and (named := rows_of_channels(grid)):
        body, run = named
        names = tuple(grid.text(row, 0) for row in body.rows)
        return whole(
            Measurement(body.values(grid)[:, 0], (run.numbers,), units=(run.unit,), labels=(names,))
        )
    body = find_body(grid)
    guess = body.labels is None and axes is None
    if guess and (measurement := from_wide_map(grid, body)):
        return whole(measurement)
    body, header = _below_header(grid, body, axes)
    if not np.isfinite(body.values(grid)).any():
        raise FileError(grid.path, "it holds no numbers")
    if guess and is_row_number(body.values(grid), header):
        body, header = body._replace(columns=body.columns[1:]), [row[1:] for row in header]
    for layout in (from_pairs, from_scans, from_long_map, from_one_column) if guess else ():
        if measurement := layout(grid, body, header):
            return whole(measurement)
    if guess and not header:
        body = body._replace(columns=body.columns[constant_columns(grid, body.values(grid)) :])
    return _from_columns(grid, body, header, axes, variable)


def _from_columns(
    grid: Grid, body: Body, header: Header, axes: tuple[bool, bool] | None, variable: str | None
) -> Measurement:
    """A table in which each column is the axis or a signal."""
    guess = body.labels is None and axes is None
    values, axis, (name, unit) = body.values(grid), None, ("", "")
    has_axis = body.labels is None and values.shape[1] > 1
    has_axis = has_axis and (_column_is_axis(grid, body, header) if axes is None else axes[0])
    columns = list(body.columns)
    if guess and not has_axis and (place := headed_axis(grid, body, header)):
        order = [place, *range(place), *range(place + 1, values.shape[1])]
        values, header = values[:, order], [[row[c] for c in order] for row in header]
        columns, has_axis = [columns[c] for c in order], True
    signals = slice(int(has_axis), None)
    listed, labels = column_axis(
        [row[signals] for row in header], values.shape[1] - has_axis, grid.path
    )
    if axes is None and not (listed and len(listed.columns) == values.shape[1] - has_axis):
        require_unbroken([row[signals] for row in header], grid, body.columns.start + has_axis)
    if variable and (column := named_column(columns, header, variable)) is not None:
        signals, listed = slice(column, column + 1), None
    elif axes is None and not listed and (ambiguous := ambiguous_columns(values, header, has_axis)):
        raise ambiguity_error(grid, body, header, ambiguous)
    else:
        if variable is not None:
            warn_unused(grid.path, "variable", f"no column is headed or numbered {variable!r}")
        warn_of_empty_columns(grid, body)
        if axes is None and not listed:
            warn_of_lost_axis(grid, body, body.columns.start + has_axis)
        if guess and has_axis and not header and values.shape[1] > 2:
            warn_of_guess(grid, values.T, "column", (False, False))
        if guess and values.shape[1] == 1:
            warn_of_lone_axis(grid, values[:, 0])
    if has_axis:
        axis, (name, unit) = values[:, 0].copy(), axis_title(grid, body, header)
        if (gaps := np.flatnonzero(np.isnan(axis))).size:
            raise FileError(grid.place(body.rows[gaps[0]]), "this row has no place on the axis")
        if axes is None:
            require_sound_axis(grid, body, axis, name)
    titles = (name, unit), ("", "")
    if listed:
        titles = matrix_titles(grid, body, header, (name, unit), (axis, listed.numbers))
    values, header = values[:, signals], [row[signals] for row in header]
    rows = None if body.labels is None else tuple(grid.text(r, body.labels) for r in body.rows)
    if listed is None and values.shape[1] == 1:
        quantity, heading_unit = name_and_unit(heading(header, 0))
        return Measurement(
            values=values[:, 0],
            axes=(axis,),
            names=(name,),
            units=(unit,),
            labels=(rows,),
            unit=heading_unit or quantity,
        )
    if listed is None:
        return Measurement(
            values=values,
            axes=(axis, None),
            names=(name, ""),
            units=(unit, ""),
            labels=(rows, labels),
        )
    first = body.columns.start + has_axis + 1
    others = [
        label or f"column {first + c}"
        for c, label in enumerate(header[-1])
        if c not in listed.columns
    ]
    if others:
        warnings.warn(f"{grid.path}: left out {others}, which are no channels", stacklevel=2)
    return Measurement(
        values=values[:, listed.columns.start : listed.columns.stop],
        axes=(axis, listed.numbers),
        names=(titles[0][0], titles[1][0]),
        units=(titles[0][1], listed.unit or titles[1][1]),
        labels=(rows, labels),
    )


def _is_axis(lines: np.ndarray) -> bool:
    """Whether the first of these rows is one, by the numbers alone.

    Data can rise steadily too, but then each row is about as like the next as that is to the third.
    """
    line, (second, *rest) = lines[0], np.nan_to_num(lines[1:3])
    if len(line) < 3 or not is_monotonic(line):
        return False
    if is_even(line) and not is_even(second):
        return True
    usual = np.linalg.norm(rest[0] - second) if rest else np.linalg.norm(second)
    unrelated = np.ptp(second) > 0 and abs(np.corrcoef(line, second)[0, 1]) < 0.8
    apart = np.linalg.norm(line - second) > 5 * usual
    return bool((apart and len(line) > 3) or (unrelated and len(line) > 9))


def _below_header(grid: Grid, body: Body, axes: tuple[bool, bool] | None) -> tuple[Body, Header]:
    above, first = body.rows.start - 1, body.columns.start
    values = body.values(grid)
    short = grid.is_text and bool(grid.lengths[body.rows.start] < body.columns.stop)
    gaps = np.isnan(values[0, 1:]) & (not short)
    if axes is None and gaps.any() and len(values) > 2 and _is_axis(values[:3, 1:][:, ~gaps]):
        if np.isfinite(values[1:, 1:][:, gaps]).any() and not names_columns(grid, body, above):
            place = grid.place(body.rows.start, first + 1 + int(np.argmax(gaps)))
            raise FileError(place, "this column has no place on the axis")
    if axes is None and body.labels is None:
        _require_first_place(grid, body)
    # A row of numbers with an empty corner is the axis, whatever lies above it.
    bare = np.isnan(values[0, 0]) and values.shape[1] > 2 and is_monotonic(values[0, 1:])
    bare = bare and body.labels is None and axes is None and is_monotonic(values[1:, 0])
    if bare or (axes is None and _row_is_header(grid, body) and not _touches(grid, above)):
        is_header = True
    elif names_columns(grid, body, above):
        # A first row of data with one bad cell looks like a header.
        if grid.words[above, body.columns].tolist() == [True] + [False] * (len(body.columns) - 1):
            row, corner = (
                grid.numbers[above, first + 1 : body.columns.stop],
                grid.text(above, first),
            )
            named = _AXIS_WORDS.search(corner) or _SAMPLE_WORDS.fullmatch(corner)
            if len(body.columns) == 1 and not is_error(corner):
                named = named or _SIGNAL_WORDS.match(corner)
            if axes is None and not (
                named or is_monotonic(values[:, 0]) or _is_axis(np.vstack([row, values[:2, 1:]]))
            ):
                raise not_a_number(grid, above, first)
        is_header = False
    else:
        is_header = (short or _row_is_header(grid, body)) if axes is None else axes[1]
    if short and not is_header:
        raise FileError(grid.place(body.rows.start), "it has a cell fewer than the other lines")
    if is_header and axes is None and not short and body.labels is None:
        if np.isfinite(values[0, 0]) and not _is_axis(values[1:].T):  # no corner marks the row
            warn_of_guess(grid, values, "row", (False, False))
    body = body._replace(rows=body.rows[int(is_header) :])
    header = header_rows(grid, body, last_is_one=bool(is_header))
    if is_header and not short and body.labels is None and len(values) > 1:
        # A number in the corner is a filler, unless it continues the row above plain values.
        if axes[0] if axes else not _is_axis(values) or _is_axis(values[1:].T):
            header[-1][0] = ""
    return body, header


def _require_first_place(grid: Grid, body: Body) -> None:
    """A first row of data whose place on the axis is mistyped or empty would pass for a header."""
    first, values = body.columns.start, body.values(grid)
    empty = bool(np.isnan(values[0, 0]))
    row, below = body.rows.start - (not empty), values[int(empty) :]
    if row < 0 or min(below.shape) < 2 or not is_monotonic(below[:, 0]):
        return
    numbers, signals = grid.numbers[row, first + 1 : body.columns.stop], below[:, 1:]
    if not np.isfinite(numbers).all() or not np.isfinite(signals).any():
        return
    low, high = np.nanmin(signals), np.nanmax(signals)
    apart = np.any(np.abs(numbers - (low + high) / 2) > 2 * (high - low))
    if apart or (len(numbers) > 2 and is_even(numbers)):  # then they may be channels
        return
    if not empty:
        corner = grid.text(row, first)
        if grid.words[row, first] and re.search(r"\d|^#", corner) and not name_and_unit(corner)[1]:
            raise not_a_number(grid, row, first)
    elif _touches(grid, row - 1) and grid.words[row - 1, body.columns].all():
        raise FileError(grid.place(row), "this row has no place on the axis")


def _touches(grid: Grid, row: int) -> bool:
    """Whether no empty line parts this row from the next."""
    return row >= 0 and grid.lines[row] + 1 == grid.lines[row + 1]


def _row_is_header(grid: Grid, body: Body) -> bool:
    values = body.values(grid)
    if min(values.shape) < 2:
        return False
    if body.labels is not None:
        corner = grid.text(body.rows.start, body.labels)
        unnamed = not any(map(str.isalnum, corner)) or _SAMPLE_WORDS.fullmatch(corner)
        return bool(unnamed) or _is_axis(values)
    if np.isnan(values[0, 0]) and (is_monotonic(values[1:, 0]) or values.shape[1] > 3):
        return is_monotonic(values[0, 1:]) or _is_axis(values[1:].T)
    return _is_axis(values[:, 1:]) or _is_axis(values)


def _column_is_axis(grid: Grid, body: Body, header: Header) -> bool:
    values, (name, unit) = body.values(grid), axis_title(grid, body, header)
    listed = [channels(row) for row in header]
    if any(run.columns == range(values.shape[1]) for run in listed):
        return False
    if any(run.bare and run.columns == range(1, values.shape[1]) for run in listed):
        return True
    if is_unit(unit) or unit == "s" or _AXIS_WORDS.search(name) or (header and not name):
        return True
    if _is_axis(values.T) or (values.shape[1] == 2 and is_monotonic(values[:, 0])):
        return True
    steps = np.diff(values[:, 0])
    if values.shape[1] == 2 and len(steps) > 3 and steps.any() and np.ptp(np.sign(steps)) < 2:
        return True  # times that were rounded repeat
    line = values[:, 0]
    if (at := turn_of(line)) and (is_even(np.sort(line)) or (values.shape[1] == 2 and not header)):
        cause = "sort the rows, or set axes to say whether the first column is an axis"
        raise FileError(grid.path, f"{turning_back(grid, body, line, at)}: {cause}")
    usual = np.nanmedian(steps) if np.isfinite(steps).any() else 0
    even = len(steps) > 7 and usual and np.mean(np.abs(steps / usual - 1) < 0.1) > 0.75
    if even and not is_monotonic(values[:, 0]):
        place = grid.place(body.rows[np.argmax(~(steps / usual > 0)) + 1], body.columns.start)
        raise FileError(place, "the axis is broken here: a value is missing, repeated or misplaced")
    return False
