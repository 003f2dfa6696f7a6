"""Sharded data, on virtual devices. Their number is fixed when JAX starts, hence the processes."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

TESTS = Path(__file__).parents[1]
SLOW = [
    *("calibrate", "interferents", "defaults", "cross_validate", "mcr_als", "feasible_bands"),
    *("parafac", "fit_hard_model", "starts", "diagnostics", "grad", "study"),
    *("vmap", "titration", "two_axes", "parafac2", "equilibrium", "kinetics"),
]


@pytest.mark.parametrize(
    "cases",
    ["holder purest_rows predict", *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)],
)
def test_four_devices_give_the_result_of_one(cases):
    variables = {
        "JAX_NUM_CPU_DEVICES": "4",
        "JAX_PLATFORMS": "cpu",
        "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        "PYTHONPATH": os.pathsep.join([str(TESTS), *sys.path]),
    }
    command = [sys.executable, TESTS / "core/on_meshes.py", *cases.split()]
    ended = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert ended.stdout.split() == cases.split(), ended.stderr
