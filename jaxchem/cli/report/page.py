"""One self-contained HTML page, of tables and figures."""

import base64
import io
import platform
from argparse import Namespace
from collections.abc import Callable, Sequence
from html import escape
from importlib.metadata import version
from typing import Any

import jax

from ..output import shown

_MOST_ROWS = 5000
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; margin: 2em auto; padding: 0 1em; max-width: 70em;
  color: #222; background: #fff }
h1 { font-size: 1.6em }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
.table { overflow-x: auto } table { border-collapse: collapse }
th, td { padding: .2em .6em; text-align: left; border-bottom: 1px solid #eee; white-space: nowrap;
  font-size: .92em }
td:last-child:not(.number) { white-space: normal; min-width: 9em }
.number { text-align: right; font-variant-numeric: tabular-nums }
summary { cursor: pointer; margin-top: .8em }
.flagged { background: #fdecd8 } p.flagged { padding: .6em }
figure { display: inline-block; margin: .5em 1em .5em 0; width: 33em; max-width: 100%;
  vertical-align: top }
img { width: 100% } figcaption { font-size: .9em; color: #555 }
"""


class Page:
    """All text is escaped on its way in."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, *, flagged: bool = False) -> None:
        self._parts.append(f"<p{' class=flagged' * flagged}>{escape(text)}</p>")

    def table(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[Any]],
        flagged: Sequence[bool] = (),
        folded: str = "",
    ) -> None:
        """With a `folded` title it opens on a click."""

        def line(tag: str, cells: Sequence[Any], marked: bool) -> str:
            numeric = (isinstance(cell, int | float) for cell in rows[0])
            inner = (
                f"<{tag}{' class=number' * number}>{escape(shown(cell))}</{tag}>"
                for cell, number in zip(cells, numeric, strict=True)
            )
            return f"<tr{' class=flagged' * marked}>{''.join(inner)}</tr>"

        marks = flagged or [False] * len(rows)
        lines = [line("td", *pair) for pair in zip(rows[:_MOST_ROWS], marks, strict=False)]
        top = line("th", header, False) if header else ""
        table = f"<div class=table><table>{top}{''.join(lines)}</table></div>"
        summary = f"<summary>{escape(folded)}</summary>"
        self._parts.append(f"<details>{summary}{table}</details>" if folded else table)
        if len(rows) > _MOST_ROWS:
            self.text(f"The CSV file has the other {len(rows) - _MOST_ROWS:,} rows.")

    def figure(self, caption: str, draw: Callable[..., Any], *given: Any, **options: Any) -> None:
        from matplotlib.figure import Figure

        figure, image = Figure((5.2, 3.7), layout="constrained"), io.BytesIO()
        draw(*given, **options, ax=figure.add_subplot())
        figure.savefig(image, format="png", dpi=140, metadata={"Software": None})
        source, caption = base64.b64encode(image.getvalue()).decode(), escape(caption)
        self._parts.append(
            f'<figure><img alt="{caption}" src="data:image/png;base64,{source}">'
            f"<figcaption>{caption}</figcaption></figure>"
        )

    def finished(self, options: Namespace, settings: Sequence[tuple[str, str]]) -> bytes:
        """With what is needed to repeat the run."""
        self.heading("Settings")
        software = (
            f"jaxchem {version('jaxchem')}, JAX {jax.__version__}, Python "
            f"{platform.python_version()}, on {jax.devices()[0].device_kind} in "
            f"{jax.numpy.result_type(float)}"
        )
        notes = [("note", note) for note in options.notes]
        self.table((), [("command", options.line), *settings, ("software", software), *notes])
        return (
            '<!doctype html><html lang="en"><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{self._title}</title><style>{_STYLE}</style>\n" + "\n".join(self._parts)
        ).encode(errors="replace")
