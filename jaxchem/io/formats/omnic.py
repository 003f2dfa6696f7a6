"""Thermo OMNIC .spa, through spectrochempy-omnic."""

import struct
import warnings

import numpy as np

from .. import source
from ..measurement import Measurement
from ..source import FileError
from .base import File, Format

_DIRECTORY, _ENTRY = 304, 16  # bytes
_HEADER, _VALUES = 2, 3  # keys of entries


def _read(file: File) -> Measurement:
    library = source.library(file.path, "spectrochempy_omnic", "OMNIC")
    raw = file.path.read_bytes()
    _require_whole(file, raw)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of its own use of dates
        parsed = library.OMNICReader(raw, suffix=".spa")
    values = np.ravel(parsed.data)
    return Measurement(
        values, (parsed.x,), (parsed.x_title,), (parsed.x_units or "",), unit=parsed.title
    )


def _require_whole(file: File, raw: bytes) -> None:
    """The library allocates what the directory says, and of several spectra gives the last."""
    points, sizes = 0, []
    for entry in range(_DIRECTORY, len(raw), _ENTRY):
        key, place, size = struct.unpack_from("<BxII", raw, entry)
        if key < _HEADER:
            break
        if key in (_HEADER, _VALUES, 4, 27) and place + size > len(raw):  # 4 and 27 are texts
            raise FileError(file.path, "it is shorter than its directory says: is it cut short?")
        if key == _HEADER:
            (points,) = struct.unpack_from("<I", raw, place + 4)
        elif key == _VALUES:
            sizes.append(size // 4)
    if len(sizes) > 1:
        raise FileError(file.path, f"it is a group of {len(sizes)} spectra: save each as .spa")
    if sizes != [points]:
        raise FileError(file.path, "it does not hold the points that its header says")
    source.require_cells(file.path, sizes)


def _recognises(file: File) -> bool:
    return file.start.startswith(b"Spectral Data File")


FORMATS = (Format("OMNIC", _recognises, _read, suffixes=(".spa",), options=()),)
