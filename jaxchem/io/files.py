"""Telling a file's format from its content, and reading it."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from . import arrays, grid, source, vendors
from .andi import andi
from .jcamp import jcamp
from .matlab import matlab
from .measurement import Measurement, stack
from .source import FileError
from .table import from_grid

_HDF5 = b"\x89HDF\r\n\x1a\n"
_EXPECTED = {".mat": "MATLAB", ".npy": "NumPy", ".npz": "NumPy", ".cdf": "netCDF", ".spc": "SPC"}


def read(
    path: Any,
    variable: str | None = None,
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    axes: tuple[bool, bool] | None = None,
) -> Measurement:
    """Read a spectrum, a trace, a matrix or a larger array, with its axes, units and labels.

    Args:
        path: a file, or a list of them to stack as samples. Those on reversed axes are turned.
        variable: where a file holds several: a variable, a worksheet or an OPUS block.
        decimal: "." or ",", for text in which it cannot be told.
        encoding: for text that is not Unicode. The default is Windows-1252, with a warning.
        axes: whether a table's first column, and its first row, are axes. By default the numbers
            and the header tell.
    """
    if not isinstance(path, str | os.PathLike):
        if not (paths := list(path)):
            raise ValueError("the list of files is empty")
        options: Any = {"decimal": decimal, "encoding": encoding, "axes": axes}
        return stack([read(own, variable, **options) for own in paths], paths)
    if axes is not None and np.shape(axes) != (2,):
        raise ValueError(f"axes must be (first column, first row), each True or False, not {axes}")
    found = _read(Path(path), variable, decimal, encoding, axes)
    if np.isinf(found.values).any():
        place = tuple(np.argwhere(np.isinf(found.values))[0].tolist())
        raise FileError(path, f"it holds an infinity at index {place}")
    return found


def is_workbook(path: Path, start: bytes) -> bool:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(path, "this is an old Excel file or a vendor's own: export xlsx or text")
    return start.startswith(b"PK\x03\x04") and "xl/workbook.xml" in source.members(path)


def _read(path: Path, variable: Any, decimal: Any, encoding: Any, axes: Any) -> Measurement:
    start, suffix = source.first_bytes(path), path.suffix.lower()
    if is_workbook(path, start):
        return from_grid(grid.from_workbook(path, variable, decimal, first=False), axes)
    if start.startswith(b"PK\x03\x04"):
        if not all(name.endswith(".npy") for name in source.members(path)):
            raise FileError(path, "this archive is neither an xlsx workbook nor NumPy's npz")
        return arrays.npz(path, variable)
    if start.startswith(b"\x93NUMPY"):
        return arrays.npy(path)
    if start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI"):
        return matlab(path, variable, start[512:520] == _HDF5)
    if start.startswith((b"CDF\x01", b"CDF\x02", _HDF5)):
        return andi(path, variable, start.startswith(_HDF5))
    if start.startswith(b"\n\n\xfe\xfe"):
        return vendors.opus(path, variable)
    if start[1:2] in (b"K", b"L", b"M") and (suffix == ".spc" or b"\0\0\0" in start[:64]):
        return vendors.spc(path)
    if suffix in _EXPECTED:
        raise FileError(path, f"it does not begin as a {_EXPECTED[suffix]} file does")
    text = grid.decoded(path, encoding)
    if re.match(r"\s*(\$\$.*\s*)*##\s*(TITLE|JCAMP)", text[:4096], re.I):
        return jcamp(path, text)
    return from_grid(grid.from_text(path, text, decimal), axes)
