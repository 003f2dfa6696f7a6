"""Telling a file's format from its content, and reading it."""

import os
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import numpy as np

from ..core.plugins import modules_in
from . import formats, source
from .formats import agilent
from .formats.base import File, Sign
from .measurement import Measurement, stack
from .progress import counted
from .source import FileError
from .tables.numerals import require_mark


def read(
    path: source.PathLike | Iterable[source.PathLike],
    variable: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    axes: tuple[bool, bool] | None = None,
) -> Measurement:
    """Read a spectrum, a trace, a matrix or a larger array, with its axes, units and labels.

    Args:
        path: a file or an Agilent .D folder, or a list of them to stack as samples. Those on
            reversed axes are turned.
        variable: where a file holds several: a variable, a worksheet, a section, a block, a
            column, or a file of the folder.
        decimal: "." or ",", for text in which it cannot be told.
        encoding: for text that is not Unicode. The default is Windows-1252, with a warning.
        axes: whether a table's first column, and its first row, are axes. By default the numbers
            and the header tell.
    """
    if not isinstance(path, str | os.PathLike):
        if not (paths := list(path)):
            raise ValueError("the list of files is empty")
        each = partial(read, variable=variable, decimal=decimal, encoding=encoding, axes=axes)
        return stack(list(map(each, counted(paths, "files"))), paths)
    if axes is not None and np.shape(axes) != (2,):
        raise ValueError(f"axes must be (first column, first row), each True or False, not {axes}")
    return read_file(path, variable, decimal=decimal, encoding=encoding, axes=axes)


def read_file(
    path: source.PathLike,
    variable: str | None,
    *,
    decimal: str | None,
    encoding: str | None,
    axes: tuple[bool, bool] | None = None,
    spent: tuple[str, ...] = (),
) -> Measurement:
    """`spent` names the options that have another use, such as for the sheet that lists it."""
    require_mark(decimal)
    if Path(path).is_dir():
        path, variable = agilent.signal_in(Path(path), variable), None
    start = source.first_bytes(Path(path))
    measurement = _read(
        File(
            path=Path(path),
            start=start,
            variable=variable,
            decimal=decimal,
            encoding=encoding,
            axes=axes,
        ),
        spent,
    )
    if np.isinf(measurement.values).any():
        cell = tuple(np.argwhere(np.isinf(measurement.values))[0].tolist())
        raise FileError(path, f"it holds an infinity at index {cell}")
    return measurement


def _read(file: File, spent: tuple[str, ...]) -> Measurement:
    modules = modules_in(formats.__name__)
    every = sorted(
        (kind for module in modules for kind in getattr(module, "FORMATS", ())),
        key=lambda kind: kind.sign,
    )
    binary = next((kind for kind in every if kind.sign < Sign.TEXT and kind.recognises(file)), None)
    for kind in every if binary is None else ():
        if file.path.suffix.lower() in kind.suffixes and not kind.recognises(file):
            raise FileError(file.path, f"it does not begin as a {kind.name} file does")
    kind = binary or next(kind for kind in every if kind.recognises(file))
    used = *kind.options, *spent, *("decimal", "encoding") * (kind.sign >= Sign.TEXT)
    for option in "variable", "decimal", "encoding", "axes":
        if option not in used and getattr(file, option) is not None:
            source.warn_unused(file.path, option, f"it does not apply to {kind.name} files")
    with source.damaged(file.path, f"{kind.name} file"):
        return kind.read(file)
