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
from ..methods.titration.method import Titration

METHODS = [
    cls for cls in methods.records() if issubclass(cls, Method) and cls.fit is not Method.fit
]
_STEPS = [
    step
    for step in map(vars(preprocess).get, preprocess.__all__)
    if isinstance(step, type) and issubclass(step, preprocess.Step) and step is not preprocess.Step
]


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


def method_from(text: str, **flags: Any) -> Method:
    cls, given, named = _parsed(text, METHODS, "method")
    for name, value in flags.items():
        if value is not None and name not in {field.name for field in dataclasses.fields(cls)}:
            raise ValueError(f"{cls.__name__} has no use for --{name}")
    named |= {name: value for name, value in flags.items() if value is not None}
    if cls is Titration and not given and "pka" not in named:
        raise ValueError("titration needs rough pKa values: give --pka once for each analyte")
    return cls(*given, **named)


def steps_from(texts: Sequence[str], axes: Sequence[Any]) -> list[preprocess.Step]:
    """`MaskScatter` takes its wavelengths from a sample's `axes`."""
    steps = []
    for cls, given, named in (_parsed(text, _STEPS, "step") for text in texts):
        if cls is preprocess.MaskScatter and not given and "emission" not in named:
            if len(axes) < 2 or axes[0] is None or axes[1] is None:
                raise ValueError("MaskScatter needs files with emission and excitation wavelengths")
            # Emission lies at the longer wavelengths.
            order = named.setdefault("axes", (0, 1) if axes[0].mean() > axes[1].mean() else (1, 0))
            given = [axes[mode] for mode in order]
        steps.append(cls(*given, **named))
    return steps


def written(value: Any) -> str:
    """A method or a step as `_parsed` reads it, without defaults and what it has learned."""

    def plain(item: Any) -> Any:
        return (
            [plain(setting) for setting in item]
            if isinstance(item, tuple | list)
            else np.asarray(item).tolist()
        )

    shown = []
    for field in dataclasses.fields(value):
        setting = getattr(value, field.name)
        learned = (field.default is None or field.name == "signal") and hasattr(setting, "shape")
        constraints = any(
            isinstance(item, Frozen) for item in (setting if isinstance(setting, tuple) else ())
        )
        if not (field.name.startswith("_") or learned or constraints):
            if field.default is dataclasses.MISSING or plain(setting) != plain(field.default):
                shown.append(f"{field.name}={plain(setting)!r}")
    return f"{type(value).__name__}({', '.join(shown)})"
