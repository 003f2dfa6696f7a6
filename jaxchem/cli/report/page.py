"""One self-contained HTML page, of tables and figures."""

import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from importlib.resources import files
from itertools import groupby

import jax

from ...core import VERSION
from ...plot.canvas import lift_legend
from ..output import Invocation, shown
from .pictures import as_source
from .results import Row
from .summary import Action

_MOST_ROWS = 5000
_INCHES = {False: (4.8, 3.4), True: (3.1, 2.4)}  # of a figure, and of a small one


def _text(value: object) -> str:
    return escape(shown(value))


def _command(line: str) -> str:
    """It wraps between words only."""
    return f"<pre>{' '.join(f'<span>{_text(word)}</span>' for word in line.split(' '))}</pre>"


class Page:
    """All text is escaped on its way in."""

    def __init__(self, title: str) -> None:
        self._title = _text(title)
        self._parts = [("", f"<h1>{self._title}</h1>")]  # the class of a run of figures, and HTML

    def _add(self, html: str) -> None:
        self._parts.append(("", html))

    def heading(self, text: str, level: int = 2) -> None:
        self._add(f"<h{level}>{_text(text)}</h{level}>")

    def text(self, text: str) -> None:
        self._add(f"<p>{_text(text)}</p>")

    def verdict(self, text: str, *, flagged: bool) -> None:
        self._add(f'<p class="verdict{" flagged" * flagged}">{_text(text)}</p>')

    @contextmanager
    def opening(self, actions: Sequence[Action], used: Sequence[str]) -> Iterator[None]:
        """What to do and what was used, beside the figure that is added within."""
        steps = (
            f"<li><strong>{_text(lead)}</strong> {_text(why)}"
            f"{_command(command) if command else ''}</li>"
            for lead, why, command in actions
        )
        first = (
            f"<ol>{''.join(steps)}</ol>" if actions else "<p>Nothing: use the results below.</p>"
        )
        second = "".join(f"<li>{_text(sentence)}</li>" for sentence in used)
        self._add(
            f"<div class=opening><div><h3>What to do next</h3>{first}"
            f"<h3>What was used</h3><ul>{second}</ul></div>"
        )
        start = len(self._parts)
        yield
        self._parts[start:] = [("", html) for _, html in self._parts[start:]]
        self._add("</div>")

    def table(self, header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
        numeric = [isinstance(cell, int | float) for cell in rows[0]]

        def line(tag: str, cells: Sequence[object]) -> str:
            return "".join(
                f"<{tag}{' class=number' * number}>{_text(cell)}</{tag}>"
                for cell, number in zip(cells, numeric, strict=True)
            )

        lines = [line("td", row) for row in rows[:_MOST_ROWS]]
        self._table("", line("th", header) if header else "", lines, len(rows))

    def results(self, analytes: Sequence[str], rows: Sequence[Row]) -> None:
        def cell(row: Row, analyte: str) -> str:
            if (result := row.results.get(analyte)) is None:
                return "<td></td>"
            listed = f" <small>listed {result.nominal}</small>" * bool(result.nominal)
            return (
                f'<td class="result{" flagged" * result.flagged}" data-analyte="{_text(analyte)}">'
                f"<span>{_text(result.text)}{' !' * result.flagged}</span>{listed}</td>"
            )

        header = "sample", *analytes, "note" * any(row.notes for row in rows)
        lines = [
            f"<th>{_text(row.sample)}</th>{''.join(cell(row, name) for name in analytes)}"
            f"<td>{_text('; '.join(row.notes))}</td>"
            for row in rows[:_MOST_ROWS]
        ]
        self._table("results", "".join(f"<th>{_text(h)}</th>" for h in header), lines, len(rows))

    def _table(self, kind: str, header: str, lines: list[str], rows: int) -> None:
        head = f"<thead><tr>{header}</tr></thead>" * bool(header)
        body = "".join(f"<tr>{line}</tr>\n" for line in lines)
        self._add(f'<div class=table><table class="{kind}">{head}<tbody>{body}</table></div>')
        if rows > len(lines):
            self.text(f"The CSV file has the other {rows - len(lines):,} rows.")

    def figure(
        self,
        caption: str,
        draw: Callable[..., object],
        *given: object,
        small: bool = False,
        **options: object,
    ) -> None:
        from matplotlib.figure import Figure

        figure = Figure(_INCHES[small], dpi=140)
        draw(*given, **options, ax=(ax := figure.add_subplot()))
        lift_legend(ax)
        source, caption = as_source(figure), _text(caption)
        html = (
            f'<figure><img alt="{caption}" src="{source}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )
        self._parts.append((f"figures{' small' * small}", html))

    def finished(self, invocation: Invocation, settings: Sequence[tuple[str, str]]) -> bytes:
        """With what is needed to repeat the run."""
        self.heading("Settings")
        software = (
            f"jaxchem {VERSION}, JAX {jax.__version__}, Python "
            f"{platform.python_version()}, on {jax.devices()[0].device_kind} in "
            f"{jax.numpy.result_type(float)}"
        )
        notes = [("note", note) for note in invocation.notes]
        self.table((), [("command", invocation.line), *settings, ("software", software), *notes])
        body = []
        for kind, parts in groupby(self._parts, lambda part: part[0]):
            html = "\n".join(html for _, html in parts)
            body.append(f'<div class="{kind}">{html}</div>' if kind else html)
        style = files(__package__).joinpath("style.css").read_text("utf-8")
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{style}</style>\n" + "\n".join(body)
        ).encode(errors="replace")
