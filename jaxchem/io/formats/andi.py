"""ANDI (AIA) chromatograms and mass spectra, in netCDF 3 or 4."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from .. import source
from ..measurement import Measurement
from ..source import FileError
from .base import HDF5, File, Format
from .numpy_files import is_real

_SCANS = {"scan_acquisition_time", "point_count", "scan_index", "mass_values", "intensity_values"}
_NULL = -9999
_UNITS = "detector_unit", "retention_unit"


def _read(file: File) -> Measurement:
    """Mass spectra give the total ion current, or as "spectra" (scans, unit masses)."""
    path, variable, hdf5 = file.path, file.variable, file.start.startswith(HDF5)
    with source.damaged(path, "netCDF file"):
        arrays, (unit, time_unit) = _netcdf_4(path) if hdf5 else _netcdf_3(path)
        for name in arrays.keys() - {"ordinate_values"}:  # a detector may well read -9999
            arrays[name][arrays[name] == _NULL] = np.nan
        sizes = {name: array.size for name, array in arrays.items()}
        sizes |= {"spectra": 0} if arrays.keys() >= _SCANS else {}
        usual = next((n for n in ("ordinate_values", "total_intensity") if n in arrays), None)
        name = source.chosen(path, sizes, variable or usual)
        if name == "spectra":
            return _binned(path, arrays)
        values, time = np.atleast_1d(arrays[name]), None
        if name == "total_intensity":
            time = arrays.get("scan_acquisition_time")
        elif name == "ordinate_values":
            time = arrays.get("raw_data_retention")
            if time is None and "actual_sampling_interval" in arrays:
                time = arrays["actual_sampling_interval"] * np.arange(len(values))
                time += np.nan_to_num(arrays.get("actual_delay_time", 0))
        if name == "total_intensity" and np.isnan(values).all() and "spectra" in sizes:
            values = _binned(path, arrays).values.sum(axis=1)
        if time is None or np.isnan(time).any():
            return Measurement(values, unit=unit)
        units = ("min" if name == "ordinate_values" and "min" in time_unit.lower() else "s",)
        return Measurement(values=values, axes=(time,), names=("time",), units=units, unit=unit)


def _scaled(values: ArrayLike, attributes: Mapping[str, ArrayLike]) -> np.ndarray:
    values = np.array(values, float)
    values[(values == attributes.get("_FillValue", np.nan)) | (values > 9.9e36)] = np.nan
    factor, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
    return np.asarray(values * np.ravel(factor)[0] + np.ravel(offset)[0])


def _text(value: object) -> str:
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)


def _netcdf_3(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    from scipy.io import netcdf_file

    # From memory, where asking for more bytes than there are allocates none.
    with io.BytesIO(path.read_bytes()) as raw:
        file = netcdf_file(raw, mmap=False)
        real = {name: v for name, v in file.variables.items() if is_real(v.data)}
        source.require_cells(path, [sum(v.data.size for v in real.values())])
        arrays = {name: _scaled(v.data, vars(v)) for name, v in real.items()}
        return arrays, [_text(getattr(file, name, "")) for name in _UNITS]


def _netcdf_4(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    import h5py

    arrays, budget = {}, source.MemoryBudget(path)
    with h5py.File(path, "r") as file:
        for name in file:
            node = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if (
                isinstance(node, h5py.Dataset)
                and is_real(node)
                and not (node.external or node.is_virtual)
            ):
                budget.spend(node.shape, node.chunks)
                arrays[name] = _scaled(node[()], node.attrs)
        return arrays, [_text(file.attrs.get(name, "")) for name in _UNITS]


def _nominal(masses: np.ndarray) -> np.ndarray:
    """Hydrogen makes an ion heavier than its nominal mass, so AMDIS rounds down from up to .649."""
    return np.ceil(masses - 0.649).astype(int)


def _binned(path: Path, arrays: dict[str, np.ndarray]) -> Measurement:
    counts, starts = (
        np.nan_to_num(arrays[name]).astype(int) for name in ("point_count", "scan_index")
    )
    if np.any(starts + counts > len(arrays["mass_values"])) or counts.sum() > len(
        arrays["mass_values"]
    ):
        raise FileError(path, "its scans name more masses than it holds")
    scans = np.repeat(np.arange(len(counts)), counts)
    points = np.arange(len(scans)) + (starts - np.cumsum(counts) + counts)[scans]
    measured = np.isfinite(arrays["mass_values"][points])
    scans, points = scans[measured], points[measured]
    masses = _nominal(arrays["mass_values"][points])
    # The stated range, where there is one, gives all runs of a method the same axis.
    stated = [arrays[n] for n in ("mass_range_min", "mass_range_max") if n in arrays]
    ends = np.concatenate([masses, *(_nominal(end[end > 0]) for end in stated)])
    source.require_cells(path, shape := (len(counts), int(np.ptp(ends)) + 1))
    values = np.zeros(shape)
    np.add.at(values, (scans, masses - ends.min()), arrays["intensity_values"][points])
    axes = arrays["scan_acquisition_time"], ends.min() + np.arange(shape[1])
    return Measurement(values=values, axes=axes, names=("time", "mass"), units=("s", "m/z"))


_STARTS = b"CDF\x01", b"CDF\x02", HDF5
FORMATS = (
    Format("netCDF", lambda file: file.start.startswith(_STARTS), _read, suffixes=(".cdf",)),
)
