"""MATLAB files, with the DataSet objects of PLS_Toolbox."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import source
from ..measurement import Measurement, name_and_unit
from ..source import FileError
from .base import HDF5, File, Format
from .numpy_files import is_real, with_axes


def _read(file: File) -> Measurement:
    path, variable, hdf5 = file.path, file.variable, file.start[512:520] == HDF5
    with source.damaged(path, "MATLAB file"):
        found = _version_73(path) if hdf5 else _version_5(path)
        arrays = {name: value for name, value in found.items() if is_real(value)}
        sets = {name: value for name, value in found.items() if isinstance(value, dict)}
        sizes = {name: value.size for name, value in arrays.items()}
        sizes |= {name: value["data"].size for name, value in sets.items()}
        name = source.chosen(path, sizes, variable)
        if name in sets:
            return _data_set(sets[name])
        # The N-way toolbox keeps an array unfolded, with its shape beside it.
        shape = arrays.get(f"Dim{name}", np.zeros(1)).ravel().astype(int)
        if shape.prod() == arrays[name].size:
            arrays[name] = arrays[name].reshape(shape, order="F")
        return with_axes(name, arrays)


def _version_5(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    for _, shape, _ in whosmat(path):
        source.require_cells(path, shape)
    found: dict[str, Any] = {}
    for name, value in loadmat(path).items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if fields and value.size == 1:
            found |= _from_structure(name, {field: value.flat[0][field] for field in fields})
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            found[name] = value
    return found


def _from_structure(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if is_real(fields.get("data")) and "axisscale" in fields:
        return {name: fields}
    return {f"{name}.{field}": value for field, value in fields.items() if is_real(value)}


def _version_73(path: Path) -> dict[str, Any]:
    """HDF5, in which MATLAB's axes are in reverse order."""
    import h5py

    def value(node: Any, depth: int = 0) -> Any:
        if not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty") or depth > 2:
            return np.empty(0)
        if node.external or node.is_virtual or "MATLAB_object_decode" in node.attrs:
            return np.empty(0)
        source.require_cells(path, node.shape)
        array = np.asarray(node[()]).T
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        if array.dtype == object:
            for index, reference in np.ndenumerate(array):
                array[index] = value(file[reference], depth + 1)
        return array

    def own(group: Any) -> dict[str, Any]:
        links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
        return {
            name: group[name] for name, link in links.items() if isinstance(link, h5py.HardLink)
        }

    found: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        for name, node in own(file).items():
            if not isinstance(node, h5py.Group):
                found[name] = value(node)
            elif "MATLAB_sparse" not in node.attrs:
                found |= _from_structure(name, {k: value(v) for k, v in own(node).items()})
    if not any(is_real(v) or isinstance(v, dict) for v in found.values()):
        raise FileError(path, "it holds no plain arrays: save objects with -v7, or as a struct")
    return found


def _data_set(fields: dict[str, Any]) -> Measurement:
    """Each of its tables is (modes, value or name, sets). Excluded rows and columns are kept."""
    data = fields["data"]

    def entries(field: str, column: int) -> list[np.ndarray]:
        table = fields.get(field, np.empty((0, 2)))
        return [
            np.ravel(np.ravel(table[mode : mode + 1, column : column + 1])[0])
            if mode < len(table)
            else np.empty(0)
            for mode in range(data.ndim)
        ]

    def words(entry: np.ndarray) -> tuple[str, ...]:
        return tuple(str(word).strip() for word in entry)

    scales = zip(entries("axisscale", 0), entries("label", 0), data.shape, strict=True)
    axes, labels = zip(
        *((a if len(a) == n else None, words(w) if len(w) == n else None) for a, w, n in scales),
        strict=True,
    )
    titles = zip(entries("axisscale", 1), entries("title", 0), strict=True)
    names, units = [], []
    for scale, title in titles:
        name, unit = name_and_unit("".join(words(scale)))
        names.append(name or "".join(words(title)))
        units.append(unit)
    return Measurement(
        values=data, axes=axes, names=tuple(names), units=tuple(units), labels=labels
    )


def _is_matlab(file: File) -> bool:
    return file.start.startswith(b"MATLAB") and file.start[126:128] in (b"IM", b"MI")


FORMATS = (Format("MATLAB", _is_matlab, _read, suffixes=(".mat",)),)
