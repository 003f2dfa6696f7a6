"""Methods and preprocessing steps, written on the command line as they are in Python."""

import ast
import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import methods, preprocess
from ..core.frozen import Frozen
from ..core.method import Method
from ..io import eems
from ..io.files import read
from ..io.measurement import Measurement, aligned
from ..methods.titration.method import Titration

METHODS = [
    cls for cls in methods.records() if issubclass(cls, Method) and cls.fit is not Method.fit
]
_STEPS = [
    step
    for step in map(vars(preprocess).get, preprocess.__all__)
    if isinstance(step, type) and issubclass(step, preprocess.Step) and step is not preprocess.Step
]
_MEASURED = "signal", "absorbance", "wavelengths", "water", "X_other", "X_reference"
_FROM_FILES = preprocess.Blank, preprocess.InnerFilter, preprocess.RamanUnits


def _parsed(text: str, classes: Sequence[type], what: str) -> tuple[Any, list[Any], dict[str, Any]]:
    name, bracket, rest = text.partition("(")
    word = name.strip().lower().replace("-", "")
    word = "upls" if word == "pls" else word
    if (cls := next((c for c in classes if c.__name__.lower() == word), None)) is None:
        choices = ", ".join(c.__name__ for c in classes)
        raise ValueError(f'there is no {what} "{name}"; there are {choices}')
    try:
        call: Any = ast.parse(f"f({rest if bracket else ')'}", mode="eval").body
        named = {word.arg: ast.literal_eval(word.value) for word in call.keywords}
        return cls, list(map(ast.literal_eval, call.args)), named
    except (SyntaxError, ValueError, AttributeError):
        raise ValueError(f'"{text}" must be a name, with plain values in brackets') from None


def is_titration(options: Namespace) -> bool:
    if options.method is None:
        return options.pka is not None
    return _parsed(options.method, METHODS, "method")[0] is Titration


def method_from(text: str, **flags: object) -> Method:
    cls, given, named = _parsed(text, METHODS, "method")
    for name, value in flags.items():
        if value is not None and name not in {field.name for field in dataclasses.fields(cls)}:
            raise ValueError(f"{cls.__name__} has no use for --{name}")
    named |= {name: value for name, value in flags.items() if value is not None}
    if cls is Titration and not given and "pka" not in named:
        raise ValueError("titration needs rough pKa values: give --pka once for each analyte")
    return cls(*given, **named)


def steps_from(texts: Sequence[str], axes: Sequence[np.ndarray | None]) -> list[preprocess.Step]:
    """A step takes wavelengths from a sample's `axes`, and measurements from the files it names."""
    steps = []
    for cls, given, named in (_parsed(text, _STEPS, "step") for text in texts):
        shape = [1 if axis is None else len(axis) for axis in axes]
        sample = Measurement(np.broadcast_to(np.nan, shape), tuple(axes))
        file = given[0] if given and isinstance(given[0], str) else None
        if file and cls is preprocess.Blank:
            blank = read(file)
            if any(axis is None for axis in axes):
                sample = (
                    dataclasses.replace(blank, axes=tuple(axes))
                    if len(axes) == len(blank.axes)
                    else sample
                )
            given = [aligned(blank, sample, file, "the samples")]
        elif file and cls is preprocess.RamanUnits:
            given = list(eems.as_water(read(file), file))
        elif file and cls is preprocess.InnerFilter:
            given = [*_wavelengths(cls, sample, named), *eems.as_absorbance(read(file), file)]
        elif issubclass(cls, preprocess.MaskScatter) and not given and "emission" not in named:
            given = _wavelengths(cls, sample, named)
        elif not given and not named and cls in _FROM_FILES:
            raise ValueError(f"{cls.__name__} needs a file, as in \"{cls.__name__}('a.csv')\"")
        steps.append(cls(*given, **named))
    return steps


def _wavelengths(cls: type, sample: Measurement, named: dict[str, Any]) -> list[np.ndarray]:
    """Emission and excitation. Their axes are entered in `named`, unless it has them."""
    order = named.get("axes") or eems.optical_axes(sample)
    if (
        order is None
        or max(order) >= len(sample.axes)
        or any(sample.axes[m] is None for m in order)
    ):
        raise ValueError(f"{cls.__name__} needs files with emission and excitation wavelengths")
    named["axes"] = order
    return [sample.axes[mode] for mode in order]


def written(value: Method | preprocess.Step) -> str:
    """A method or a step as `_parsed` reads it, without defaults and what it has learned."""

    def plain(item: object) -> object:
        return (
            [plain(setting) for setting in item]
            if isinstance(item, tuple | list)
            else np.asarray(item).tolist()
        )

    shown = []
    for field in dataclasses.fields(value):
        setting = getattr(value, field.name)
        learned = (field.default is None or field.name in _MEASURED) and hasattr(setting, "shape")
        constraints = any(
            isinstance(item, Frozen) for item in (setting if isinstance(setting, tuple) else ())
        )
        if not (field.name.startswith("_") or learned or constraints):
            if field.default is dataclasses.MISSING or plain(setting) != plain(field.default):
                shown.append(f"{field.name}={plain(setting)!r}")
    return f"{type(value).__name__}({', '.join(shown)})"
