"""Bruker OPUS."""

import contextlib
import io
import struct

import numpy as np

from ...core.grids import is_monotonic
from .. import source
from ..measurement import Measurement
from ..source import FileError
from .base import File, Format

_RESULTS = "a", "t", "r", "km", "ra", "atr", "logr", "pas", "e"
_AXES = {"WN": "1/cm", "LGW": "1/cm", "MI": "µm", "MIN": "min"}


def _read(opened: File) -> Measurement:
    """The result spectrum, or the block named as in brukeropus: "sm", "rf", "igsm", ..."""
    from brukeropus import read_opus

    path, variable = opened.path, opened.variable
    with source.damaged(path, "OPUS file"), contextlib.redirect_stdout(io.StringIO()):
        raw = path.read_bytes()
        start, _, blocks = struct.unpack_from("<3I", raw, 12)
        directory = np.frombuffer(raw, "<u4", 3 * blocks, start).reshape(-1, 3).astype(int)
        if np.max(directory[:, 2] + 4 * directory[:, 1]) > len(raw):
            raise FileError(path, "it is shorter than its directory says: is it cut short?")
        file = read_opus(str(path))
        keys = [*file.data_keys, *file.series_keys]
        usual = next((key for key in _RESULTS if key in keys), None)
        block = getattr(file, source.chosen(path, dict.fromkeys(keys, 1), variable or usual))
        x = np.exp(block.x) if block.dxu == "LGW" else block.x  # evenly spaced in its logarithm
        x_unit, unit = _AXES.get(block.dxu, ""), block.label.lower()
        if block.y.ndim == 1:
            return Measurement(block.y, (x,), units=(x_unit,), unit=unit)
        # The library applies the scale factor to a single spectrum, but not to a series.
        factors = np.reshape(block.csf, (-1, 1))  # each spectrum has its own
        values, timed = block.y * np.where(factors, factors, 1), is_monotonic(block.ert)
        axes, names = (block.ert if timed else None, x), ("time" * timed, "")
        return Measurement(values, axes, names, ("s" * timed, x_unit), unit=unit)


FORMATS = (Format("OPUS", lambda file: file.start.startswith(b"\n\n\xfe\xfe"), _read),)
