"""One self-contained HTML page, of tables and figures. Its markup is in page.html."""

import platform
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import groupby
from typing import Any

import jax

from ...core import VERSION
from ...plot.canvas import lift_legend
from ..output import Invocation, shown
from .pictures import as_source
from .results import Row
from .summary import Action

_MOST_ROWS = 5000
_INCHES = {False: (4.8, 3.4), True: (3.1, 2.4)}  # of a figure, and of a small one


@cache
def _markup() -> Any:
    """The macros of page.html."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        trim_blocks=True,
        finalize=lambda value: value if hasattr(value, "__html__") else shown(value),
    )
    return environment.get_template("page.html", globals={"most_rows": _MOST_ROWS}).module


class Page:
    """A report, to which each method adds a part."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._parts: list[tuple[str, str]] = []  # the class of a run of figures, and HTML

    def _add(self, html: str) -> None:
        self._parts.append(("", html))

    def heading(self, text: str, level: int = 2) -> None:
        self._add(_markup().heading(text, level))

    def text(self, text: str) -> None:
        self._add(_markup().paragraph(text))

    def verdict(self, text: str, *, flagged: bool) -> None:
        self._add(_markup().verdict(text, flagged))

    @contextmanager
    def opening(self, actions: Sequence[Action], used: Sequence[str]) -> Iterator[None]:
        """What to do and what was used, beside the figure that is added within."""
        before, self._parts = self._parts, []
        yield
        figures, self._parts = [html for _, html in self._parts], before
        self._add(_markup().opening(actions, used, figures))

    def table(self, header: Sequence[object], rows: Sequence[Sequence[object]]) -> None:
        self._add(_markup().table(header, rows))

    def results(self, analytes: Sequence[str], rows: Sequence[Row]) -> None:
        self._add(_markup().results(analytes, rows))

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
        kind = "figures small" if small else "figures"
        self._parts.append((kind, _markup().figure(caption, as_source(figure))))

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
        grouped = groupby(self._parts, lambda part: part[0])
        runs = [(kind, [html for _, html in parts]) for kind, parts in grouped]
        return _markup().page(self._title, runs).encode(errors="replace")
