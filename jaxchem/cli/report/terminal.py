"""A quantification as text."""

from ...plot.canvas import width_of
from ..analysis import Analysis
from ..output import columns, paragraph, shown, text_table
from .results import LEGEND, Row, of_standards
from .summary import Summary, so_many

_MOST_SAMPLES = 30  # so that the verdict stays in sight


def opening(summary: Summary) -> str:
    lines = [paragraph(summary.headline), *[""] * bool(summary.actions)]
    for number, action in enumerate(summary.actions, 1):
        lines.append(paragraph(f"{action.lead} {action.why}", f"{number}. "))
        lines += [f"     {shown(action.command)}"] * bool(action.command)
    return "\n".join([*lines, "", *map(paragraph, summary.used)])


def results(analysis: Analysis, rows: list[Row]) -> str:
    """The samples, and the standards only if there is nothing else."""
    standards, samples = of_standards(rows)
    rows = samples or standards
    nominal = any(result.nominal for row in rows for result in row.results.values())
    table = _table(analysis.analytes, rows, nominal)
    if nominal and max(map(width_of, table.splitlines())) > columns():
        table, nominal = _table(analysis.analytes, rows, False), False
    legend = LEGEND + " Listed values are in brackets." * nominal
    legend += ' A "!" marks a flagged result.' * any(row.flagged for row in rows)
    accuracy = [
        shown(
            f"{name}: RMSEP {error:.3g}, relative error {relative:.1f} % "
            f"on {so_many(count, 'sample')}"
        )
        for name, role, count, error, relative in analysis.accuracy
        if role == "test"
    ]
    return "\n\n".join(filter(None, [table, paragraph(legend), "\n".join(accuracy)]))


def _table(analytes: tuple[str, ...], rows: list[Row], nominal: bool) -> str:
    def cell(row: Row, analyte: str) -> str:
        if (result := row.results.get(analyte)) is None:
            return ""
        listed = f" [{result.nominal}]" * bool(nominal and result.nominal)
        return f"{result.text}{' !' * result.flagged}{listed}"

    header = ["sample", *analytes, "note" * any(row.notes for row in rows)]
    lines = [[row.sample, *(cell(row, a) for a in analytes), "; ".join(row.notes)] for row in rows]
    return text_table(header, lines, _MOST_SAMPLES)
