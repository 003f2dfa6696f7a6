"""Thermo Galactic SPC and Bruker OPUS."""

import contextlib
import io
import struct
from pathlib import Path

import numpy as np

from . import source
from .measurement import Measurement, stack
from .source import FileError

_SPC_AXES = {"XWAVEN": "1/cm", "XRAMANS": "1/cm", "XUMETR": "µm", "XNMETR": "nm", "XSECS": "s"}
_SPC_AXES |= {"XMINUTS": "min", "XMUNITS": "m/z", "XPPM": "ppm"}
_SPC_VALUES = {"YABSRB": "absorbance", "YTRANS": "transmittance", "YREFLEC": "reflectance"}
_OPUS_AXES = {"WN": "1/cm", "MI": "µm", "MIN": "min"}


def spc(path: Path) -> Measurement:
    """Several subfiles give (spectra, points)."""
    from spc_io import SPC

    raw = path.read_bytes()
    if raw[1] != 0x4B:
        raise FileError(path, "this is an old or big-endian SPC file: save it in the new format")
    with source.damaged(path, "SPC file"):
        points, subfiles = struct.unpack_from("<I16xI", raw, 4)
        own_axes = raw[0] & 0x40  # `points` is then the place of their directory
        if (points if own_axes else 2 * points * subfiles) + 32 * subfiles > len(raw):
            raise FileError(path, "it is shorter than its header says: is it cut short?")
        file = SPC.from_bytes_io(io.BytesIO(raw))
        units, unit = (_SPC_AXES.get(file.xtype, ""),), _SPC_VALUES.get(file.ytype, "")
        parts = [Measurement(own.yarray, (own.xarray,), units=units, unit=unit) for own in file]
        places = [f"{path.name}, subfile {index + 1}" for index in range(len(parts))]
        return parts[0] if len(parts) == 1 else stack(parts, places)


def opus(path: Path, variable: str | None) -> Measurement:
    """The result spectrum, or the block named as in brukeropus: "sm", "rf", "igsm", ..."""
    from brukeropus import read_opus

    with source.damaged(path, "OPUS file"), contextlib.redirect_stdout(io.StringIO()):
        raw = path.read_bytes()
        start, _, blocks = struct.unpack_from("<3I", raw, 12)
        directory = np.frombuffer(raw, "<u4", 3 * blocks, start).reshape(-1, 3).astype(int)
        if np.max(directory[:, 2] + 4 * directory[:, 1]) > len(raw):
            raise FileError(path, "it is shorter than its directory says: is it cut short?")
        file = read_opus(str(path))
        keys = [*file.data_keys, *file.series_keys]
        usual = next((key for key in ("a", "t", "r", "km", "ra") if key in keys), None)
        block = getattr(file, source.chosen(path, dict.fromkeys(keys, 1), variable or usual))
        series = block.y.ndim - 1
        axes, units = (*[None] * series, block.x), (*[""] * series, _OPUS_AXES.get(block.dxu, ""))
        return Measurement(block.y, axes, units=units, unit=block.label.lower())
