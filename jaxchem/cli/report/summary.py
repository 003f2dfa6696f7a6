"""What the terminal and the report open with: the verdict, what to do next, and what was used."""

from typing import NamedTuple

import numpy as np

from ...calibration.model import Model
from ...core.method import Prediction
from ...core.status import Status, sentence
from ...core.thresholds import COVERAGE
from ...io.sheet import Sheet
from ..analysis import Analysis, Verdict
from ..choices import Reasons
from ..output import listed
from ..rows.additions import Line
from ..rows.records import ResultRecord
from ..specs import written
from .rounding import with_interval

_MOST_NAMED = 5  # standards, each with its reason
# A test sample is named if it is off by more than chance, and by enough to matter.
_CHANCE, _MATTERS = 4.0, 0.05  # in deviations; as a share of the analyte's largest listed value
_LEAST_SHIFT = 0.1  # points


class Action(NamedTuple):
    lead: str  # what to do
    why: str
    command: str = ""


class Summary(NamedTuple):
    headline: str
    actions: list[Action]
    used: list[str]


def so_many(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _quoted(names: list[str]) -> str:
    return listed([f'"{name}"' for name in dict.fromkeys(names)])


def of_calibration(
    sheet: Sheet, model: Model, verdicts: dict[int, Verdict] | None, reasons: Reasons, again: str
) -> Summary:
    """`verdicts` is None where the model is not of this sheet.

    `again` is the command that would leave the outliers out, if there is one.
    """
    kept = {row: one for row, one in (verdicts or {}).items() if not one.dropped}
    dropped = {row: one for row, one in (verdicts or {}).items() if one.dropped}
    actions = [
        Action(f'Check standard "{sheet.names[row]}".', f"It is {_flag(one.status, one.reason)}")
        for row, one in list(kept.items())[:_MOST_NAMED]
    ]
    if others := [sheet.names[row] for row in kept][_MOST_NAMED:]:
        actions.append(Action(f"Check {_quoted(others)} too.", "They are flagged as well."))
    status = Status(int(model.status))
    outliers = sum(one.status == "OUTLIER" for one in kept.values())
    worst = model.standards._worst if model.standards else None
    spoilt = bool(outliers and status and (worst is None or np.max(worst) >= 0))
    if outliers and again:
        they, them, s = ("It", "it", "s") if outliers == 1 else ("The outliers", "them", "")
        effect = "spoil" if spoilt else "hardly move"
        why = f"{they} {effect}{s} the results. Mend the sheet, or leave {them} out:"
        actions.append(Action("Run again.", why, again))
    if status and not spoilt:
        why = f"It is {_flag(status.name, sentence(status, None, 0))}"
        actions.append(Action("Mend the calibration.", why))

    on = "from a saved model"
    if verdicts is not None:
        on = f"on {so_many(len(sheet.having('standard')) - len(dropped), 'standard')}"
    used = [f"{written(model.method)} {on}{', because ' * bool(reasons.method)}{reasons.method}."]
    used += reasons.others
    used += [f'Standard "{sheet.names[r]}" is dropped: {one.reason}.' for r, one in dropped.items()]
    headline = f"{so_many(len(dropped), 'standard')} dropped." if dropped else ""
    if kept or status:
        what = so_many(len(kept), "standard") if kept else "The calibration"
        headline = f"{what} need{'s' * (len(kept) < 2)} a look."
    return Summary(headline=headline, actions=actions, used=used)


def _flag(status: str, reason: str) -> str:
    return f"flagged {status}, because {reason}."


def of_analysis(
    analysis: Analysis, records: list[ResultRecord], reasons: Reasons, again: str
) -> Summary:
    calibration = of_calibration(analysis.sheet, analysis.model, analysis.verdicts, reasons, again)
    samples = analysis.samples
    flagged, total = int(np.sum(analysis.flagged & samples)), int(np.sum(samples))
    actions = [
        *_unread(analysis),
        *_own_flags(analysis),
        *_off(records),
        *_outside(records),
        *_matrices(analysis),
    ]
    if flagged:
        verdict = f"{flagged:,} of {so_many(total, 'sample')} {'is' if flagged == 1 else 'are'}"
        verdict += " flagged: do not use those results yet."
    else:
        verdict = f"{so_many(total, 'sample')} quantified, none flagged"
        verdict += ", but see below." if actions else "."
    # What a flagged calibration makes of the samples would mislead.
    seen = [] if analysis.model.status else [*_modelled(analysis, samples), *_tested(records)]
    seen += [matrix_effect(line) for line in analysis.lines[:_MOST_NAMED]]
    return Summary(
        headline=f"{calibration.headline} {verdict}".strip(),
        actions=calibration.actions + actions,
        used=calibration.used + seen,
    )


def _unread(analysis: Analysis) -> list[Action]:
    problems = {
        name: why for name, why in zip(analysis.names, analysis.problems, strict=True) if why
    }
    if not problems:
        return []
    first = next(iter(problems.values()))
    return [Action(f"Mend {_quoted(list(problems))}.", f"Not predicted: {first}.")]


def _own_flags(analysis: Analysis) -> list[Action]:
    """An action for each kind of reason. What the calibration passes on has had its own."""
    kinds: dict[tuple[int, str], list[int]] = {}
    for i in np.flatnonzero(analysis.prediction.status != analysis.model.status).tolist():
        judged = int(analysis.rows[i]) in (analysis.verdicts or {})
        if analysis.prediction.status[i] and not (judged or analysis.problems[i]):
            kinds.setdefault(_kind_of_flag(analysis.prediction, i), []).append(i)
    actions = []
    for first, *rest in kinds.values():
        flag = _flag(
            Status(int(analysis.prediction.status[first])).name, analysis.prediction.reason(first)
        )
        names = _quoted([analysis.names[i] for i in (first, *rest)])
        actions.append(Action(f"Look at {names}.", f"{'The first' if rest else 'It'} is {flag}"))
    return actions


def _kind_of_flag(prediction: Prediction, sample: int) -> tuple[int, str]:
    """The status and the advice, which differs among its causes."""
    return int(prediction.status[sample]), prediction.reason(sample).rpartition(": ")[2]


def _off(records: list[ResultRecord]) -> list[Action]:
    largest: dict[str, float] = {}
    for record in records:
        largest[record.analyte] = np.fmax(largest.get(record.analyte, 0), record.nominal)

    def excess(test: ResultRecord) -> float:
        limit = np.fmax(_CHANCE * test.std, _MATTERS * largest[test.analyte])
        return _error(test) / limit if limit > 0 else 0

    tests = (r for r in records if r.role == "test" and not r.flagged)
    if not (off := sorted((test for test in tests if excess(test) > 1), key=excess, reverse=True)):
        return []
    worst = off[0]
    why = (
        f'In "{worst.sample}", {worst.analyte} is listed as {worst.nominal:.4g} but reads '
        f"{with_interval(worst.concentration, worst.std)}. If the sheet is right, this "
        "calibration does not suit such samples."
    )
    return [Action(f"Check the listed values of {_quoted([r.sample for r in off])}.", why)]


def _tested(records: list[ResultRecord]) -> list[str]:
    tests = [r for r in records if r.role == "test" and np.isfinite(_error(r) + r.std)]
    if not tests:
        return []
    covered = sum(_error(test) <= COVERAGE * test.std for test in tests)
    return [f"Test results whose interval holds the listed value: {covered} of {len(tests)}."]


def _error(record: ResultRecord) -> float:
    return abs(record.concentration - record.nominal)


def _outside(records: list[ResultRecord]) -> list[Action]:
    if not (outside := [record for record in records if record.is_extrapolated]):
        return []
    analytes = listed(list(dict.fromkeys(record.analyte for record in outside)))
    why = f"Results for {analytes} are extrapolated. Add a standard, or dilute what is too strong."
    names = _quoted([record.sample for record in outside])
    return [Action(f"Bring {names} into the standards' range.", why)]


def matrix_effect(line: Line) -> str:
    """Whether the slope differs from that of the external standards."""
    start = f'In "{line.sample}", {line.analyte} responds'
    if np.isnan(line.slope):
        return f"{start} in a way that the standards cannot read."
    share = f"at {with_interval(100 * line.slope, 100 * line.slope_std)} % of the standards' slope"
    verdict = ": a matrix effect" if line.differs else ", which shows no matrix effect"
    return f"{start} {share}{verdict}."


def _matrices(analysis: Analysis) -> list[Action]:
    """A matrix effect in one sample puts all results from the external standards in doubt."""
    spiked = {line[:2] for line in analysis.lines}
    affected = {line.analyte for line in analysis.lines if line.differs}
    names = [
        name
        for name, is_sample in zip(analysis.names, analysis.having("test", "unknown"), strict=True)
        if is_sample and any((name, analyte) not in spiked for analyte in affected)
    ]
    why = "Another sample shows a matrix effect, which the external standards cannot see."
    return [Action(f"Make additions to {_quoted(names)} too.", why)] * bool(names)


def _modelled(analysis: Analysis, samples: np.ndarray) -> list[str]:
    prediction, sentences = analysis.prediction, []
    if prediction.interferents is not None and (counts := prediction.interferents[samples]).any():
        sentences.append(
            "Interferents, which no standard held, are modelled in "
            f"{so_many(int(np.count_nonzero(counts)), 'sample')}, up to {counts.max()} in each."
        )
    elif prediction.trial_residuals is not None and prediction.trial_residuals.shape[1] > 1:
        sentences += ["No interferent is found."] * (not analysis.flagged[samples].any())
    if prediction.saturated is not None and (
        clipped := np.count_nonzero(prediction.saturated[samples])
    ):
        sentences.append(f"Saturated cells are left out of {so_many(int(clipped), 'sample')}.")
    if prediction.shifts is not None:
        detected = prediction.concentrations > (0 if prediction.lod is None else prediction.lod)
        shifts = np.where(detected & ~analysis.flagged[:, None], np.abs(prediction.shifts), 0)
        if (most := shifts.max()) > _LEAST_SHIFT:
            sentences.append(f"Peaks move by up to {most:.1f} data points, and are followed.")
    return sentences
