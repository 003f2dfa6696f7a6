"""The direction of imports."""

import ast
from pathlib import Path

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
