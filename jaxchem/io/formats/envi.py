"""ENVI images: a text header, and the values in a file of the same name beside it."""

import re

import numpy as np

from .. import source
from ..measurement import Measurement
from ..source import FileError
from .base import File, Format

_KINDS = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_STORED = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}  # of lines, samples and bands
_SUFFIXES = "", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex"


def _read(file: File) -> Measurement:
    """(lines, samples, bands) of an image, or (spectra, bands) of a spectral library."""
    text = re.sub(r"^[ \t]*;.*", "", file.text, flags=re.MULTILINE)  # comments
    pairs = re.findall(r"^([^=\n]+)=[ \t]*(\{[^}]*|.*)", text, re.MULTILINE)
    fields = {name.strip().lower(): value.strip("{ \t\n") for name, value in pairs}
    beside = (
        file.path.with_suffix(end) for suffix in _SUFFIXES for end in (suffix, suffix.upper())
    )
    cube = next((path for path in beside if path != file.path and path.is_file()), None)
    if cube is None:
        cause = "it is an ENVI header, and the separate file with its values is not beside it"
        raise FileError(file.path, cause)
    if (kind := _KINDS.get(int(fields["data type"]))) is None:
        raise FileError(file.path, f"its data type {fields['data type']} is not of real numbers")
    shape = [int(fields[name]) for name in ("lines", "samples", "bands")]
    source.require_cells(file.path, shape)
    dtype = np.dtype("<>"[int(fields.get("byte order", 0))] + kind)
    offset = int(fields.get("header offset", 0))
    if cube.stat().st_size != offset + np.prod(shape) * dtype.itemsize:
        raise FileError(cube, f"its size is not the one that {file.path.name} says")
    stored = _STORED[fields["interleave"].lower()]
    values = np.fromfile(cube, dtype, offset=offset).reshape([shape[mode] for mode in stored])
    values = values.transpose(np.argsort(stored)).astype(float, order="C")
    is_library = "spectral library" in fields.get("file type", "").lower() and shape[2] == 1
    if is_library:  # its "samples" are the bands
        values = values[..., 0]
    if "data ignore value" in fields:
        ignored = float(fields["data ignore value"])
        values[np.isclose(values, ignored, rtol=1e-7 * (kind == "f4"), atol=0)] = np.nan

    def by_band(name: str) -> np.ndarray | None:
        if name not in fields:
            return None
        listed = np.array(fields[name].rstrip(", \n").split(","), float)
        if len(listed) not in (values.shape[-1], shape[2] * name.startswith("data")):
            cause = f'its "{name}" lists {len(listed)} numbers for {values.shape[-1]} bands'
            raise FileError(file.path, cause)
        return listed

    if (gains := by_band("data gain values")) is not None:
        values *= gains
    if (offsets := by_band("data offset values")) is not None:
        values += offsets
    values /= float(fields.get("reflectance scale factor", 1))
    bands = by_band("wavelength")
    if (good := by_band("bbl")) is not None and not good.all():
        if not good.any():
            raise FileError(file.path, 'its "bbl" marks every band as bad')
        bands = np.arange(1.0, len(good) + 1) if bands is None else bands
        values, bands = values[..., good != 0], bands[good != 0]
    unit = fields.get("wavelength units", "").lower().replace("wavenumber", "1/cm")
    units = "", "", "" if unit == "unknown" else unit
    if is_library:
        names = tuple(name.strip() for name in fields.get("spectra names", "").split(","))
        labels = names if len(names) == len(values) and any(names) else None
        return Measurement(values, (None, bands), units=units[1:], labels=(labels, None))
    return Measurement(values, (None, None, bands), units=units)


FORMATS = (
    Format(
        "ENVI",
        lambda file: bool(re.match(rb"ENVI\s*[\r\n]", file.start)),
        _read,
        options=("encoding",),
    ),
)
