"""Results on the terminal and on disk."""

import os
import shlex
import shutil
import sys
import textwrap
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, TextIO

from ..io.atomic import replacing

_MOST_PRINTED = 200
_WIDEST = 100  # letters in a line of prose, or in a file


class Invocation(NamedTuple):
    """What a report says of how it came about."""

    arguments: Sequence[str]  # the words after "jaxchem"
    notes: list[str]  # the warnings so far

    @property
    def line(self) -> str:
        return shlex.join(["jaxchem", *self.arguments])


class Printout(NamedTuple):
    """What a command returns. It is printed once the files are written, so none can be lost."""

    text: str
    flagged: bool = False
    errors: Sequence[str] = ()  # lines for the error stream


def require_free(paths: Iterable[Path], options: Namespace, inputs: Iterable[Path] = ()) -> None:
    """Called before any work. Not even --force replaces an input."""
    kept = {path.resolve() for path in inputs}
    for path in paths:
        if path.resolve() in kept:
            raise ValueError(f"{path} is an input: choose another --out")
        if path.is_dir() or any(parent.is_file() for parent in path.parents):
            raise ValueError(f"{path} cannot be written as a file: choose another --out")
        if path.exists() and not options.force:
            raise ValueError(f"{path} exists: choose another place, or pass --force to replace it")


def write(files: Mapping[Path, bytes], outdated: Iterable[Path] = ()) -> str:
    """Returns a line that names them.

    Old results go once all the new ones are on the disk, and before any of those takes its name.
    So a command that is killed never leaves the two side by side.
    """
    with ExitStack() as staged:
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            file = staged.enter_context(replacing(path))
            file.write(content)
            file.flush()
        # The last is the first to be replaced, in one step.
        for path in [*outdated, *list(files)[:-1]]:
            path.unlink(missing_ok=True)
    return f"Wrote {listed(list(map(str, files)))}"


class Lossy:
    """A stream whose reader may leave, as `head` does, which is no error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)


def shown(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.4g}"
    if (text := str(value)).isprintable():
        return text
    return "".join(letter if letter.isprintable() else " " for letter in text)


def listed(items: Sequence[str], most: int = 4) -> str:
    """As in "a, b, c and 9 more"."""
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def columns() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _WIDEST


def paragraph(text: str, first: str = "") -> str:
    """Wrapped to a terminal, and hanging under `first`. A file gets it on one line."""
    if not sys.stdout.isatty():
        return first + shown(text)
    width = min(columns(), _WIDEST)
    return textwrap.fill(
        shown(text),
        width,
        break_long_words=False,
        break_on_hyphens=False,
        initial_indent=first,
        subsequent_indent=" " * len(first),
    )


def text_table(
    header: Sequence[object], rows: Sequence[Sequence[object]], most: int = _MOST_PRINTED
) -> str:
    from tabulate import tabulate

    cells = [list(map(shown, row)) for row in (header, *rows[:most])]
    numeric = [any(isinstance(row[i], int | float) for row in rows) for i in range(len(header))]
    sides = ["right" if numbers else "left" for numbers in numeric]
    lines = tabulate(cells, tablefmt="plain", colalign=sides, disable_numparse=True).splitlines()
    return "\n".join(lines + [f"... and {len(rows) - most:,} more rows"] * (len(rows) > most))
