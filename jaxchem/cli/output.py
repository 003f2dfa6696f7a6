"""Results on the terminal and on disk."""

import os
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from ..io.atomic import replacing

_MOST_PRINTED = 200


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


def write(files: Mapping[Path, bytes]) -> None:
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as file:
            file.write(content)


class Lossy:
    """A stream whose reader may leave, as `head` does. The results must still be written."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def shown(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else f"{value:.4g}"
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    cells = [list(header), *(list(map(shown, row)) for row in rows[:_MOST_PRINTED])]
    for column in range(len(header)):
        width = max(len(row[column]) for row in cells)
        numeric = any(isinstance(row[column], int | float) for row in rows)
        for row in cells:
            row[column] = row[column].rjust(width) if numeric else row[column].ljust(width)
    print("\n".join("  ".join(row).rstrip() for row in cells))
    if len(rows) > _MOST_PRINTED:
        print(f"... and {len(rows) - _MOST_PRINTED:,} more rows")
