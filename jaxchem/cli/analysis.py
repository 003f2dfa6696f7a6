"""Calibrating and predicting from a sheet, and the table of results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.compiling import compiled

from .. import merit
from ..calibration.calibrate import calibrate
from ..calibration.model import Model
from ..calibration.predict import predict
from ..core.method import Method, Prediction
from ..core.status import Status
from ..core.validation import InterferentCount
from ..io.measurement import with_samples
from ..io.progress import bar
from ..io.sheet import Sheet
from ..preprocess.fluorescence import Corrected
from ..preprocess.steps import Step
from .rows.additions import Line, by_addition, series_of
from .rows.internal import Added
from .rows.records import ResultRecord
from .rows.replicates import with_means

_CHUNK_CELLS = 2**23
_MOST_TAKEN_APART = 6  # samples; each has four figures in the report


def checked_standards(sheet: Sheet) -> np.ndarray:
    if not (standards := sheet.having("standard")).size:
        also = ", also beside additions" * bool(sheet.having("addition").size)
        raise ValueError(f"the sheet has no standards: give some samples a concentration{also}")
    for name, values in zip(sheet.analytes, sheet.Y[standards].T, strict=True):
        if not np.nan_to_num(values).any():
            raise ValueError(f'no standard holds "{name}": fill in its column, or remove it')
    return standards


def calibrated(
    sheet: Sheet,
    method: Method,
    steps: Sequence[Step],
    reference_error: Sequence[float] | None = None,
    added: Added | None = None,
    drop: bool = False,
) -> Model:
    standards = checked_standards(sheet)
    facts = {name: getattr(sheet, name) for name in ("batch", "ph")}
    facts = {name: fact[standards] for name, fact in facts.items() if fact is not None}
    for name, role, least in ("pure", "pure", 1), ("blanks", "blank", 2):
        if (rows := sheet.having(role)).size >= least:
            facts[name] = sheet.X.values[rows]
    sample = sheet.X._picked(range(1, sheet.X.values.ndim), sheet.X.values[0])
    X = with_samples(sample, sheet.X.values[standards], ())
    options: dict[str, Any] = {
        "reference_error": np.squeeze(reference_error or 0.0),
        "analytes": sheet.analytes,
        "outliers": "drop" if drop else "flag",
    }
    Y = sheet.Y[standards]
    if added is not None:
        Y, options["_internal"] = Y / added.factors[standards, None], (added.name, added.usual)
    steps = [Corrected(sheet._corrections), *steps] if sheet._corrections else steps
    return calibrate(method, X, Y, preprocess=steps, **options, **facts)


class Verdict(NamedTuple):
    """On a flagged standard."""

    status: str
    reason: str
    dropped: bool


def verdicts(sheet: Sheet, model: Model) -> dict[int, Verdict]:
    """By row, for a model of this sheet's standards."""
    assert model.standards is not None
    report, by_row = jax.device_get(model.standards), {}
    for i, row in enumerate(sheet.having("standard").tolist()):
        if status := Status(int(report.status[i])):
            dropped = report._dropped and status == Status.OUTLIER
            by_row[row] = Verdict(status.name, report.reason(i, model.analytes), dropped)
    return by_row


def _require_same_corrections(sheet: Sheet, model: Model) -> None:
    """A model from Python does not say what was done to its standards."""
    for step in model.preprocess:
        if isinstance(step, Corrected) and step.by != sheet._corrections:
            raise ValueError(
                f"the model's standards were corrected ({', '.join(step.by)}), and these samples "
                f"otherwise ({', '.join(sheet._corrections) or 'not at all'}): give a sheet with "
                "the same columns"
            )


class Parts(NamedTuple):
    """A preprocessed sample: data = fit + interferents + residual."""

    data: np.ndarray
    fit: np.ndarray
    interferents: np.ndarray
    residual: np.ndarray


def _parts(data: Array, prediction: Prediction, sample: int) -> Parts:
    signal, residual = (
        np.atleast_1d(np.asarray(x)[sample].squeeze()) for x in (data, prediction._residuals)
    )
    interferents = np.zeros(())
    if prediction.interferent_core is not None and prediction.interferent_profiles is not None:
        profiles = [np.asarray(mode)[sample] for mode in prediction.interferent_profiles]
        interferents = np.asarray(
            tucker.compose(np.asarray(prediction.interferent_core)[sample], profiles)
        )
    # Cells that were not measured stay empty in every part.
    interferents, residual = (np.nan_to_num(x) + 0 * signal for x in (interferents, residual))
    return Parts(signal, signal - interferents - residual, interferents, residual)


