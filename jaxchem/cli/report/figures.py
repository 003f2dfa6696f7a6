"""The figures of signals and profiles that reports share."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ... import plot
from ...calibration.model import Model
from ...io.measurement import Measurement
from ...methods.blls import BLLS
from ...methods.mcr.matrices import MatrixCalibration
from ...methods.mcr.method import MCR
from ...methods.mcr.spectra import MCRCalibration
from ...methods.parafac import ParafacCalibration
from ...methods.pls import PLSCalibration
from ...methods.titration.method import TitrationCalibration
from ...preprocess.chromatograms import Fold, Unfold
from ...preprocess.steps import Step, apply_steps
from ...resolve.bands import feasible_bands
from ...resolve.mcr import MCRFit
from ..crops import time_axis
from .page import Page

_MOST_FOR_BANDS = 6, 20_000  # components and points; past these they take minutes
_MOST_SPECTRA = 60
Axis = tuple[np.ndarray | None, str]  # positions or None, and a title


def sample_axes(X: Measurement) -> list[Axis]:
    """Of the modes of a sample, which are its axes longer than one."""
    modes = (mode for mode in range(1, X.values.ndim) if X.values.shape[mode] > 1)
    return [(X.axes[m], X._title(m) or "time" * (m == time_axis(X))) for m in modes]


def add_profiles(
    page: Page,
    caption: str,
    values: ArrayLike,
    axis: Axis,
    *,
    names: Sequence[str] | None = None,
    bands: Array | None = None,
) -> None:
    fits = axis[0] is not None and len(axis[0]) == np.shape(values)[-1]
    page.figure(
        caption,
        plot.profiles,
        values,
        axis[0] if fits else None,
        label=axis[1] * fits,
        names=names,
        bands=bands,
    )


def add_resolution(
    page: Page, fit: MCRFit, rows: Axis, channels: Axis, names: Sequence[str] | None = None
) -> None:
    k, note = len(fit.spectra), " Feasible bands were not computed at this size."
    shaded: list[Array | None] = [None, None]
    if (
        k <= _MOST_FOR_BANDS[0]
        and fit.spectra.shape[1] + len(fit.concentrations) <= _MOST_FOR_BANDS[1]
    ):
        bands = feasible_bands(fit)
        note = " No feasible bands were found, so other profiles may fit as well."
        if bands.status == 0:
            shaded, note = (
                [bands.spectra, bands.concentrations.mT],
                " Other feasible profiles are shaded.",
            )
    add_profiles(
        page, "Resolved spectra." + note, fit.spectra, channels, bands=shaded[0], names=names
    )
    caption = "Resolved concentration profiles." + note
    add_profiles(page, caption, fit.concentrations.T, rows, bands=shaded[1], names=names)


def _add_image(page: Page, caption: str, image: Array, fold: Fold) -> None:
    rows, columns = (np.arange(size) for size in np.shape(image))
    axes = rows * fold.modulation / 60, columns * fold.modulation / len(columns)
    labels = "first dimension (min)", "second dimension (s)"
    page.figure(caption, plot.landscape, image, axes, labels=labels, peaks=True)


def add_samples(page: Page, X: Measurement, chosen: dict[str, int], steps: Sequence[Step]) -> None:
    """Spectra all together; else the `chosen` samples, by their captions."""
    axes, fold = sample_axes(X), next((step for step in steps if isinstance(step, Fold)), None)
    steps = steps[: next((i + 1 for i, s in enumerate(steps) if isinstance(s, Unfold)), None)]
    if len(axes) < 2 and fold is None:
        spectra = X.values[:: len(X.values) // _MOST_SPECTRA + 1]
        spectra = spectra.reshape(len(spectra), -1)
        add_profiles(page, "Samples, as measured.", spectra, (axes or [(None, "")])[0])
        return
    for caption, index in chosen.items():
        if fold is not None:
            image = apply_steps(steps, jnp.asarray(X.values[[index]]))[0]
            if image.ndim == 1 and isinstance(unfold := steps[-1], Unfold):
                image = unfold.refold(image)
            _add_image(page, caption, image, fold)
            continue
        sample = np.squeeze(X.values[index])
        if sample.ndim > 2:
            caption += " Summed over its further axes."
            sample = np.nansum(sample.reshape(*sample.shape[:2], -1), axis=2)
        positions, labels = zip(*axes[:2], strict=True)
        page.figure(caption, plot.landscape, sample, positions, labels=labels)


def _named(
    components: int, owners: Iterable[Iterable[int | Array]], analytes: Sequence[str]
) -> list[str]:
    """`owners` holds (analyte, component) pairs."""
    named = {int(component): analytes[int(analyte)] for analyte, component in owners}
    return [named.get(index, f"component {index + 1}") for index in range(components)]


def add_model(page: Page, model: Model, X: Measurement, analytes: Sequence[str]) -> None:
    """What a built-in method has learned."""
    fit, axes = model.fit, sample_axes(X) or [(None, "")]
    factors: Sequence[Array] = ()
    if isinstance(fit, MCRCalibration | MatrixCalibration):
        _add_mcr(page, model, axes, analytes)
    elif isinstance(fit, ParafacCalibration):
        factors = fit.resolution.factors[1:]
        names = _named(factors[0].shape[1], enumerate(fit.analyte_components), analytes)
    elif isinstance(model.method, BLLS):
        factors, terms = fit.profiles, zip(analytes, model.method.species, strict=True)
        names = [name + f", term {i + 1}" * (n > 1) for name, n in terms for i in range(n)]
    elif isinstance(fit, TitrationCalibration):
        pairs = zip(analytes, fit.pka, strict=True)
        names = [f"{name}, form {i + 1}" for name, pka in pairs for i in range(len(pka) + 1)]
        caption = "Spectra of the species, most protonated first, after preprocessing."
        add_profiles(page, caption, fit.spectra, axes[-1], names=names)
    elif isinstance(fit, PLSCalibration):
        if len(axes) == 1 or fit.regression.shape[1] != X.values[0].size:
            add_profiles(page, "Regression vectors.", fit.regression, axes[0], names=analytes)
        else:
            shaped = replace(X, values=np.reshape(fit.regression, (-1, *X.values.shape[1:])))
            captions = {f"Regression coefficients of {n}.": i for i, n in enumerate(analytes)}
            add_samples(page, shaped, captions, ())
    for mode, (factor, axis) in enumerate(zip(factors, axes, strict=False), 1):
        add_profiles(
            page, f"Profiles along {axis[1] or f'axis {mode}'}.", factor.T, axis, names=names
        )


def _add_mcr(page: Page, model: Model, axes: list[Axis], analytes: Sequence[str]) -> None:
    fit, steps = model.fit, {type(step): step for step in model.preprocess}
    resolution, matrices = fit.resolution, isinstance(fit, MatrixCalibration)
    owners = np.argwhere(fit.members) if matrices else enumerate(fit.analyte_components)
    names = _named(len(resolution.spectra), owners, analytes)
    fold, unfold = steps.get(Fold), steps.get(Unfold)
    if isinstance(fold, Fold) and isinstance(unfold, Unfold):
        for name, image in zip(names, unfold.refold(resolution.spectra), strict=True):
            _add_image(page, f"Resolved chromatogram of {name}.", image, fold)
        return
    title = "time point, in one standard after another" if matrices else "standard"
    rows = np.arange(len(resolution.concentrations)) + 1, title
    time_is_last = isinstance(model.method, MCR) and model.method.time_axis
    add_resolution(page, resolution, rows, axes[0 if time_is_last else -1], names)
