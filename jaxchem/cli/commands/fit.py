"""The command `fit`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...io.measurement import Measurement, aligned
from ...io.progress import stage
from ...io.writing import as_csv
from ...models.fit import HardFit, fit_hard_model
from ...models.model import STARTS, Free, as_models
from ..conditions import read_experiment
from ..crops import cropped, crops_from
from ..laws import Law, law_from, place
from ..output import Invocation, Outcome, paragraph, require_free, text_table, write
from ..report.fitting import fit_page, summary
from .quantify import reading

_RESULTS = "constants.csv", "profiles.csv", "report.html"


def fit(options: Namespace, invocation: Invocation) -> Outcome:
    known = [_named_file(text) for text in options.known]
    inputs = [options.spectra, *filter(None, [options.table]), *(path for _, path in known)]
    paths = [options.out / name for name in _RESULTS]
    require_free(paths, options, inputs)
    with stage("reading"):
        data, table = read_experiment(options.spectra, options.table, reading(options))
    data = cropped(data, crops_from(options.crop, data))
    law = law_from(options, data, table)
    free = _free(law, options.hold)
    with stage("solving"):
        found = fit_hard_model(
            data.values,
            law.model,
            free={law.parameter: free},
            spectra=_given_spectra(law, data, known, options),
            nonnegative=options.nonnegative,
            starts=STARTS if options.starts is None and options.pka else options.starts,
            confidence=0.95,
        )
        found = jax.device_get(found)
    constants = _constants(found, law, free)
    with stage("drawing the report"):
        report = fit_page(found, law, data, constants).finished(invocation, [])
    contents = as_csv(constants), as_csv(_profiles(found, law, data)), report
    wrote = write(dict(zip(paths, contents, strict=True)))
    text = paragraph(summary(found, law)), text_table(constants[0], constants[1:]), wrote
    return Outcome("\n\n".join(text), bool(found.status != 0))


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


def _constants(found: HardFit, law: Law, free: Free) -> list[list[Any]]:
    name = law.parameter
    numbers = np.stack([getattr(found.model, name), found.errors[name], *found.intervals[name]], 1)
    numbers[free.within == 0, 1:] = np.nan
    rows = [["constant", "meaning", "value", "std", "lower 95 %", "upper 95 %"]]
    for constant, values in zip(law.constants, numbers, strict=True):
        if constant is not None:
            rows.append([*constant, *values.tolist()])
        if constant is not None and name == "log_beta":
            with np.errstate(over="ignore"):
                beta = 10**values
                beta[1] = np.log(10) * beta[0] * values[1]
            rows.append([constant[0], "beta", *beta.tolist()])
    return rows


def _profiles(found: HardFit, law: Law, data: Measurement) -> list[list[Any]]:
    channels = range(1, data.values.shape[1] + 1) if data.axes[1] is None else data.axes[1]
    modes = (
        ("concentrations", law.axis[0], found.concentrations),
        ("spectra", channels, found.spectra.T),
    )
    rows = [
        [mode, at, *row]
        for mode, places, values in modes
        for at, row in zip(places, values, strict=True)
    ]
    return [["mode", "place", *law.species], *rows]
