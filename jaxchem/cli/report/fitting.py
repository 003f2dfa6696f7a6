"""The report of a hard model's fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import plot
from ...core.status import Status
from ...io.measurement import Measurement
from ...models.fit import HardFit
from ..laws import Law
from .figures import add_profiles
from .page import Page

_MOST_SPECTRA = 40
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


def summary(fit: HardFit, law: Law) -> str:
    status = Status(int(fit.status))
    sentences = (
        f"Lack of fit {fit.lack_of_fit:.3g} %: {status.name}.",
        _ADVICE.get(status),
        law.units,
    )
    return " ".join(filter(None, sentences))


def fit_page(fit: HardFit, law: Law, data: Measurement, table: Sequence[Sequence[Any]]) -> Page:
    page = Page("Hard-model fit")
    page.verdict(summary(fit, law), flagged=bool(fit.status != 0))
    page.table(table[0], table[1:])
    page.text("Intervals are from the profile likelihood, and carry the noise in the residuals.")
    if not np.isfinite(fit.lack_of_fit):
        return page
    order, channels = np.argsort(law.axis[0], kind="stable"), (data.axes[1], data._title(1))
    along, values = (law.axis[0][order], law.axis[1]), data.values[order]
    residuals = np.where(np.isnan(values), np.nan, np.asarray(fit._residuals)[order])

    page.heading("Species")
    species = np.asarray(fit.concentrations)[order].T
    add_profiles(page, "Concentrations.", species, along, names=law.species)
    tops = np.max(species, axis=1, keepdims=True)
    if np.max(tops) > 20 * np.min(tops) > 0:
        caption = "Concentrations, each as a share of its largest."
        add_profiles(page, caption, species / tops, along, names=law.species)
    if values.shape[1] > 1 and np.isfinite(fit.spectra).any():
        add_profiles(
            page, "Spectra at unit concentration.", fit.spectra, channels, names=law.species
        )

    page.heading("Fit and residuals")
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
    return page
