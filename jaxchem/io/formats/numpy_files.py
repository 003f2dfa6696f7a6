"""NumPy files, and named arrays of any origin."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.grids import is_monotonic
from .. import source
from ..measurement import Measurement, name_and_unit
from ..source import FileError
from .base import ZIP, File, Format, Sign

_AXIS_NAMES = re.compile(r"ax|wave|time|emis|excit|_nm$|^(wl|wn|nm|em|ex|ph|t|ppm|lambda)$", re.I)


def is_real(array: Any) -> bool:
    return getattr(array, "dtype", np.dtype(object)).kind in "fiub" and array.size > 0


def with_axes(name: str, arrays: Mapping[str, Any]) -> Measurement:
    """Axes come from the other variables that are named like one, and fit only one way."""
    found = Measurement(arrays[name])._squeezed()
    vectors = {
        variable_name: np.ravel(array)
        for variable_name, array in arrays.items()
        if variable_name != name and _AXIS_NAMES.search(variable_name) and array.size in array.shape
    }
    axes, titles = [], []
    for size in found.values.shape:
        fitting = [
            variable_name
            for variable_name, v in vectors.items()
            if len(v) == size and is_monotonic(1.0 * v)
        ]
        sure = len(fitting) == 1 and found.values.shape.count(size) == 1
        axes.append(vectors[fitting[0]] if sure else None)
        titles.append(name_and_unit(fitting[0]) if sure else ("", ""))
    names, units = zip(*titles, strict=True)
    return replace(found, axes=tuple(axes), names=names, units=units)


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
    arrays = {}
    with source.damaged(path, "NumPy archive"), np.load(path) as archive:
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                continue
            if is_real(array) and array.ndim:
                arrays[name] = array
    name = source.chosen(
        path, {variable_name: array.size for variable_name, array in arrays.items()}, variable
    )
    source.require_cells(path, arrays[name].shape)
    return with_axes(name, arrays)


FORMATS = (
    Format("NumPy", lambda file: file.start.startswith(b"\x93NUMPY"), _npy, suffixes=(".npy",)),
    # A workbook is a zip archive too, and has the first say.
    Format(
        "NumPy",
        lambda file: file.start.startswith(ZIP),
        _npz,
        sign=Sign.LIKELY_BYTES,
        suffixes=(".npz",),
    ),
)
