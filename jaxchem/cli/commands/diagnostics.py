"""What the report of `resolve` shows of its number of components, and of what they leave."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxchem_kernels.algebra import tensor

from ...core.status import Status
from ...io.measurement import Measurement, stack
from ...resolve.constraints.base import Constraint
from ...resolve.diagnostics import ComponentChoice, split_half
from ...resolve.mcr import MCRFit
from ...resolve.parafac import ParafacFit
from ..report import figures
from ..report.page import Page

_BEYOND = 4  # singular values that are shown after the last component's
_LEAST_HALF = 3  # samples in each half of a split


def axis_name(data: Measurement, mode: int) -> str:
    return data._title(mode) or (f"axis {mode + 1}" if mode else "sample")


def add_singular_values(page: Page, matrix: np.ndarray, count: int) -> None:
    """Missing cells are filled with zeros, which adds small values."""
    values = np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)
    left = np.sqrt(np.append(np.cumsum(values[::-1] ** 2)[-2::-1], 0) / np.sum(values**2))
    page.heading("Number of components")
    page.text("A compound gives a singular value that stands clear of those after it.")
    page.table(
        ["components", "singular value (% of the first)", "least lack of fit (%)", ""],
        [
            [
                i + 1,
                float(100 * value / values[0]),
                float(100 * left[i]),
                "taken" * (i + 1 == count),
            ]
            for i, value in enumerate(values[: count + _BEYOND])
        ],
    )


def add_counts_tried(page: Page, choice: ComponentChoice) -> None:
    page.text("The largest model is taken that converges, is consistent, and fits clearly better.")
    figures_of_each = (np.asarray(x).tolist() for x in (choice.explained, choice.core_consistency))
    page.table(
        ["components", "explained (%)", "core consistency (%)", "status"],
        [
            [i + 1, explained, consistency, Status(int(choice.status[i])).name]
            for i, (explained, consistency) in enumerate(zip(*figures_of_each, strict=True))
        ],
    )


def add_mcr_residuals(
    page: Page, fit: MCRFit, parts: Sequence[Measurement], files: Sequence[str]
) -> None:
    """The `parts` are as fitted."""
    pairs = zip(parts, fit.concentrations_by_submatrix, strict=True)
    left = [replace(part, values=part.values - np.dot(own, fit.spectra)) for part, own in pairs]
    worst = int(np.argmax([_deviation(part.values) for part in left]))
    _add_residuals(page, left[worst], files[worst], len(files) > 1)


def add_parafac_checks(
    page: Page, fit: ParafacFit, data: Measurement, rules: Sequence[Constraint], starts: int
) -> None:
    """`data` are as fitted."""
    X, count = data.values, fit.factors[0].shape[1]
    page.heading("Split halves and leverages")
    if (half := len(X) // 2) >= max(count, _LEAST_HALF):
        # Halves of one size share a program.
        agreement = np.asarray(split_half(X[: 2 * half], count, constraints=rules, starts=starts))
        page.text(
            "Odd and even samples are fitted apart. Each component of the former should find its "
            "like in the latter, with an agreement above 0.95. None is given if a half fails."
        )
        page.table(["component of a half", "agreement"], list(enumerate(agreement.tolist(), 1)))
    else:
        page.text("There are too few samples to fit two halves.")
    for mode, leverage in enumerate(fit.leverages):
        name = axis_name(data, mode)
        places = data.axes[mode] if mode else np.arange(1, len(X) + 1)
        caption = f"Leverages by {name}. A point near 1 has a component to itself."
        figures.add_profiles(page, caption, leverage[None], (places, name), names=["leverage"])

    residuals = X - np.asarray(tensor.compose([factor.T for factor in fit.factors]))
    deviations = np.array([_deviation(residual) for residual in residuals])
    worst = int(np.argmax(deviations))
    name = (data.labels[0] or [f"sample {i + 1}" for i in range(len(X))])[worst]
    _add_residuals(page, data._picked(range(1, X.ndim), residuals[worst]), name, True)
    axis = np.arange(1, len(X) + 1), "sample"
    caption = "The root mean square of each sample's residuals."
    figures.add_profiles(page, caption, deviations[None], axis, names=["residual"])


def _deviation(residual: np.ndarray) -> float:
    seen = residual[np.isfinite(residual)]
    return float(np.sqrt(np.mean(seen**2))) if seen.size else 0.0


def _add_residuals(page: Page, residual: Measurement, name: str, worst: bool) -> None:
    page.heading("Residuals")
    if np.isfinite(residual.values).any():
        caption = f"What the fit leaves of {name}{', which it fits worst' * worst}."
        figures.add_samples(page, stack([residual], [name]), {caption: 0}, ())
