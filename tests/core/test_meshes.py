"""Sharded data, on virtual devices. Their number is fixed when JAX starts, hence the processes."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
# The cases of a group share a process, and so their programs.
QUICK = "holder", "purest_rows", "predict"
SLOW = (
    ("calibrate", "interferents", "defaults", "cross_validate", "grad", "vmap", "two_axes"),
    ("mcr_als", "feasible_bands", "parafac", "parafac2", "starts", "diagnostics"),
    ("fit_hard_model", "titration", "equilibrium", "kinetics", "study"),
)


@cache
def run(*cases):
    variables = {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "PYTHONPATH": os.pathsep.join([str(TESTS), *sys.path]),
    }
    command = [sys.executable, TESTS / "core/on_meshes.py", *cases]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.parametrize(
    "case",
    [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for group in SLOW for case in group)],
)
def test_four_devices_give_the_result_of_one(case):
    ended = run(*next(group for group in (QUICK, *SLOW) if case in group))
    assert case in ended.stdout.split(), ended.stderr
