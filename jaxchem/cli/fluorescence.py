"""What `resolve` adds for a PARAFAC model of excitation-emission matrices."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
from jax import Array

from ..io.eems import optical_axes
from ..io.measurement import Measurement
from ..io.openfluor import as_openfluor
from ..io.writing import as_csv
from .output import require_free, text_table, write
from .report.page import Page


def _axes(data: Measurement) -> tuple[int, int] | None:
    """Of emission and excitation in (samples, ...)."""
    order = optical_axes(data._picked((1, 2), data.values[0])) if data.values.ndim == 3 else None
    return order and (order[0] + 1, order[1] + 1)


def planned_files(parts: Sequence[Measurement], options: Namespace) -> None:
    """Called before the fit: whether these results can be made and written."""
    first = parts[0]
    if len(parts) == 1 and first.values.ndim == 3:
        first = first._picked((1, 2), first.values[0])
    applies = options.method == "parafac" and first.values.ndim == 2 and optical_axes(first)
    if options.openfluor and not applies:
        raise ValueError(
            "--openfluor needs --method parafac, and matrices with emission and excitation in nm"
        )
    names = ["fmax.csv"] * bool(applies) + ["openfluor.txt"] * options.openfluor
    require_free((options.out / name for name in names), options, options.files)


def write_results(
    data: Measurement,
    factors: Sequence[Array],
    corrections: Sequence[str],
    page: Page,
    options: Namespace,
) -> str:
    """Fmax is a component's fluorescence at its two maxima: score × max(em) × max(ex).

    Returns further lines for the terminal.
    """
    if (axes := _axes(data)) is None:
        return ""
    scores, emission, excitation = (np.asarray(factors[mode]) for mode in (0, *axes))
    components = np.arange(scores.shape[1])
    maxima = [
        np.argmax(np.abs(np.nan_to_num(loadings)), axis=0) for loadings in (emission, excitation)
    ]
    heights = emission[maxima[0], components], excitation[maxima[1], components]
    fmax = scores * heights[0] * heights[1]
    names = [f"component {index + 1}" for index in components]
    samples = data.labels[0] or range(1, len(scores) + 1)
    rows = [[sample, *row] for sample, row in zip(samples, fmax.tolist(), strict=True)]
    em, ex = (data.axes[axis] for axis in axes)
    peaks = list(
        zip(
            names,
            ex[maxima[1]].tolist(),
            em[maxima[0]].tolist(),
            fmax.max(axis=0).tolist(),
            strict=True,
        )
    )
    header = "", "excitation, nm", "emission, nm", "largest Fmax"
    page.heading("Fluorescence")
    page.text("Fmax is a component's fluorescence at its two maxima, in the units of the data.")
    page.table(header, peaks)
    page.table(["Fmax", *names], rows)
    files = {options.out / "fmax.csv": as_csv([["sample", *names], *rows])}
    if options.openfluor:
        files[options.out / "openfluor.txt"] = as_openfluor(
            (ex, excitation / np.where(heights[1] == 0, 1, heights[1])),
            (em, emission / np.where(heights[0] == 0, 1, heights[0])),
            nSample=len(scores),
            constraints="none" if options.signed else "non-negative",
            preprocess=", ".join(
                [*corrections, *(s.partition("(")[0] for s in options.preprocess)]
            ),
        )
    return f"\n{text_table(header, peaks)}\n{write(files)}"
