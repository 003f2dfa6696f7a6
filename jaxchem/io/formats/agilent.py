"""Agilent ChemStation .uv and .ch files and their .D folder, through rainbow-api."""

import struct
from pathlib import Path

import numpy as np

from .. import source
from ..measurement import Measurement
from ..source import FileError
from .base import File, Format

# By the version that a file begins with: where its values start.
_SPECTRA = {b"31": 0x200, b"131": 0x1000}
_TRACES = {b"30": 0x400, b"130": 0x1800, b"179": 0x1800}
_UNREAD = b"8", b"81", b"181"
_COUNT, _TIMES = 0x116, 0x11A
_CUT_SHORT = "it ends before its last point: is it cut short?"


def signal_in(folder: Path, variable: str | None) -> Path:
    """The file that is named; else the spectra, or the only trace."""
    files = {
        path.name: path
        for path in sorted(folder.iterdir())
        if path.suffix.lower() in (".uv", ".ch")
    }
    if not files and folder.suffix.lower() != ".d":
        raise FileError(folder, "is a folder, not a file")
    if not files:
        exports = sorted(path.name for path in folder.glob("*.[cC][sS][vV]"))
        mend = f": name an export in it, such as {folder.name}/{exports[0]}" if exports else ""
        raise FileError(folder, f"it has no .uv or .ch file{mend}")
    for name, path in files.items():
        if variable and variable.casefold() in (name.casefold(), path.stem.casefold()):
            return path
    sizes = {name: 10 if name.lower().endswith(".uv") else 1 for name in files}
    return files[source.chosen(folder, sizes, variable)]


def _version(file: File) -> bytes:
    return file.start[1 : 1 + file.start[0]]


def _read(file: File) -> Measurement:
    if (version := _version(file)) in _UNREAD:
        cause = f"ChemStation's version {version.decode()} is not read: export it as AIA or CSV"
        raise FileError(file.path, cause)
    return _spectra(file) if version in _SPECTRA else _trace(file)


def _spectra(file: File) -> Measurement:
    path, raw, start = file.path, file.path.read_bytes(), _SPECTRA[_version(file)]
    library = source.library(path, "rainbow.agilent.chemstation", "ChemStation")
    (count,), span = struct.unpack_from(">I", raw, _COUNT), raw[start + 8 : start + 14]
    if not count:
        raise FileError(path, "its run was never finished: export it as CSV")
    low, high, step = struct.unpack("<3H", span)  # in twentieths of a nanometre
    wavelengths = np.arange(low, high + 1, step) / 20
    source.require_cells(path, (count, len(wavelengths)))
    # The library takes whole nanometres, and every spectrum to be like the first.
    if step < 20 or len(range(low // 20, high // 20 + 1, step // 20)) != len(wavelengths):
        raise FileError(path, f"a step of {step / 20:g} nm is not read: export it as CSV")
    for index in range(count):
        (size,) = struct.unpack_from("<H", raw, start + 2) if start + 4 <= len(raw) else (0,)
        if size < 2 * len(wavelengths) or start + size > len(raw):
            raise FileError(path, _CUT_SHORT)
        if raw[start + 8 : start + 14] != span:
            raise FileError(path, f"spectrum {index + 1} has other wavelengths than the first")
        start += size
    if (parsed := library.parse_uv(str(path))) is None:
        raise FileError(path, "this detector's spectra are not read: export them as CSV")
    return Measurement(
        values=parsed.data,
        axes=(parsed.xlabels, wavelengths),
        names=("time", "wavelength"),
        units=("min", "nm"),
        unit=parsed.metadata.get("unit", ""),
    )


def _trace(file: File) -> Measurement:
    """Only the first and last time are stored, so a file cut short would be stretched."""
    path, raw, version = file.path, file.path.read_bytes(), _version(file)
    library = source.library(path, "rainbow.agilent.chemstation", "ChemStation")
    start, as_floats = _TRACES[version], version == b"179"
    source.require_cells(path, [len(raw) // (8 if as_floats else 2)])
    if len(raw) <= start or ((len(raw) - start) % 8 if as_floats else not _is_closed(raw, start)):
        raise FileError(path, _CUT_SHORT)
    if (parsed := library.parse_ch(str(path))) is None:
        raise FileError(path, "it holds no numbers")
    first, last = struct.unpack_from(">2f" if as_floats else ">2i", raw, _TIMES)
    time = np.linspace(first, last, len(parsed.data)) / 60_000
    unit = parsed.metadata.get("unit", "")
    return Measurement(parsed.data[:, 0], (time,), ("time",), ("min",), unit=unit)


def _is_closed(raw: bytes, start: int) -> bool:
    """Whether the last record of differences is whole, and followed by the mark for the end."""
    words = np.frombuffer(raw, ">u2", (len(raw) - start) // 2, start).tolist()
    at = 0
    while at < len(words) and words[at] >> 8 == 0x10:
        count, at = words[at] & 0xFF, at + 1
        for _ in range(count):
            at += 3 if words[at : at + 1] == [0x8000] else 1  # a whole value follows that
    return at < len(words) and words[at] == 0


def _recognises(file: File) -> bool:
    return _version(file) in (*_SPECTRA, *_TRACES, *_UNREAD)


FORMATS = (Format("ChemStation", _recognises, _read, options=()),)
