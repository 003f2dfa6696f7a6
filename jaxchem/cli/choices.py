"""The steps and the method that suit a sheet, where no option says otherwise, and why."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxchem_kernels.compiling import compiled

from ..core import thresholds
from ..core.method import Method
from ..io.measurement import Measurement
from ..io.sheet import Sheet
from ..preprocess.backgrounds import Blank, CurvedBaseline
from ..preprocess.steps import Step, fit_steps, settle_steps
from ..preprocess.windows import Windows, elution_windows
from . import specs
from .analysis import checked_standards
from .crops import cropped, crops_from, time_axis
from .output import listed
from .rows.internal import Added

_LEAST_FOR_PLS = 6  # standards, to choose its components from


class Reasons(NamedTuple):
    """Why the command chose as it did."""

    method: str = ""  # to follow "because"
    others: Sequence[str] = ()  # a sentence for each


class Plan(NamedTuple):
    steps: list[Step]
    method: Method
    reasons: Reasons


def planned(sheet: Sheet, options: Namespace, added: Added | None) -> Plan:
    """The blank, then `--crop`, then `--preprocess`, then the windows where the analytes elute."""
    rows, blanks = checked_standards(sheet), sheet.having("blank")
    steps: list[Step] = []
    reasons = []
    if blanks.size and sheet.ph is None:
        steps.append(Blank(sheet.X.values[blanks].mean(axis=0)))
        which = f"mean of {blanks.size} blanks" if blanks.size > 1 else "blank"
        reasons.append(f"The {which} is subtracted from every run.")
    steps += crops_from(options.crop, sheet.X)
    reasons += [f"Only {listed(options.crop, len(options.crop))} is kept."] * bool(options.crop)
    kept = cropped(sheet.X, steps)
    steps += specs.steps_from(options.preprocess, kept.axes[1:])
    X, Y = sheet.X.values[rows], sheet.Y[rows]
    if Y.shape[1] > 1 and np.all(np.sum(~np.isnan(Y), axis=1) == 1):
        advice = "an empty cell means not known: write 0 where a standard lacks an analyte"
        warnings.warn(advice, stacklevel=1)
    if steps:
        steps = list(settle_steps(steps, X, Y))
        X = np.asarray(compiled()(fit_steps)(steps, X)[1])
    time, peaks = time_axis(kept), any(isinstance(step, Windows) for step in steps)
    own_traces = X.ndim == 2 and (options.preprocess or sheet.having("pure").size)
    if (
        not (peaks or own_traces)
        and time
        and sheet.ph is None
        and X.shape[1:] == kept.values.shape[1:]
    ):
        amounts = Y if added is None else np.column_stack([Y, np.ones(len(Y))])
        blank = np.moveaxis(kept.values[blanks], time, 1).mean(axis=0) if blanks.size else None
        if spans := elution_windows(np.moveaxis(X, time, 1), amounts, blank, by_amount=not added):
            steps.append(window := Windows(spans, axis=time))
            X, peaks = X.take(window._points(), time), True
            reasons.append(
                f"The standards' compounds elute within {_stretches(spans, kept, time)}."
            )
    if added is not None:
        reasons.append(f"Each run is scaled by its internal standard, {added.name}.")

    flags = {name: getattr(options, name) for name in ("components", "species", "pka")}
    text, why = options.method, "--method asks for it"
    if text is None:
        runs = np.moveaxis(X, time or 1, 1) if peaks else None
        text, why = _suited(sheet, X, runs, Y, options, added is not None)
    method = specs.method_from(text, **flags)
    if (
        peaks
        and X.ndim == 2
        and added is None
        and not options.preprocess
        and method._compounds(1) is None
    ):
        steps.insert(len(steps) - 1, CurvedBaseline())  # the other methods fit one to each window
    return Plan(steps=steps, method=method, reasons=Reasons(why, reasons))


def _stretches(spans: Sequence[tuple[int, int]], X: Measurement, time: int) -> str:
    points = X.axes[time] if X.axes[time] is not None else np.arange(X.values.shape[time]) + 1
    ranges = ", ".join(f"{points[start]:.4g} to {points[stop - 1]:.4g}" for start, stop in spans)
    return f"{ranges} {X.units[time]}" if X.units[time] else f"the times {ranges}"


def _suited(
    sheet: Sheet,
    X: np.ndarray,
    runs: np.ndarray | None,
    Y: np.ndarray,
    options: Namespace,
    internal: bool,
) -> tuple[str, str]:
    """For preprocessed standards `X`. `runs` are the same with time first, if they hold peaks."""
    arrays, analytes = sum(size > 1 for size in X.shape[1:]) > 1, Y.shape[1]
    if options.pka is not None:
        return "titration", "pKa values are given"
    if sheet.having("pure").size:
        return "mcr", "the sheet has pure runs"
    if sheet.batch is not None and not arrays:
        return "mcr", "each batch needs a line of its own"
    if options.components is not None:
        return "upls", "a count of components is given"
    if not arrays:
        if runs is None and not internal:
            return "upls", "each sample is one spectrum"
        # An intercept needs a standard to spare.
        spare = (
            np.linalg.matrix_rank(np.column_stack([np.nan_to_num(Y), np.ones(len(Y))])) > analytes
        )
        return (
            f"UPLS({analytes}, center={spare})",
            "each run is one trace, with a peak for each analyte",
        )
    if options.species:
        return "blls", "the analytes' species are given"
    if np.isnan(Y).any():
        return "upls", "some of the standards' concentrations are not known"
    if len(X) < _LEAST_FOR_PLS:
        return "blls", f"{len(X)} standards are too few for PLS"
    if runs is None:
        return "upls", "the standards are many enough to show what varies beside the analytes"
    if _has_more_spectra(runs, analytes + internal):
        return "upls", "more compounds than the analytes elute in the standards"
    return "blls", "the standards are chromatograms of the analytes alone"


def _has_more_spectra(runs: np.ndarray, listed: int) -> bool:
    """Whether more than are listed show in the runs' changes of slope, which a baseline hardly has.

    What one run alone shows, as by saturating the detector, is a fault of that standard.
    """
    bends = np.nan_to_num(np.diff(runs.reshape(*runs.shape[:2], -1), axis=1))
    bends -= bends.mean(axis=1, keepdims=True)
    times, channels = bends.shape[1:]
    profiles, values, _ = np.linalg.svd(bends.reshape(-1, channels), full_matrices=False)
    further = np.sum((profiles * values)[:, listed:] ** 2, axis=1).reshape(len(runs), times)
    others = np.delete(bends, np.argmax(further.sum(axis=1)), axis=0)
    values = np.linalg.svd(others.reshape(-1, channels), compute_uv=False)
    noise = 3 * np.median(values) * (len(values) > 8)
    return bool(np.sum(values > max(thresholds.LEAST_COMPOUND * values[0], noise)) > listed)