@compiled()
def _errors(true: Array, predicted: Array) -> tuple[Array, Array]:
    return merit.rmsep(true, predicted), merit.relative_error(true, predicted)


@dataclass(frozen=True)
class Analysis:
    sheet: Sheet
    model: Model
    rows: np.ndarray  # those of the sheet that were predicted
    prediction: Prediction
    problems: list[str]  # for each of them
    verdicts: dict[int, Verdict] | None  # None if the model is not of this sheet
    parts: dict[int, Parts]  # of the first few that are flagged, by their place in `rows`
    lines: list[Line]  # of standard addition

    @cached_property
    def names(self) -> list[str]:
        return [self.sheet.names[row] for row in self.rows]

    @property
    def analytes(self) -> tuple[str, ...]:
        count = self.prediction.concentrations.shape[1]
        return self.model.analytes or tuple(f"analyte {i + 1}" for i in range(count))

    @property
    def nominal(self) -> np.ndarray:
        columns = {
            name.casefold(): self.sheet.Y[self.rows, i]
            for i, name in enumerate(self.sheet.analytes)
        }
        blank = np.full(len(self.rows), np.nan)
        return np.column_stack([columns.get(name.casefold(), blank) for name in self.analytes])

    def with_checks(self) -> "Analysis":
        """Beside a saved model, rows with listed values are tests, unless it learned from them."""
        listed, report = self.nominal[self.having("standard")], self.model.standards
        own = report is not None and np.array_equal(listed, report._references, equal_nan=True)
        if own or self.verdicts is not None:
            return self
        roles = tuple("test" if role == "standard" else role for role in self.sheet.roles)
        return replace(self, sheet=replace(self.sheet, roles=roles))

    def having(self, *roles: str) -> np.ndarray:
        """But for dropped standards."""
        return np.isin(self.rows, self.sheet.having(*roles)) & ~self._with_verdict(dropped=True)

    @property
    def samples(self) -> np.ndarray:
        """The rows that the run is for: the standards only if there is nothing else."""
        samples = self.having("test", "unknown")
        return samples if samples.any() else self.having("standard")

    @property
    def flagged(self) -> np.ndarray:
        """Whether each row needs a look. A dropped standard has had it."""
        flagged = (np.asarray(self.prediction.status) != 0) | self._with_verdict(dropped=False)
        return flagged & ~self._with_verdict(dropped=True)

    def _with_verdict(self, dropped: bool) -> np.ndarray:
        rows = [row for row, own in (self.verdicts or {}).items() if own.dropped == dropped]
        return np.isin(self.rows, rows)

    def flag(self, i: int, analyte: int | None = None) -> tuple[str, str]:
        """The status of a sample or of one of its results, and its sentence."""
        if self.problems[i]:
            return "NOT_READ", self.problems[i]
        if verdict := (self.verdicts or {}).get(int(self.rows[i])):
            return verdict.status, "dropped: " * verdict.dropped + verdict.reason
        assert self.prediction.analyte_status is not None
        code = (
            self.prediction.status[i]
            if analyte is None
            else self.prediction.analyte_status[i, analyte]
        )
        status = Status(int(code))
        return status.name, self.prediction.reason(i, analyte) if status else ""

    def records(self) -> list[ResultRecord]:
        """One for each sample and analyte, and for each mean of replicates."""
        nominal, dropped = self.nominal, self._with_verdict(dropped=True)
        return with_means(
            [
                self._record(i, a, float(nominal[i, a]), bool(dropped[i]))
                for i, a in np.ndindex(nominal.shape)
            ]
        )

    def _record(self, i: int, a: int, nominal: float, dropped: bool) -> ResultRecord:
        def figure(values: Array | None) -> float:
            return np.nan if values is None else float(values[i, a])

        prediction, role = self.prediction, self.sheet.roles[self.rows[i]]
        sample, analyte, (status, reason) = self.names[i], self.analytes[a], self.flag(i, a)
        spiked = any((line.sample, line.analyte) == (sample, analyte) for line in self.lines)
        return ResultRecord(
            sample=sample,
            role=role,
            analyte=analyte,
            nominal=nominal,
            concentration=figure(prediction.concentrations),
            std=figure(prediction.std),
            lod=figure(prediction.lod),
            loq=figure(prediction.loq),
            sensitivity=figure(prediction.sensitivity),
            analytical_sensitivity=figure(prediction.analytical_sensitivity),
            selectivity=figure(prediction.selectivity),
            interferents=0 if prediction.interferents is None else int(prediction.interferents[i]),
            residual=float(prediction.residual[i]),
            status=status,
            reason=reason,
            dropped=dropped,
            out_of_range=prediction.out_of_range is not None
            and bool(prediction.out_of_range[i, a]),
            by_addition=spiked and role != "standard",
            saturated=0 if prediction.saturated is None else int(prediction.saturated[i]),
        )

    @cached_property
    def accuracy(self) -> list[tuple[str, str, int, float, float]]:
        """Analyte, role, count, root mean square error and relative error in %."""
        rows = []
        for role in "standard", "test":
            pairs = zip(self.nominal.T, self.prediction.concentrations.T, strict=True)
            for name, (true, predicted) in zip(self.analytes, pairs, strict=True):
                if (judged := self.having(role) & np.isfinite(true + predicted)).any():
                    rmse, relative = _errors(true[judged], predicted[judged])
                    rows.append((name, role, int(judged.sum()), float(rmse), float(relative)))
        return rows


