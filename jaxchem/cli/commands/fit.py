"""The command `fit`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from ...io.measurement import Measurement, aligned
from ...io.progress import stage
from ...io.writing import as_csv
from ...models.fit import HardFit, fit_hard_model
from ...models.model import STARTS, Free, as_models
from ..conditions import on_shared_channels, read_experiment, sources_from
from ..crops import cropped, crops_from
from ..laws import FittedLaw, Law, laws_from, place
from ..output import Invocation, Printout, paragraph, require_free, text_table, write
from ..report.fitting import Share, by_experiment, fit_page, summary
from .quantify import reading

_RESULTS = "constants.csv", "profiles.csv", "report.html"
_HEADER: list[object] = ["constant", "meaning", "value", "std", "lower 95 %", "upper 95 %"]


def fit(options: Namespace, invocation: Invocation) -> Printout:
    known = [_named_file(text) for text in options.known]
    sources = sources_from(options)
    inputs = [path for source in sources for path in (source.spectra, source.table) if path]
    paths = [options.out / name for name in _RESULTS]
    require_free(paths, options, [*inputs, *(path for _, path in known)])
    with stage("reading"):
        experiments = [read_experiment(source, reading(options)) for source in sources]
    experiments = on_shared_channels(
        [
            one._replace(data=cropped(one.data, crops_from(options.crop, one.data)))
            for one in experiments
        ]
    )
    laws = laws_from(options, experiments)
    law = laws[0]
    loose = [FittedLaw(law.parameter, _free(law, options.hold), law.constants), *law.further]
    with stage("solving"):
        fitted = fit_hard_model(
            [one.data.values for one in experiments],
            [one.model for one in laws],
            free={one.parameter: one.free for one in loose},
            spectra=_given_spectra(law, experiments[0].data, known, options),
            nonnegative=options.nonnegative,
            starts=STARTS if options.starts is None and options.pka else options.starts,
            confidence=0.95,
        )
        fitted = jax.device_get(fitted)
    constants = [_HEADER, *(row for one in loose for row in _constants(fitted, one))]
    shares = by_experiment(fitted, experiments, laws)
    with stage("drawing the report"):
        report = fit_page(fitted, shares, constants).finished(invocation, [])
    contents = as_csv(constants), as_csv(_profiles(fitted, shares)), report
    wrote = write(dict(zip(paths, contents, strict=True)))
    text = paragraph(summary(fitted, law)), text_table(constants[0], constants[1:]), wrote
    return Printout("\n\n".join(text), bool(fitted.status != 0))


def _named_file(text: str) -> tuple[str, Path]:
    name, _, path = text.partition("=")
    if not name or not path:
        raise ValueError(f'--known "{text}" must be NAME=FILE, as in G=guest.csv')
    return name, Path(path)


def _free(law: Law, held: Sequence[str]) -> Free:
    usual = as_models(law.model, None)[1][0][law.parameter]
    names = [constant[0] if constant else "" for constant in law.constants]
    within = np.array(np.broadcast_to(usual.within, len(names)))
    within[[place(name, names, "--hold") for name in held]] = 0
    return Free(usual.lower, usual.upper, within=within)


def _given_spectra(
    law: Law, data: Measurement, known: Sequence[tuple[str, Path]], options: Namespace
) -> np.ndarray | None:
    if not known and not options.silent:
        return None
    spectra = np.full((len(law.species), data.values.shape[1]), np.nan)
    spectra[[place(name, law.species, "--silent") for name in options.silent]] = 0
    if not np.any(spectra != 0):
        raise ValueError("--silent names every species, so nothing could give the signal")
    like = data._picked([1], data.values[0])
    for name, path in known:
        spectrum = aligned(reading(options).read(path)._squeezed(), like, path, options.spectra)
        spectra[place(name, law.species, "--known")] = spectrum
    return spectra


def _constants(fitted: HardFit, loose: FittedLaw) -> list[list[object]]:
    name, free, constants = loose
    model, errors, intervals = (
        fitted.model[0],
        fitted.errors[0],
        fitted.intervals[0],
    )  # all are alike
    numbers = np.column_stack([getattr(model, name), errors[name], *intervals[name]])
    numbers[np.broadcast_to(free.within == 0, len(numbers)), 1:] = np.nan
    rows: list[list[object]] = []
    for constant, values in zip(constants, numbers, strict=True):
        if constant is not None:
            rows.append([*constant, *values.tolist()])
        if constant is not None and name == "log_beta":
            with np.errstate(over="ignore"):
                beta = 10**values
                beta[1] = np.log(10) * beta[0] * values[1]
            rows.append([constant[0], "beta", *beta.tolist()])
    return rows


def _profiles(fitted: HardFit, shares: Sequence[Share]) -> list[list[object]]:
    law, data = shares[0].law, shares[0].data
    channels = range(1, data.values.shape[1] + 1) if data.axes[1] is None else data.axes[1]
    modes = (
        *((f"concentrations{one.where}", one.law.axis[0], one.concentrations) for one in shares),
        ("spectra", channels, np.asarray(fitted.spectra).T),
    )
    rows = [
        [mode, at, *row]
        for mode, places, values in modes
        for at, row in zip(places, values, strict=True)
    ]
    return [["mode", "place", *law.species], *rows]
