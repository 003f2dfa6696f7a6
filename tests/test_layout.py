"""The public API, and the direction of imports."""

import ast
import inspect
import re
from pathlib import Path

import jaxchem as jc
import jaxchem.sklearn
from jaxchem._frozen import Frozen
from jaxchem.cli.options import parser

ROOT = Path(__file__).resolve().parents[1]
ORDER = [
    "models",
    "resolve",
    "merit",
    "preprocess",
    "calibration",
    "simulate",
    "io",
    "plot",
    "studies",
    "cli",
]


def imports(path):
    """(level, first name) of each import."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name.split(".")[0]) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            yield from ((node.level, name.split(".")[0]) for name in names)


def test_the_kernels_import_only_jax():
    used = {
        name for path in ROOT.glob("kernels/*/*.py") for level, name in imports(path) if not level
    }
    assert used <= {"jax", "collections", "functools", "math", "typing"} and "jax" in used


def test_imports_run_one_way():
    edges = {
        (path.parent.name, name)
        for path in ROOT.glob("jaxchem/*/*.py")
        for level, name in imports(path)
        if level == 2 and name in ORDER
    }
    assert edges and [edge for edge in edges if ORDER.index(edge[0]) < ORDER.index(edge[1])] == []


def public():
    for module in jc, jc.io, jc.merit, jc.plot, jc.preprocess, jc.simulate, jaxchem.sklearn:
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def arguments(function):
    signature = inspect.signature(function)
    shown = [p for p in signature.parameters.values() if not p.name.startswith("_")]
    bare = [p.replace(annotation=p.empty) for p in shown]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxchem")]
    names = {name for base in own for name in (*vars(base), *base.__annotations__)}
    return " ".join(sorted(name for name in names if not name.startswith("_")))


def descendants(cls):
    return [own for child in cls.__subclasses__() for own in (child, *descendants(child))]


def api():
    for name, value in public():
        yield name if value is jc.Status else name + arguments(value)
    yield from (f"Status.{code.name} = {code.value}" for code in jc.Status)
    classes = {value for _, value in public() if inspect.isclass(value)} - {jc.Status}
    # Results are reached through the functions that return them.
    results = r"\w+(Fit|Calibration|Report|Validation|Choice)|Model|Context|EJCR|Bands|Shifts"
    classes |= {cls for cls in descendants(Frozen) if re.fullmatch(results, cls.__name__)}
    yield from sorted(f"{cls.__name__}: {members(cls)}" for cls in classes)
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        words = (
            word for action in command._actions for word in action.option_strings or [action.dest]
        )
        yield f"$ jaxchem {name} {' '.join(words)}"


def test_the_public_api_is_as_listed():
    """After a release, a line may gain optional arguments or members, and lose nothing."""
    assert list(api()) == (ROOT / "tests/api.txt").read_text("utf-8").splitlines()


def test_the_manual_lists_each_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {name.rpartition(".")[2] for name, _ in public()} - listed == set()
