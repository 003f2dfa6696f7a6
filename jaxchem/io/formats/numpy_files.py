"""NumPy files, and named arrays of any origin."""

import math
import re
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.grids import is_monotonic
from .. import source
from ..measurement import Measurement, name_and_unit
from ..source import FileError
from .base import ZIP, File, Format, Sign

_AXIS_NAMES = re.compile(r"ax|wave|time|emis|excit|_nm$|^(wl|wn|nm|em|ex|ph|t|ppm|lambda)$", re.I)


def is_real(array: object) -> bool:
    return (
        getattr(array, "dtype", np.dtype(object)).kind in "fiub" and getattr(array, "size", 0) > 0
    )


def _may_be_axis(name: str, shape: tuple[int, ...]) -> bool:
    return bool(_AXIS_NAMES.search(name)) and math.prod(shape) in shape


def picked(
    path: Path,
    shapes: Mapping[str, tuple[int, ...]],
    unread: Mapping[str, str],
    variable: str | None,
) -> str:
    """The variable to read. An axis never stands in for values that cannot be read.

    `unread` says what each of those is, such as "complex".
    """
    sizes = {name: math.prod(shape) for name, shape in shapes.items()}
    if variable is None:
        vectors = {name for name, shape in shapes.items() if _may_be_axis(name, shape)}
        values = {name: size for name, size in sizes.items() if name not in vectors and size > 1}
        lengths = {length for name in values for length in shapes[name]}
        if "X" in unread or (unread and not values):
            variable = "X" if "X" in unread else next(iter(unread))
        elif values:
            sizes = {
                n: size for n, size in sizes.items() if n not in vectors or size not in lengths
            }
            if "X" not in sizes and (lost := [n for n in unread if unread[n] == "complex"]):
                cause = f"{lost[0]} is complex, so name the variable to read, one of "
                raise FileError(path, cause + ", ".join(sizes))
    if variable and variable in unread:
        raise FileError(path, f"{variable} is {unread[variable]}: save it as a real, full array")
    return source.chosen(path, sizes, variable)


def with_axes(name: str, arrays: Mapping[str, np.ndarray]) -> Measurement:
    """Axes come from the other variables that are named like one, and fit only one way."""
    measurement = Measurement(arrays[name])._squeezed()
    vectors = {
        variable_name: np.ravel(array)
        for variable_name, array in arrays.items()
        if variable_name != name and _may_be_axis(variable_name, array.shape)
    }
    axes, titles = [], []
    for size in measurement.values.shape:
        fitting = [
            variable_name
            for variable_name, v in vectors.items()
            if len(v) == size and is_monotonic(1.0 * v)
        ]
        sure = len(fitting) == 1 and measurement.values.shape.count(size) == 1
        axes.append(vectors[fitting[0]] if sure else None)
        titles.append(name_and_unit(fitting[0]) if sure else ("", ""))
    names, units = zip(*titles, strict=True)
    return replace(measurement, axes=tuple(axes), names=names, units=units)


def _npy(file: File) -> Measurement:
    path = file.path
    with source.damaged(path, "NumPy file"):
        array = np.load(path, mmap_mode="r")
        if not is_real(array) or not array.ndim:
            raise FileError(
                path, f"it holds {array.dtype} of shape {array.shape}, not real numbers"
            )
        source.require_cells(path, array.shape)
        return Measurement(np.array(array))


def _npz(file: File) -> Measurement:
    path, variable = file.path, file.variable
    if not all(name.endswith(".npy") for name in source.members(path)):
        raise FileError(path, "this archive is neither an xlsx workbook nor NumPy's npz")
    with source.damaged(path, "NumPy archive"), np.load(path) as archive:
        declared = {name: _declared(archive.zip, name) for name in archive.files}
        arrays = {name: array for name, array in declared.items() if is_real(array) and array.ndim}
        unread = {name: "complex" for name, array in declared.items() if array.dtype.kind == "c"}
        unread |= {n: "pickled" for n, a in declared.items() if a.dtype.kind == "O" and a.size > 1}
        name = picked(path, {n: array.shape for n, array in arrays.items()}, unread, variable)
        wanted, budget = (
            [n for n in arrays if n == name or _may_be_axis(n, arrays[n].shape)],
            source.MemoryBudget(path),
        )
        for other in wanted:
            budget.spend(arrays[other].shape)
        return with_axes(name, {other: archive[other] for other in wanted})


def _declared(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """An array of the member's shape and kind that takes no memory."""
    with archive.open(f"{name}.npy") as member:
        old = np.lib.format.read_magic(member) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(member)
    return np.broadcast_to(np.zeros((), dtype if dtype.kind in "fiubcO" else "S1"), shape)


FORMATS = (
    Format(
        "NumPy",
        lambda file: file.start.startswith(b"\x93NUMPY"),
        _npy,
        suffixes=(".npy",),
        options=(),
    ),
    # A workbook is a zip archive too, and has the first say.
    Format(
        "NumPy",
        lambda file: file.start.startswith(ZIP),
        _npz,
        sign=Sign.LIKELY_BYTES,
        suffixes=(".npz",),
    ),
)