def analysed(
    sheet: Sheet,
    model: Model,
    interferents: InterferentCount,
    added: Added | None = None,
    verdicts: dict[int, Verdict] | None = None,
) -> Analysis:
    if not (rows := sheet.having("standard", "test", "unknown")).size:
        raise ValueError("the sheet has no sample to predict")
    _require_same_corrections(sheet, model)
    series = series_of(sheet)
    rows = np.setdiff1d(rows, [row for runs in series.values() for row in runs[1:]])
    X, problems = sheet.X.values, [sheet.problems[row] for row in rows]
    facts = {} if sheet.ph is None else {"ph": sheet.ph[rows]}
    lost = np.zeros(len(rows), bool)
    if model.batches:
        if sheet.batch is None:
            raise ValueError(
                f"give --batch, or a sheet with a batch column: the model has {model.batches}"
            )
        batch_by_name = {str(label).casefold(): label for label in model.batches}
        lost = ~np.isin(sheet.batch[rows], list(batch_by_name))
        for i in np.flatnonzero(lost):
            problems[i] = problems[i] or f'batch "{sheet.batch[rows[i]]}" has no standards'
        facts["batch"] = np.array(
            [batch_by_name.get(batch, model.batches[0]) for batch in sheet.batch[rows]]
        )
    size = min(max(_CHUNK_CELLS // X[0].size, 1), len(rows))
    parts: dict[int, Parts] = {}
    firsts = iter(range(0, len(rows), size))

    def inspect(data: Array, prediction: Prediction) -> None:
        """Of one chunk. A flag that the calibration passes on says nothing of the sample."""
        first = next(firsts)
        statuses = np.asarray(prediction.status)[: len(rows) - first]
        for i, status in enumerate(statuses.tolist(), first):
            wanted = rows[i] in (verdicts or {}) or status not in (0, int(model.status))
            if wanted and prediction._residuals is not None and len(parts) < _MOST_TAKEN_APART:
                if np.isfinite(np.asarray(prediction.residual)[i - first]):
                    parts[i] = _parts(data, prediction, i - first)
        meter.update(len(statuses))

    samples = (
        X[row] + np.nan if unknown else X[row] for row, unknown in zip(rows, lost, strict=True)
    )
    with bar(len(rows), "runs", None if size < len(rows) else False) as meter:
        prediction = predict(
            model, samples, interferents=interferents, chunk=size, _inspect=inspect, **facts
        )
    prediction, lines = jax.tree.map(np.array, prediction), []
    for row, runs in series.items():
        place = int(np.searchsorted(rows, row))
        external = jax.tree.map(itemgetter([place]), prediction)
        own, its_lines = by_addition(sheet, model, runs, interferents, external)
        for every, one in zip(*map(jax.tree.leaves, (prediction, own)), strict=True):
            every[place] = one[0]
        lines += its_lines
        parts.pop(place, None)
    return Analysis(
        sheet=sheet,
        model=model,
        rows=rows,
        prediction=prediction if added is None else added.scaled(prediction, rows),
        problems=problems,
        verdicts=verdicts,
        parts=parts,
        lines=lines,
    )
