"""The figure of a study."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core.thresholds import COVERAGE
from .canvas import canvas, legend, titled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def study(
    table: Mapping[str, ArrayLike],
    x: str | None = None,
    y: str = "rmsep",
    *,
    analyte: str | int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A column `y` of a study's table against the condition `x`, by default the first that varies.

    There is a line for each method, analyte and level of the other conditions. Bars are 95 %
    intervals of the Monte Carlo error. `analyte` keeps one, by its name in the table.
    """
    columns = {name: np.asarray(table[name]) for name in table}
    if not {"method", "analyte"} <= set(columns):
        raise ValueError("table must be the result of study, with its columns method and analyte")
    labels = {name: np.array(list(map(str, values))) for name, values in columns.items()}
    conditions = list(columns)[: list(columns).index("method")]
    varied = [name for name in conditions if len(set(labels[name])) > 1]
    x = next(iter(varied), "method") if x is None else x
    for argument, value, known in (
        ("x", x, [*conditions, "method", "analyte"]),
        ("y", y, [name for name in columns if columns[name].dtype.kind in "fiu"]),
        ("analyte", analyte, sorted(set(labels["analyte"].tolist()))),
    ):
        if value is not None and str(value) not in known:
            raise ValueError(f"{argument} must be one of {', '.join(known)}, not {value!r}")

    shown = np.flatnonzero((labels["analyte"] == str(analyte)) | (analyte is None))
    apart = [n for n in ("method", *varied, "analyte") if len(set(labels[n][shown])) > 1 and n != x]
    lines: dict[str, list[int]] = {}
    for row in shown.tolist():
        parts = (f"{name} {labels[name][row]}".removeprefix("method ") for name in apart)
        lines.setdefault(", ".join(parts), []).append(row)

    ax, numeric, handles = canvas(ax), columns[x].dtype.kind in "fiu", []
    errors = COVERAGE * np.nan_to_num(columns.get(f"{y}_mce", np.zeros(len(columns[y]))))
    levels = list(dict.fromkeys(labels[x]))
    places = columns[x] if numeric else np.array(list(map(levels.index, labels[x])))
    for rows in lines.values():
        rows.sort(key=places.__getitem__)
        points = places[rows], columns[y][rows], errors[rows]
        handles.append(ax.errorbar(*points, fmt="o-" if numeric else "o", ms=4, lw=1)[0])
    if not numeric:
        ax.set_xticks(range(len(levels)), levels, parse_math=False)
    legend(ax, handles, list(lines) if apart else [])
    return titled(ax, x, y)
