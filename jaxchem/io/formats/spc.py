"""Thermo Galactic SPC: the new format in either byte order, and the old one.

It is parsed here because the libraries take a lone spectrum's exponent from its subheader, which
scales it wrongly, and reorder the spectra of a series.
"""

import struct
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.grids import is_monotonic
from .. import source
from ..measurement import Measurement, is_alike, stack
from ..source import FileError
from .base import File, Format, Sign

_AXES = {1: "1/cm", 2: "µm", 3: "nm", 4: "s", 5: "min", 9: "m/z", 10: "ppm", 13: "1/cm"}
_VALUES = {2: "absorbance", 128: "transmittance", 129: "reflectance"}
_BIG_ENDIAN, _OLD = 0x4C, 0x4D
_SHORT, _SERIES, _UNEVEN_Z, _OWN_X, _LISTED_X = 0x01, 0x04, 0x18, 0x40, 0x80  # flags
_FLOATS = -128  # in place of an exponent
_SUBHEADER = 32  # bytes


class _Header(NamedTuple):
    flags: int
    exponent: int
    points: int  # or, where each subfile has its own x, the place of their directory
    first: float
    last: float
    subfiles: int
    x_kind: int
    y_kind: int
    z_kind: int
    z_step: float
    planes: int  # of a map: the subfiles are this many rows, each at its own w
    w_step: float
    w_kind: int
    size: int


def _header(raw: bytes, order: str) -> _Header:
    if raw[1] != _OLD:
        fields = struct.unpack_from(f"{order}B2xbIddI3B281xfIfB", raw)
        header = _Header._make([*fields, 512])
        return header if header.flags & _SERIES else header._replace(subfiles=1)
    flags, exponent, points, first, last, *kinds = struct.unpack_from("<Bxh3f2B", raw)
    each = _SUBHEADER + int(points) * (2 if flags & _SHORT else 4)
    subfiles = -((224 - len(raw)) // each) if flags & _SERIES else 1
    exponent = _FLOATS if exponent == 128 else exponent
    return _Header._make(
        [flags, exponent, int(points), first, last, subfiles, *kinds, *[0] * 5, 224]
    )


def _read(file: File) -> Measurement:
    """Several subfiles give (spectra, points), or (y, x, points). `variable` is one's number."""
    raw, path = file.path.read_bytes(), file.path
    order = ">" if raw[1] == _BIG_ENDIAN else "<"
    header = _header(raw, order)
    flags, own_x = header.flags, header.flags & _OWN_X

    def numbers(kind: str, count: int, at: int) -> np.ndarray:
        if at + count * np.dtype(kind).itemsize > len(raw):
            raise FileError(path, "it is shorter than its header says: is it cut short?")
        return np.frombuffer(raw, order + kind, count, at)

    numbers("u1", header.subfiles * (_SUBHEADER + 2 * header.points * (not own_x)), header.size)
    at, x, directory, budget = header.size, np.empty(0), None, source.MemoryBudget(path)
    if own_x and header.points:
        directory = numbers("u4", 3 * header.subfiles, header.points)[::3].tolist()
    elif flags & _LISTED_X and not own_x:
        x, at = numbers("f4", header.points, at), at + 4 * header.points
    elif not own_x:
        source.require_cells(path, (header.subfiles, header.points))
        x = np.linspace(header.first, header.last, header.points)
    parts, levels = [], []
    units, unit = (_AXES.get(header.x_kind, ""),), _VALUES.get(header.y_kind, "")
    for index in range(header.subfiles):
        at = directory[index] if directory else at
        subheader = numbers("u1", _SUBHEADER, at).tobytes()
        exponent, z, next_z, points, w = struct.unpack(f"{order}xb2x2f4xI4xf4x", subheader)
        at += _SUBHEADER
        if own_x:
            x, at = numbers("f4", points, at), at + 4 * points
        if not flags & _SERIES or header.exponent == _FLOATS:
            exponent = header.exponent
        budget.spend(x.shape)
        y = numbers("f4" if exponent == _FLOATS else "i2" if flags & _SHORT else "i4", len(x), at)
        at += y.nbytes
        if exponent != _FLOATS:
            if raw[1] == _OLD and y.itemsize == 4:  # the more significant half comes first
                y = y.view("<u2").reshape(-1, 2)[:, ::-1].copy().view("<i4").ravel()
            y = y * 2.0 ** (exponent - 8 * y.itemsize)
        parts.append(Measurement(y, (x,), units=units, unit=unit))
        levels.append((z, next_z, w))
    if not parts or not all(part.values.size for part in parts):
        raise FileError(path, "it holds a spectrum without points")
    numbered = [str(index + 1) for index in range(len(parts))]
    if file.variable in numbered:
        return parts[numbered.index(file.variable)]
    if file.variable is not None:
        source.warn_unused(path, "variable", f"it is no subfile's number, from 1 to {len(parts)}")
    return parts[0] if len(parts) == 1 else _series(file, header, parts, np.array(levels))


def _series(file: File, header: _Header, parts: list[Measurement], z: np.ndarray) -> Measurement:
    """`z` has each subfile's own level, the next one's, and its plane's."""
    numbers = range(1, len(parts) + 1)
    if header.flags & _OWN_X and not all(is_alike(part, parts[0]) for part in parts):
        cause = f"its spectra have axes of their own: set variable to one of 1 to {len(parts)}"
        raise FileError(file.path, cause)
    series = stack(parts, [f"{file.path.name}, subfile {number}" for number in numbers])
    step = header.z_step or z[0, 1] - z[0, 0]
    levels = z[:, 0] if header.flags & _UNEVEN_Z else z[0, 0] + step * np.arange(len(z))
    if header.planes > 1:
        return _map(file, header, series, levels, z[:, 2])
    if not is_monotonic(levels):
        return series
    units = _AXES.get(header.z_kind, ""), series.units[1]
    return replace(series, axes=(levels, series.axes[1]), units=units)


def _map(
    file: File, header: _Header, series: Measurement, z: np.ndarray, w: np.ndarray
) -> Measurement:
    """z runs fastest, and starts again in each plane. Planes of one spectrum are a line."""
    across, rest = divmod(len(z), header.planes)
    if rest:
        cause = f"its {len(z)} spectra do not fill the {header.planes} planes that its header says"
        raise FileError(file.path, cause)
    w = w[0] + header.w_step * np.arange(header.planes) if header.w_step else w[::across]
    y, x = (axis if is_monotonic(axis) else None for axis in (w, z[:across]))
    image = Measurement(
        values=series.values.reshape(header.planes, across, -1),
        axes=(y, x, series.axes[1]),
        names=("y", "x", ""),
        units=(_AXES.get(header.w_kind, ""), _AXES.get(header.z_kind, ""), series.units[1]),
        unit=series.unit,
    )
    return image if across > 1 else image._picked((0, 2), series.values)


def _is_spc(file: File) -> bool:
    named = file.path.suffix.lower() == ".spc"
    return file.start[1:2] in (b"K", b"L", b"M") and (named or b"\0\0\0" in file.start[:64])


FORMATS = (Format("SPC", _is_spc, _read, sign=Sign.LIKELY_BYTES, suffixes=(".spc",)),)
