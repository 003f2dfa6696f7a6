"""The results with a row for each sample, as the terminal and the report show them."""

import math
from typing import NamedTuple

from ..rows.records import ResultRecord
from .rounding import two_digits, with_interval

LEGEND = (
    "Each result is given with its 95 % interval, in the units of the sheet. LOD is the limit of "
    "detection in that sample."
)


class Result(NamedTuple):
    text: str
    nominal: str  # empty where the sheet has none
    flagged: bool


class Row(NamedTuple):
    sample: str
    role: str
    results: dict[str, Result]  # by analyte
    notes: list[str]

    @property
    def flagged(self) -> bool:
        return any(result.flagged for result in self.results.values())


def by_sample(records: list[ResultRecord]) -> list[Row]:
    rows: list[Row] = []
    for record in records:
        name, role, analyte = record.sample, record.role, record.analyte
        if not rows or rows[-1][:2] != (name, role) or analyte in rows[-1].results:
            rows.append(Row(name, role, {}, []))
        rows[-1].results[analyte] = _result(record)
        rows[-1].notes.extend(note for note in _notes(record) if note not in rows[-1].notes)
    if any(row.role == "unknown" for row in rows):
        for row in rows:
            row.notes[:0] = ["test"] * (row.role == "test")
    return rows


def _result(record: ResultRecord) -> Result:
    value, flagged = record.concentration, record.flagged
    text = with_interval(value, record.std) or "none"
    if record.below_lod and not flagged:  # a flagged sample may hold the analyte all the same
        text = f"< LOD ({two_digits(record.lod)})"
    nominal = "" if math.isnan(record.nominal) else f"{record.nominal:.4g}"
    return Result(text=text, nominal=nominal, flagged=flagged)


def _notes(record: ResultRecord) -> list[str]:
    averaged = record.replicates.number if record.replicates else 0
    notes = {
        record.status: record.flagged,
        "dropped": record.dropped,
        f"mean of {averaged} replicates": averaged,
        "by standard addition": record.by_addition,
        "saturated cells left out": record.saturated,
        f"{record.analyte} out of range": record.is_extrapolated,
    }
    return [text for text, holds in notes.items() if holds]


def of_standards(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """The rows of the standards, and the others. A mean goes with the replicates before it."""
    standards: list[Row] = []
    samples: list[Row] = []
    last = samples
    for row in rows:
        last = last if row.role == "mean" else standards if row.role == "standard" else samples
        last.append(row)
    return standards, samples
