"""A kept program gives what a fresh one would, and is kept for nothing else."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxchem_kernels import compiling

import jaxchem as jc
from jaxchem.cli import cache

TRACED = []


@compiling.compiled("power")
def treated(steps, X, power=1):
    TRACED.append(power)
    return steps[0].apply(X) ** power


@pytest.fixture
def new_run(tmp_path, monkeypatch):
    """Each call forgets what is in memory, as a new process has."""

    def begin():
        TRACED.clear()
        monkeypatch.setattr(compiling, "runner", cache.Programs(tmp_path).run)

    return begin


def test_a_second_run_traces_nothing_and_tells_its_programs_apart(new_run):
    X = np.random.default_rng(0).normal(size=(3, 9))
    smooth, slope = ([jc.preprocess.SavitzkyGolay(5, 2, order)] for order in (0, 1))
    calls = [(smooth, X), (slope, X), (smooth, X, 2), (smooth, X[:2]), (smooth, np.float32(X))]
    expected = [treated(*call) for call in calls]
    for traces in len(calls), 0:
        new_run()
        for call, values in zip(calls, expected, strict=True):
            np.testing.assert_array_equal(treated(*call), values, strict=True)
        np.testing.assert_allclose(treated(smooth, 3 * X, power=2), 9 * expected[2])
        assert len(TRACED) == traces


def test_other_code_or_a_damaged_file_is_compiled_again(new_run, tmp_path, monkeypatch):
    call = [jc.preprocess.SNV()], np.array([[1.0, 2, 3]])
    new_run()
    expected = treated(*call)
    (file,) = tmp_path.glob("*.program")
    file.write_bytes(file.read_bytes()[:-9])
    for traces in 1, 0:
        new_run()
        np.testing.assert_array_equal(treated(*call), expected)
        assert len(TRACED) == traces
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    new_run()
    treated(*call)
    assert len(TRACED) == 1


def test_closures_of_one_name_keep_their_own_values(new_run):
    new_run()
    found = [compiling.compiled()(lambda x, k=k: k * x)(jnp.ones(())) for k in (2, 3)]
    assert jax.device_get(found) == [2, 3]


def test_the_oldest_programs_go_first_and_other_files_stay(tmp_path):
    for age, name in enumerate(["new.program", "jit_add-cache", "old.program", "notes.txt"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (0, 1000 - age))
    cache.trim(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {
        "new.program",
        "jit_add-cache",
        "notes.txt",
    }


@pytest.mark.slow
def test_new_processes_give_the_same_results_from_what_was_kept(tmp_path):
    """The second finds only JAX's own entries, and the third must link LAPACK itself."""
    tables, kept = [], []
    for number in range(3):
        command = [sys.executable, "-m", "jaxchem", "demo", "-o", tmp_path / str(number)]
        variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        subprocess.run(command, env=variables, check=True, capture_output=True)
        tables.append((tmp_path / str(number) / "concentrations.csv").read_text("utf-8"))
        kept.append({path: path.stat().st_ino for path in tmp_path.glob("jaxchem/*.program")})
        for path in kept[0] if number == 0 else ():
            path.unlink()
    assert tables[0] == tables[1] == tables[2] and kept[1] == kept[2]
    assert any(b"lapack_" in path.read_bytes() for path in kept[2])
