"""The command `resolve`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...core.status import Status
from ...io.measurement import Measurement, aligned, shared, stack
from ...io.progress import stage
from ...io.source import FileError
from ...io.writing import as_csv
from ...preprocess.steps import fit_steps
from ...resolve.constraints.base import Constraint
from ...resolve.constraints.linear import Closure, Known, NonNegative
from ...resolve.constraints.shapes import Unimodal
from ...resolve.diagnostics import choose_components, core_consistency
from ...resolve.mcr import MCRFit, mcr_als
from ...resolve.parafac import ParafacFit, parafac
from ...resolve.parafac2 import Parafac2Fit, parafac2
from ...resolve.rank import estimate_rank
from .. import fluorescence, specs
from ..crops import cropped, crops_from
from ..inputs import InputSamples, read_samples
from ..output import Invocation, Printout, listed, require_free, write
from ..report import figures
from ..report.page import Page
from . import diagnostics, images
from .quantify import reading

_RESULTS = "profiles.csv", "report.html"
_MOST_CHOSEN = 6
_STARTS = 4  # of PARAFAC; each further one finds a few more minima, and costs as much
_MOST_DRAWN = 12  # runs
Places = Sequence[str | int] | np.ndarray
Modes = list[tuple[str, Places, Array]]  # a name, each point's place, profiles (points, components)
Fit = MCRFit | ParafacFit | Parafac2Fit


def resolve(options: Namespace, invocation: Invocation) -> Printout:
    inputs = *options.files, *options.known, *options.start
    require_free((options.out / name for name in _RESULTS), options, inputs)
    with stage("reading"):
        samples, page = read_samples(options), Page("Resolution")
    samples = _cropped(samples, options)
    fluorescence.planned_files(samples.parts, options)
    solver = {"mcr": _mcr, "parafac": _parafac, "parafac2": _parafac2}[options.method]
    if is_image := options.method == "mcr" and all(part.values.ndim == 3 for part in samples.parts):
        require_free([options.out / images.MAPS], options, options.files)
        solver, samples = _images, samples._replace(parts=list(map(images.upright, samples.parts)))
    if solver is not _mcr and (options.known or options.start or options.absent):
        raise ValueError("--known, --start and --absent need --method mcr, on spectra or matrices")
    with stage("solving"):
        fit, modes, details = solver(samples, options, page)
    header = ["mode", "place", *(f"component {i + 1}" for i in range(modes[0][2].shape[1]))]
    rows = [
        [name, *row[:1], *row[1]]
        for name, at, profiles in modes
        for row in zip(at, np.asarray(profiles), strict=True)
    ]
    report = page.finished(invocation, [("components", str(len(header) - 2))])
    files = {options.out / _RESULTS[0]: as_csv([header, *rows]), options.out / _RESULTS[1]: report}
    if is_image and isinstance(fit, MCRFit):
        files[options.out / images.MAPS] = as_csv(images.table(fit, samples.parts, samples.names))
    return Printout(f"{details}\n{write(files)}", bool(fit.status != 0))


def _cropped(samples: InputSamples, options: Namespace) -> InputSamples:
    parts = []
    for part, file in zip(samples.parts, samples.names, strict=True):
        one = stack([part], [file])
        try:
            one = cropped(one, crops_from(options.crop, one))
        except ValueError as error:
            raise FileError(file, str(error)) from None
        parts.append(one._picked(range(1, one.values.ndim), one.values[0]))
    return samples._replace(parts=parts)


def _summary(page: Page, fit: Fit, count: int, more: str = "") -> str:
    status = Status(int(fit.status)).name
    text = f"{count} components, lack of fit {fit.lack_of_fit:.3g} %{more}: {status}"
    page.verdict(text, flagged=bool(fit.status != 0))
    page.heading("Profiles")
    return text


def _places(data: Measurement, mode: int) -> Places:
    axis = data.axes[mode]
    return (data.labels[mode] or range(1, data.values.shape[mode] + 1)) if axis is None else axis


def _treated(X: np.ndarray, axes: Sequence[np.ndarray | None], options: Namespace) -> np.ndarray:
    if not options.preprocess:
        return X
    treated = np.asarray(fit_steps(specs.steps_from(options.preprocess, axes), jnp.asarray(X))[1])
    if treated.shape != X.shape:
        raise ValueError("resolve takes only steps that keep a sample's shape")
    return treated


def _matrices(
    parts: list[Measurement], files: list[str], options: Namespace
) -> tuple[list[np.ndarray], Measurement]:
    """Each part, preprocessed, and the first on the channels that all share."""
    blocks, channels = (
        [],
        shared(
            parts[0], [replace(profiles, axes=(None, *profiles.axes[1:])) for profiles in parts]
        ),
    )
    for part, file in zip(parts, files, strict=True):
        if part.values.ndim != 2:
            shape, mend = part.values.shape, "give several spectra, or for a cube --method parafac"
            raise ValueError(f"{file}: MCR needs a matrix, and this has shape {shape}: {mend}")
        rows = part.values[:, :1] + 0 * channels.values[:1]
        like = replace(channels, values=rows, axes=(None, channels.axes[1]))
        blocks.append(aligned(part, like, file, files[0]))
    stacked = _treated(np.concatenate(blocks), channels.axes[1:], options)
    return np.split(stacked, np.cumsum([len(block) for block in blocks[:-1]], dtype=int)), channels


def _mcr(samples: InputSamples, options: Namespace, page: Page) -> tuple[Fit, Modes, str]:
    parts, files, _ = samples
    if len(parts) > 1 and all(part.values.ndim == 1 for part in parts):
        parts, files = [stack(parts, files)], ["samples"]
    data, channels = _matrices(parts, files, options)
    given = _given_spectra([*options.known, *options.start], channels, files[0], options)
    count = options.components
    if count is None:
        count = len(given) if options.start else max(int(estimate_rank(data)), len(given))
    if count < len(given) or (options.start and count > len(given)):
        raise ValueError(f"--known and --start give {len(given)} spectra, for {count} components")
    rules: list[Constraint] = [NonNegative(), *[Unimodal()] * options.unimodal]
    rules += [] if options.closure is None else [Closure(options.closure)]
    rules += [_absent(text, files, count) for text in options.absent]
    known, on_spectra = len(options.known), list[Constraint]()
    if not options.signed and known < count:  # a measured spectrum may dip below zero
        on_spectra.append(NonNegative(components=range(known, count) if known else None))
    if known:
        on_spectra.append(Known(given[:known], components=range(known)))
    start = given if len(given) == count else None
    fit = mcr_als(data, count, spectra=start, on_concentrations=rules, on_spectra=on_spectra)
    summary, first = _summary(page, fit, count), channels
    rows = (first.axes[0] if len(parts) == 1 else None), first._title(0)
    figures.add_resolution(page, fit, rows, (first.axes[1], first._title(1)))
    diagnostics.add_singular_values(page, np.concatenate(data), count)
    shaped = [
        replace(first, values=x, axes=(p.axes[0], first.axes[1]), labels=(None, None))
        for x, p in zip(data, parts, strict=True)
    ]
    diagnostics.add_mcr_residuals(page, fit, shaped, files)
    page.heading("Signals")
    figures.add_samples(page, stack([first], files[:1]), {f"{files[0]}, as measured.": 0}, ())
    each = zip(files, parts, fit.concentrations_by_submatrix, strict=True)
    modes = [
        (f"concentrations in {file}", _places(part, 0), profiles) for file, part, profiles in each
    ]
    return fit, [*modes, ("spectra", _places(first, 1), fit.spectra.T)], summary


def _given_spectra(
    paths: Sequence[Path], channels: Measurement, first: str, options: Namespace
) -> np.ndarray:
    """(files, channels), preprocessed as the data are."""
    like = channels._picked([1], channels.values[0])
    spectra = [aligned(reading(options).read(p)._squeezed(), like, p, first) for p in paths]
    if not spectra:
        return channels.values[:0]
    return _treated(np.stack(spectra), channels.axes[1:], options)


def _absent(text: str, files: Sequence[str], count: int) -> Known:
    name, _, numbers = text.rpartition("=")
    places = [i for i, file in enumerate(files) if Path(file) == Path(name)]
    components = [int(n) - 1 if n.strip().isdecimal() else -1 for n in numbers.split(",")]
    if not places or not 0 <= min(components) <= max(components) < count:
        raise ValueError(
            f'--absent "{text}" must be FILE=NUMBERS, with one of {listed(files)}, and components '
            f"from 1 to {count}"
        )
    return Known(0, components=sorted(set(components)), submatrices=places)


def _images(samples: InputSamples, options: Namespace, page: Page) -> tuple[Fit, Modes, str]:
    parts, files, _ = samples
    pixels = [part._picked((1, 2), part.values.reshape(-1, part.values.shape[2])) for part in parts]
    pixels = [
        replace(rows, axes=(None, rows.axes[1]), labels=(None, rows.labels[1])) for rows in pixels
    ]
    data, channels = _matrices(pixels, files, options)
    cubes = [
        rows.reshape(*part.values.shape[:2], -1) for rows, part in zip(data, parts, strict=True)
    ]
    fit = images.resolved(cubes, options)
    summary = _summary(page, fit, len(fit.spectra))
    images.add_images(page, fit, cubes, parts, files, (channels.axes[1], channels._title(1)))
    taken = "The data are taken as (y, x, channels). If they are no image, use --method parafac."
    return fit, [("spectra", _places(channels, 1), fit.spectra.T)], f"{summary}\n{taken}"


def _parafac(samples: InputSamples, options: Namespace, page: Page) -> tuple[Fit, Modes, str]:
    parts, files, corrections = samples
    data = parts[0] if len(parts) == 1 else stack(parts, files)
    if data.values.ndim < 3 or options.unimodal or options.closure is not None:
        raise ValueError("parafac needs several matrices or a cube, and no --unimodal or --closure")
    X, count = _treated(data.values, data.axes[1:], options), options.components
    rules = [NonNegative()] * (not options.signed)
    choice = None
    if count is None:
        most = min(int(estimate_rank(X.reshape(-1, X.shape[-1]))) + 1, _MOST_CHOSEN)
        choice = choose_components(X, most, constraints=rules, starts=_STARTS)
        count = int(choice.components)
    fit = parafac(X, count, constraints=rules, starts=_STARTS)
    summary = _summary(page, fit, count, f", core consistency {core_consistency(X, fit):.0f}")
    for mode, factor in enumerate(fit.factors):
        name = diagnostics.axis_name(data, mode)
        axis = data.axes[mode] if mode else np.arange(1, len(X) + 1), name
        figures.add_profiles(page, f"Profiles by {name}.", factor.T, axis)
    summary += fluorescence.write_results(data, fit.factors, corrections, page, options)
    diagnostics.add_singular_values(page, X.reshape(len(X), -1), count)
    if choice is not None:
        diagnostics.add_counts_tried(page, choice)
    diagnostics.add_parafac_checks(page, fit, replace(data, values=X), rules, _STARTS)
    page.heading("Signals")
    figures.add_samples(page, replace(data, values=X), {"The first sample, as fitted.": 0}, ())
    modes = [
        (f"axis {m + 1}", _places(data, m), profiles) for m, profiles in enumerate(fit.factors)
    ]
    return fit, modes, summary


def _parafac2(samples: InputSamples, options: Namespace, page: Page) -> tuple[Fit, Modes, str]:
    parts, files, _ = samples
    if len(parts) == 1 and (cube := parts[0]).values.ndim == 3:
        parts = [cube._picked((1, 2), run) for run in cube.values]
        files = list(cube.labels[0] or (f"run {i + 1}" for i in range(len(parts))))
    if len(parts) < 2 or {part.values.ndim for part in parts} != {2} or options.closure is not None:
        raise ValueError("parafac2 needs several matrices or a cube, and no --closure")
    data, first = _matrices(parts, files, options)
    count = options.components if options.components is not None else int(estimate_rank(data))
    rules: dict[int, list[Constraint]] = {
        0: [NonNegative()],
        1: [NonNegative(), *[Unimodal()] * options.unimodal],
        2: [NonNegative()] * (not options.signed),
    }
    fit = parafac2(data, count, constraints=rules, starts=_STARTS)
    summary = _summary(page, fit, count, f", {fit.agreeing_starts} of {_STARTS} starts agree")
    figures.add_profiles(page, "Spectra.", fit.spectra, (first.axes[1], first._title(1)))
    figures.add_profiles(page, "Amounts.", fit.amounts.T, (np.arange(len(files)) + 1, "run"))
    runs = list(zip(files, parts, fit.profiles, strict=True))
    for (file, part, profiles), amounts in zip(runs[:_MOST_DRAWN], fit.amounts, strict=False):
        caption, axis = f"Profiles in {file}, times their amounts.", (part.axes[0], part._title(0))
        figures.add_profiles(page, caption, profiles.T * amounts[:, None], axis)
    diagnostics.add_singular_values(page, np.concatenate(data), count)
    modes = [(f"profiles in {file}", _places(part, 0), profiles) for file, part, profiles in runs]
    spectra = "spectra", _places(first, 1), fit.spectra.T
    return fit, [("amounts", files, fit.amounts), *modes, spectra], summary
