"""The public API, and the layout."""

import ast
import collections
import graphlib
import importlib.metadata
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jaxchem_kernels
import numpy as np
import pandas as pd
import pytest

import jaxchem as jc
import jaxchem.sklearn
from jaxchem.cli.options import parser
from jaxchem.core.frozen import Frozen

ROOT = Path(__file__).resolve().parents[1]
# Imports run up this list only.
ORDER = [
    *("core", "models", "resolve", "preprocess", "separation", "uncertainty", "methods"),
    *("calibration", "solvers", "merit", "simulate", "io", "plot", "studies", "cli", "sklearn"),
]
SOURCES = {
    ".".join(path.relative_to(top.parent).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for top in (ROOT / "jaxchem", ROOT / "kernels/jaxchem_kernels")
    for path in top.rglob("*.py")
}


def imported(module):
    """Every module that it imports: at the top, in a function, or for types alone."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ".".join(filter(None, [*module.split(".")[: -node.level], node.module]))
            for name in (f"{base}.{alias.name}" for alias in node.names):
                ours = name, f"{name}.__init__", f"{base}.__init__"
                yield next((one for one in ours if one in SOURCES), base)


def test_the_kernels_import_only_jax():
    kernels = [module for module in SOURCES if module.startswith("jaxchem_kernels")]
    used = {name.split(".")[0] for module in kernels for name in imported(module)}
    assert used - {"collections", "functools", "math", "typing"} == {
        "jax",
        "jaxtyping",
        "jaxchem_kernels",
    }


def test_the_kernels_list_what_they_hold():
    held = {module.split(".")[1] for module in SOURCES if module.startswith("jaxchem_kernels")}
    assert held - {"__init__"} == set(jaxchem_kernels.__all__)


def test_imports_run_one_way():
    edges = {
        (ORDER.index(module.split(".")[1]), ORDER.index(name.split(".")[1]), module, name)
        for module in SOURCES
        for name in imported(module)
        if module.startswith("jaxchem.") and name.startswith("jaxchem.") and "__" not in module[:10]
    }
    assert edges and [edge for edge in edges if edge[0] < edge[1]] == []


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_no_circle_among_the_modules_and_folders_of_any_level(depth):
    graph = collections.defaultdict(set)
    for module in SOURCES:
        for name in set(imported(module)) & set(SOURCES):
            ends = [tuple(one.split(".")[:depth]) for one in (module, name)]
            graph[ends[0]] |= {ends[1]} - {ends[0]}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 10  # it raises on a circle


def test_no_two_classes_share_a_name():
    nodes = (node for tree in SOURCES.values() for node in tree.body)
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_no_folder_holds_more_than_14_modules():
    tops = ROOT / "jaxchem", ROOT / "kernels", ROOT / "tests", ROOT / "bench"
    sizes = collections.Counter(path.parent for top in tops for path in top.rglob("*.py"))
    assert max(sizes.values()) <= 14


@pytest.mark.slow
def test_a_method_and_a_format_are_one_file_each(tmp_path):
    """The two examples of docs/architecture.md, in a copy of the package."""
    shutil.copytree(ROOT / "jaxchem", tmp_path / "jaxchem")
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    for code, name in re.findall(r"```py\n(# (\S+)\n.*?)```", manual, re.DOTALL):
        (tmp_path / name).write_text(code)
    for amount in 1, 2, 3:
        (tmp_path / f"{amount}.dat").write_bytes(
            b"DEMO" + np.float32([amount, 2 * amount]).tobytes()
        )
    (tmp_path / "sheet.csv").write_text("file,A\n1.dat,10\n2.dat,20\n")
    for line in "calibrate sheet.csv --method cls", "predict model.jcm 3.dat":
        subprocess.run(
            [sys.executable, "-m", "jaxchem", *line.split()],
            cwd=tmp_path,
            check=True,
            env={**os.environ, "XDG_CACHE_HOME": str(tmp_path)},
        )
    table = pd.read_csv(tmp_path / "results/concentrations.csv")
    assert table.concentration[0] == pytest.approx(30)


def public():
    for module in (
        jc,
        jc.io,
        jc.merit,
        jc.plot,
        jc.preprocess,
        jc.simulate,
        jc.solvers,
        jaxchem.sklearn,
    ):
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
    results = r"\w+(Fit|Calibration|Report|Validation|Choice)|Sweep|Model|Context|EJCR|Bands|Shifts"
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


def test_the_version_is_the_projects():
    assert jc.__version__ == importlib.metadata.version("jaxchem")


def test_the_manual_lists_each_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {name.rpartition(".")[2] for name, _ in public()} - listed == set()
