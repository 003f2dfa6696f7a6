"""Models on disk: a zip archive of `model.json` and NumPy arrays. See docs/files.md."""

import dataclasses
import functools
import io
import json
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._frozen import Frozen
from ..calibration.model import Model
from . import source
from .atomic import replacing
from .source import FileError

_KIND, _VERSION = "jaxchem model", 1


def save(model: Model, path: Any, *, overwrite: bool = False) -> None:
    """Write the result of `calibrate` to `path`, whole or not at all.

    A model with your own method, step or constraint needs those classes again in `load`.
    """
    if not isinstance(model, Model):
        raise TypeError(f"save takes the result of calibrate, not {type(model).__name__}")
    if (path := Path(path)).exists() and not overwrite:
        raise FileExistsError(f"{path} exists: pass overwrite=True to replace it")
    arrays: list[np.ndarray] = []
    content = {"format": _KIND, "version": _VERSION, "model": _encoded(model, arrays)}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("model.json"), json.dumps(content, indent=1))
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def load(path: Any, *, classes: Sequence[type] = ()) -> Model:
    """Read a model that `save` wrote. It runs no code from the file.

    `classes` are those of your own that the model holds.
    """
    path = Path(path)
    if not source.first_bytes(path).startswith(b"PK") or "model.json" not in source.members(path):
        raise FileError(path, "it is no jaxchem model")
    known = {**built_in(), **{f"own.{cls.__name__}": cls for cls in classes}}
    with source.damaged(path, "model"), zipfile.ZipFile(path) as archive:
        content = json.loads(archive.read("model.json"))
        if content.get("format") != _KIND:
            raise FileError(path, "it is no jaxchem model")
        if content["version"] > _VERSION:
            cause = f"it has model format {content['version']}, and this jaxchem reads up to"
            raise FileError(path, f"{cause} {_VERSION}: upgrade jaxchem")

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
            if kind not in known:
                name = kind.removeprefix("own.")
                raise FileError(path, f"it holds a {name}: load it with classes=[{name}]")
            if set(value) != set(fields(known[kind])):
                raise FileError(path, f"its {kind} has other fields than the class now has")
            return _built(known[kind], {name: decoded(own) for name, own in value.items()})

        if not isinstance(model := decoded(content["model"]), Model):
            raise FileError(path, "it is no jaxchem model")
    return model


_CONTAINERS: dict[str, Any] = {"tuple": tuple, "list": list, "dict": dict}


def fields(cls: Any) -> tuple[str, ...]:
    return getattr(cls, "_fields", None) or tuple(field.name for field in dataclasses.fields(cls))


def _is_record(cls: Any) -> bool:
    return isinstance(cls, type) and (issubclass(cls, Frozen) or hasattr(cls, "_fields"))


@functools.cache
def built_in() -> dict[str, type]:
    """By name alone, so that a class can move to another module."""
    parts = "calibration", "models", "preprocess", "resolve"
    prefixes = tuple(f"jaxchem.{part}." for part in parts)
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(prefixes)]
    return {
        name: cls
        for module in modules
        for name, cls in vars(module).items()
        if _is_record(cls) and cls.__module__ == module.__name__
    }


def _built(cls: Any, values: dict[str, Any]) -> Any:
    """A `Frozen` is stored in its normal form, which need not pass its constructor again."""
    return object.__new__(cls)._replace(**values) if issubclass(cls, Frozen) else cls(**values)


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else {"float": str(value)}
    if isinstance(value, np.ndarray | jax.Array):
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if _is_record(cls := type(value)):
        name = cls.__name__ if built_in().get(cls.__name__) is cls else f"own.{cls.__name__}"
        return {name: {field: _encoded(getattr(value, field), arrays) for field in fields(cls)}}
    if cls.__name__ in _CONTAINERS:
        items = value.items() if cls is dict else value
        return {cls.__name__: [_encoded(item, arrays) for item in items]}
    mend = ": write it as a Constraint subclass" if callable(value) else ""
    raise TypeError(f"a model that holds {value!r} cannot be saved{mend}")
