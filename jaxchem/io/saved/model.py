"""Models on disk: a zip archive of `model.json` and NumPy arrays. See docs/files.md."""

import io
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...calibration.model import Model
from ...core.frozen import Frozen
from .. import source
from ..atomic import replacing
from ..source import FileError, PathLike
from .migrations import migrated
from .schema import KINDS, RECORDS, VERSION, Record, as_it_is, attributes_of

_KIND = "jaxchem model"


def save(model: Model, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the result of `calibrate` to `path`, whole or not at all.

    A model with your own method, step or constraint needs those classes again in `load`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"save takes the result of calibrate, not {type(model).__name__}")
    if (path := Path(path)).exists() and not overwrite:
        raise FileExistsError(f"{path} exists: pass overwrite=True to replace it")
    arrays: list[np.ndarray] = []
    content = {"format": _KIND, "version": VERSION, "model": _encoded(model, arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(content, indent=1))
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: PathLike, *, classes: Sequence[type] = ()) -> Model:
    """Read a model that `save` wrote. It runs no code from the file.

    `classes` are those of your own that the model holds.
    """
    path = Path(path)
    if not source.first_bytes(path).startswith(b"PK") or "model.json" not in source.members(path):
        raise FileError(path, "it is no jaxchem model")
    records = RECORDS | dict(map(_own, classes))
    with source.damaged(path, "model"), zipfile.ZipFile(path) as archive:
        content = json.loads(archive.read("model.json"))
        if content.get("format") != _KIND:
            raise FileError(path, "it is no jaxchem model")
        if content["version"] > VERSION:
            cause = f"it has model format {content['version']}, and this jaxchem reads up to"
            raise FileError(path, f"{cause} {VERSION}: upgrade jaxchem")

        def decoded(node: Any) -> Any:
            if not isinstance(node, dict):
                return node
            ((kind, value),) = node.items()
            if kind == "array":
                return np.load(io.BytesIO(archive.read(f"{int(value)}.npy")), allow_pickle=False)
            if kind in _CONTAINERS:
                return _CONTAINERS[kind](map(decoded, value))
            if kind == "float":
                return float(value)
            kind, value = migrated(kind, value, content["version"])
            if kind not in records:
                name = kind.removeprefix("own.")
                raise FileError(path, f"it holds a {name}: load it with classes=[{name}]")
            cls, attributes = records[kind]
            if set(value) != set(attributes):
                raise FileError(path, f"its {kind} has other fields than the class now has")
            return _built(cls, {attributes[name]: decoded(field) for name, field in value.items()})

        if not isinstance(model := decoded(content["model"]), Model):
            raise FileError(path, "it is no jaxchem model")
    return model


_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list, "dict": dict}


def _own(cls: type) -> tuple[str, Record]:
    """A user's class is stored by its own names."""
    return f"own.{cls.__name__}", as_it_is(cls)


def _built(cls: type, values: dict[str, object]) -> object:
    """A `Frozen` is stored in its normal form, which need not pass its constructor again."""
    if not issubclass(cls, Frozen):
        return cls(**values)
    unsaved = {name: getattr(cls, name) for name in attributes_of(cls) if name not in values}
    return object.__new__(cls)._replace(**values, **unsaved)


def _encoded(value: Any, arrays: list[np.ndarray]) -> object:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else {"float": str(value)}
    if isinstance(value, np.ndarray | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if issubclass(cls := type(value), Frozen) or hasattr(cls, "_fields"):
        kind, record = (KINDS[cls], RECORDS[KINDS[cls]]) if cls in KINDS else _own(cls)
        fields = {name: getattr(value, attribute) for name, attribute in record.attributes.items()}
        return {kind: {name: _encoded(field, arrays) for name, field in fields.items()}}
    if cls.__name__ in _CONTAINERS:
        items = value.items() if cls is dict else value
        return {cls.__name__: [_encoded(item, arrays) for item in items]}
    mend = ": write it as a Constraint subclass" if callable(value) else ""
    raise TypeError(f"a model that holds {value!r} cannot be saved{mend}")
