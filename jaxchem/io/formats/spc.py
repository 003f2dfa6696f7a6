"""Thermo Galactic SPC."""

import io
import struct
from pathlib import Path

from .. import source
from ..measurement import Measurement, stack
from ..source import FileError
from .base import File, Format, Sign

_SPC_AXES = {"XWAVEN": "1/cm", "XRAMANS": "1/cm", "XUMETR": "µm", "XNMETR": "nm", "XSECS": "s"}
_SPC_AXES |= {"XMINUTS": "min", "XMUNITS": "m/z", "XPPM": "ppm"}
_SPC_VALUES = {"YABSRB": "absorbance", "YTRANS": "transmittance", "YREFLEC": "reflectance"}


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
        parts = [
            Measurement(subfile.yarray, (subfile.xarray,), units=units, unit=unit)
            for subfile in file
        ]
        places = [f"{path.name}, subfile {index + 1}" for index in range(len(parts))]
        return parts[0] if len(parts) == 1 else stack(parts, places)


def _is_spc(file: File) -> bool:
    named = file.path.suffix.lower() == ".spc"
    return file.start[1:2] in (b"K", b"L", b"M") and (named or b"\0\0\0" in file.start[:64])


FORMATS = (
    Format("SPC", _is_spc, lambda file: spc(file.path), sign=Sign.LIKELY_BYTES, suffixes=(".spc",)),
)
