"""MATLAB files, with the DataSet objects of PLS_Toolbox."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import source
from ..measurement import Measurement, name_and_unit
from ..source import FileError
from .base import HDF5, File, Format
from .matlab_sizes import require_limits
from .numpy_files import is_real, picked, with_axes

if TYPE_CHECKING:
    from scipy.sparse import spmatrix


def _read(file: File) -> Measurement:
    path, variable, hdf5 = file.path, file.variable, file.start[512:520] == HDF5
    with source.damaged(path, "MATLAB file"):
        variables = _version_73(path) if hdf5 else _before_73(file)
        arrays = {name: value for name, value in variables.items() if is_real(value)}
        sets = {name: value for name, value in variables.items() if isinstance(value, dict)}
        shapes = {name: value.shape for name, value in arrays.items()}
        shapes |= {name: value["data"].shape for name, value in sets.items()}
        unread = {name: kind for name, value in variables.items() if (kind := _unread(value))}
        name = picked(path, shapes, unread, variable)
        if name in sets:
            return _data_set(sets[name])
        source.require_cells(path, shapes[name])
        arrays[name] = _full(arrays[name])
        arrays = {n: array for n, array in arrays.items() if isinstance(array, np.ndarray)}
        # The N-way toolbox keeps an array unfolded, with its shape beside it.
        shape = arrays.get(f"Dim{name}", np.zeros(1)).ravel().astype(int)
        if shape.prod() == arrays[name].size:
            arrays[name] = arrays[name].reshape(shape, order="F")
        return with_axes(name, arrays)


def _full(array: np.ndarray | spmatrix) -> np.ndarray:
    if isinstance(array, np.ndarray):
        return array
    if hasattr(array, "check_format"):
        array.check_format()  # SciPy trusts a sparse matrix's indices
    return array.toarray()


def _unread(value: Any) -> str:
    """What it is, if it may hold a measurement and is no real array."""
    if isinstance(value, str):
        return value
    kind = getattr(value, "dtype", np.dtype(float)).kind
    if kind == "O" and any(is_real(cell) for cell in value.flat):
        return "a cell array"
    return {"c": "complex", "V": "an object or an array of structures"}.get(kind, "")


def _before_73(file: File) -> dict[str, Any]:
    from scipy.io import loadmat

    # From memory, where asking for more bytes than there are allocates none.
    raw = io.BytesIO(file.path.read_bytes())
    if file.start.startswith(b"MATLAB"):
        raw.seek(128)
        order = "<" if file.start[126:128] == b"IM" else ">"
        require_limits(file.path, raw, order, source.MemoryBudget(file.path))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Duplicate variable")  # SciPy calls each object "None"
        # Either kind of sparse value will do, and SciPy 1.14 lacks the option that chooses.
        warnings.filterwarnings("ignore", "The default value for `spmatrix`")
        variables = loadmat(raw)
    by_name: dict[str, Any] = {}
    for name, value in variables.items():
        fields = getattr(getattr(value, "dtype", None), "names", None)
        if type(value).__name__ == "MatlabOpaque":
            by_name["a variable"] = "an object, such as a table"
        elif fields and value.size == 1:
            by_name |= _from_structure(name, {field: value.flat[0][field] for field in fields})
        elif not name.startswith("__"):
            by_name[name] = value
    return by_name


def _from_structure(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if is_real(fields.get("data")) and "axisscale" in fields:
        return {name: fields}
    return {
        f"{name}.{field}": value
        for field, value in fields.items()
        if is_real(value) or _unread(value)
    }


def _version_73(path: Path) -> dict[str, Any]:
    """HDF5, in which MATLAB's axes are in reverse order."""
    import h5py
    from scipy.sparse import csc_matrix

    budget = source.MemoryBudget(path)

    def value(node: h5py.HLObject, depth: int = 0) -> np.ndarray | str:
        if not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty") or depth > 2:
            return np.empty(0)
        if "MATLAB_object_decode" in node.attrs:
            return "an object, which is read only from -v7 files or as a struct"
        if node.external or node.is_virtual:
            return np.empty(0)
        if node.dtype.names == ("real", "imag"):
            return "complex"
        if node.dtype.itemsize > 8:
            return np.empty(0)
        budget.spend(node.shape, node.chunks)
        array = np.asarray(node[()]).T
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array)])
        if array.dtype == object:
            for index, reference in np.ndenumerate(array):
                array[index] = value(file[reference], depth + 1)
        return array

    def own(group: h5py.Group) -> dict[str, Any]:
        links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
        return {
            name: group[name] for name, link in links.items() if isinstance(link, h5py.HardLink)
        }

    by_name: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        for name, node in own(file).items():
            if not isinstance(node, h5py.Group):
                by_name[name] = value(node)
                continue
            parts = {part: value(inner) for part, inner in own(node).items()}
            if "MATLAB_sparse" not in node.attrs:
                by_name |= _from_structure(name, parts)
            elif is_real(parts.get("data")):
                shape = int(node.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1
                by_name[name] = csc_matrix((parts["data"], parts["ir"], parts["jc"]), shape)
            else:
                by_name[name] = "sparse, and complex or empty"
    if not any(is_real(v) or isinstance(v, dict | str) for v in by_name.values()):
        raise FileError(path, "it holds no plain arrays: save objects with -v7, or as a struct")
    return by_name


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
    if file.path.suffix.lower() == ".mat" and 0 in file.start[:4]:  # version 4 has no signature
        return True
    return file.start.startswith(b"MATLAB") and file.start[126:128] in (b"IM", b"MI")


FORMATS = (Format("MATLAB", _is_matlab, _read, suffixes=(".mat",)),)
