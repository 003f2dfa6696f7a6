"""The report of a hard model's fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ... import plot
from ...core.status import Status
from ...io.measurement import Measurement
from ...models.fit import HardFit
from ..conditions import MeasuredSeries
from ..laws import Law
from .figures import Axis, add_profiles
from .page import Page

_MOST_SPECTRA = 40
_MOST_DRAWN = 12  # experiments
_ADVICE = {
    Status.UNEXPLAINED: "The residuals hold structure far above the noise, so the model lacks a "
    "species or a step, or a silent species absorbs. The constants are suspect.",
    Status.AMBIGUOUS: "Very different constants fit as well, or a spectrum is negative as with "
    "exchanged rates. Hold a constant, give a known spectrum, or try --nonnegative.",
    Status.UNDETERMINED: "The constants are sound. Some species always change together, so their "
    "spectra cannot be told apart and are left blank: name one with --silent or --known.",
    Status.AT_BOUND: "A rate ended at zero, so the data give no sign of that step.",
    Status.MAX_ITER: "The fit did not settle: try other starting values, or a simpler model.",
    Status.NOT_FINITE: "The model could not be computed from these starting values.",
}


class Share(NamedTuple):
    """One experiment's rows of the fit."""

    where: str  # " in" its file, if there are several
    data: Measurement
    law: Law
    concentrations: np.ndarray  # (rows, species)
    residuals: np.ndarray  # (rows, channels)


def summary(fit: HardFit, law: Law) -> str:
    status = Status(int(fit.status))
    sentences = (
        f"Lack of fit {fit.lack_of_fit:.3g} %: {status.name}.",
        _ADVICE.get(status),
        law.units,
    )
    return " ".join(filter(None, sentences))


def by_experiment(
    fit: HardFit, experiments: Sequence[MeasuredSeries], laws: Sequence[Law]
) -> list[Share]:
    ends = np.cumsum([len(one.data.values) for one in experiments])[:-1]
    concentrations, residuals = (
        np.split(np.asarray(rows), ends) for rows in (fit.concentrations, fit._residuals)
    )
    return [
        Share(f" in {one.source.spectra}" * (len(laws) > 1), one.data, law, amounts, left)
        for one, law, amounts, left in zip(
            experiments, laws, concentrations, residuals, strict=True
        )
    ]


def fit_page(fit: HardFit, shares: Sequence[Share], table: Sequence[Sequence[object]]) -> Page:
    page, law, data = Page("Hard-model fit"), shares[0].law, shares[0].data
    page.verdict(summary(fit, law), flagged=bool(fit.status != 0))
    page.table(table[0], table[1:])
    page.text("Intervals are from the profile likelihood, and carry the noise in the residuals.")
    if not np.isfinite(fit.lack_of_fit):
        return page
    if len(shares) > _MOST_DRAWN:
        page.text(f"The first {_MOST_DRAWN} of the {len(shares)} experiments are drawn.")

    page.heading("Species")
    for share in shares[:_MOST_DRAWN]:
        _add_concentrations(page, share)
    if data.values.shape[1] > 1 and np.isfinite(fit.spectra).any():
        caption, channels = "Spectra at unit concentration.", (data.axes[1], data._title(1))
        add_profiles(page, caption, fit.spectra, channels, names=law.species)
    for share in shares[:_MOST_DRAWN]:
        page.heading(f"Fit and residuals{share.where}")
        _add_residuals(page, share)
    return page


def _in_order(law: Law) -> tuple[np.ndarray, Axis]:
    order = np.argsort(law.axis[0], kind="stable")
    return order, (law.axis[0][order], law.axis[1])


def _add_concentrations(page: Page, share: Share) -> None:
    (order, along), names = _in_order(share.law), share.law.species
    species = share.concentrations[order].T
    add_profiles(page, f"Concentrations{share.where}.", species, along, names=names)
    largest = np.max(species, axis=1, keepdims=True)
    if np.max(largest) > 20 * np.min(largest) > 0:
        caption = f"Concentrations{share.where}, each as a share of its largest."
        add_profiles(page, caption, species / largest, along, names=names)


def _add_residuals(page: Page, share: Share) -> None:
    (order, along), data = _in_order(share.law), share.data
    values, channels = data.values[order], (data.axes[1], data._title(1))
    residuals = np.where(np.isnan(values), np.nan, share.residuals[order])
    liveliest = int(np.argmax(np.ma.masked_invalid(values).var(axis=0).filled(0)))
    trace, left = values[:, liveliest], residuals[:, liveliest]
    where = (
        "" if channels[0] is None else f" at {channels[0][liveliest]:g} {data.units[1]}".rstrip()
    )
    caption = f"The signal{where}, where it changes most."
    add_profiles(
        page, caption, np.stack([trace, trace - left]), along, names=["measured", "fitted"]
    )
    add_profiles(page, f"Residuals{where}.", left[None], along, names=["residual"])
    if values.shape[1] > 1:
        add_profiles(
            page, "Spectra, as measured.", values[:: len(values) // _MOST_SPECTRA + 1], channels
        )
        axes, labels = (
            (channels[0], np.arange(len(values)) + 1),
            (channels[1], f"spectrum, by {along[1]}"),
        )
        page.figure("All residuals.", plot.landscape, residuals.T, axes, labels=labels)
