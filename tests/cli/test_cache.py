"""A kept program gives what a fresh one would, and is kept for nothing else."""

import hashlib
import math
import os
import pickle
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib.metadata import requires

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxchem_kernels import compiling

import jaxchem as jc
from jaxchem.cli import cache
from jaxchem.core.settings import inheriting

TRACED = []
posix = pytest.mark.skipif(os.name != "posix", reason="needs owners and modes")


@compiling.compiled("power")
def treated(steps, X, power=1):
    TRACED.append(power)
    return steps[0].apply(X) ** power


@pytest.fixture
def new_run(tmp_path):
    """Each call forgets what is in memory, as a new process has."""

    def begin():
        TRACED.clear()
        scopes.enter_context(compiling.run_by(cache.Programs(tmp_path).run))

    with ExitStack() as scopes:
        yield begin


@pytest.fixture
def traces(tmp_path, monkeypatch):
    """How often a run of the command, with its cache in `tmp_path`, traces one program."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))

    def run():
        TRACED.clear()
        with cache.keeping_programs():
            centred = treated([jc.preprocess.SNV()], np.array([[1.0, 2, 3]]))
        assert centred[0, 1] == 0 and centred[0, 0] == -centred[0, 2] < 0
        return len(TRACED)

    return run


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in [folder, *folder.rglob("*")]}


def test_a_second_run_traces_nothing_and_tells_its_programs_apart(new_run):
    X = np.random.default_rng(0).normal(size=(3, 9))
    smooth, slope = ([jc.preprocess.SavitzkyGolay(5, 2, order)] for order in (0, 1))
    calls = [(smooth, X), (slope, X), (smooth, X, 2), (smooth, X[:2]), (smooth, np.float32(X))]
    expected = [treated(*call) for call in calls]
    for count in len(calls), 0:
        new_run()
        for call, values in zip(calls, expected, strict=True):
            np.testing.assert_array_equal(treated(*call), values, strict=True)
        np.testing.assert_allclose(treated(smooth, 3 * X, power=2), 9 * expected[2])
        assert len(TRACED) == count


def test_other_code_or_a_damaged_file_is_compiled_again(new_run, tmp_path, monkeypatch):
    call = [jc.preprocess.SNV()], np.array([[1.0, 2, 3]])
    new_run()
    expected = treated(*call)
    (file,) = tmp_path.glob("*.program")
    file.write_bytes(file.read_bytes()[:-9])
    for count in 1, 0:
        new_run()
        np.testing.assert_array_equal(treated(*call), expected)
        assert len(TRACED) == count
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    new_run()
    treated(*call)
    assert len(TRACED) == 1


@posix
@pytest.mark.parametrize(
    ("name", "mode"), [("a/b/jaxchem", 0o770), ("a/b", 0o1777), ("a/b", 0o702), ("a", 0o777)]
)
def test_a_folder_that_others_can_write_is_refused(
    traces, tmp_path, monkeypatch, capsys, name, mode
):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "a/b"))
    assert [traces(), traces()] == [1, 0] and not capsys.readouterr().err
    (tmp_path / name).chmod(mode)
    before = listing(tmp_path)
    assert traces() == 1 and listing(tmp_path) == before
    (note,) = capsys.readouterr().err.splitlines()
    assert note.startswith("jaxchem: note:") and f"can write to {tmp_path / name}:" in note
    with cache.keeping_programs():
        assert not jax.config.values["jax_enable_compilation_cache"]


@posix
def test_a_folder_that_another_user_owns_is_refused(traces, tmp_path, monkeypatch, capsys):
    assert traces() == 1
    if os.geteuid():
        monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    else:
        os.chown(tmp_path / "jaxchem", 4321, -1)
    assert traces() == 1 and "other users own" in capsys.readouterr().err


@posix
def test_a_program_that_others_can_write_is_compiled_again(traces, tmp_path):
    assert traces() == 1
    (file,) = tmp_path.glob("jaxchem/*.program")
    file.chmod(0o666)
    assert [traces(), traces()] == [1, 0]


@posix
def test_a_read_only_cache_is_used_and_left_as_it_is(traces, tmp_path, monkeypatch, capsys):
    assert traces() == 1
    for folder in tmp_path / "jaxchem", tmp_path:
        folder.chmod(0o555)
    before = listing(tmp_path)
    monkeypatch.setattr(cache, "MOST_BYTES", 0)
    assert traces() == 0
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert traces() == 1
    with cache.keeping_programs():
        assert jax.config.values["jax_persistent_cache_min_compile_time_secs"] == math.inf
    assert listing(tmp_path) == before and not capsys.readouterr().err


@pytest.mark.parametrize("content", [b"no pickle", pickle.dumps((b"no program", None, None))])
def test_a_whole_file_that_cannot_be_loaded_is_replaced_in_silence(
    traces, tmp_path, capfd, content
):
    assert traces() == 1
    (file,) = tmp_path.glob("jaxchem/*.program")
    file.write_bytes(hashlib.sha256(content).digest() + content)
    assert [traces(), traces()] == [1, 0] and capfd.readouterr() == ("", "")


def test_a_file_in_place_of_the_folder_only_costs_time(traces, tmp_path, capsys):
    (tmp_path / "jaxchem").write_text("mine")
    assert [traces(), traces()] == [1, 1] and not capsys.readouterr().err


def test_a_new_release_of_any_traced_library_is_compiled_again(traces, monkeypatch):
    libraries = ["jax", "optax"]
    for library in libraries:  # it grows
        needs = (need for need in requires(library) or () if "extra" not in need)
        libraries += {re.match(r"[\w-]+", need)[0].replace("-", "_") for need in needs} - {
            *libraries
        }
    untraced = {"absl_py", "setuptools", "toolz", "typing_extensions", "wadler_lindig"}
    assert set(libraries) - untraced <= set(cache._TRACED_LIBRARIES)
    assert traces() == 1
    version = cache.version
    monkeypatch.setattr(cache, "version", lambda name: version(name) + "1" * (name == "optax"))
    assert [traces(), traces()] == [1, 0]


def test_only_this_thread_and_its_workers_use_the_kept_programs(new_run):
    new_run()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(inheriting(lambda: compiling.run_by.value)).result() is not None
        assert pool.submit(lambda: compiling.run_by.value).result() is None


def test_the_older_code_generator_is_taken_where_the_compiler_has_it():
    assert bool(compiling._usual_options()) == jax.lib.__version__.startswith("0.10.")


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


def test_a_damaged_entry_of_jax_itself_brings_no_message(tmp_path):
    code = (
        "import jax, pathlib, sys; from jaxchem.cli.cache import keeping_programs\n"
        "with keeping_programs():\n"
        "    jax.numpy.arange(3) + 1\n"
        "    print(len([p.write_text('cut') for p in pathlib.Path(sys.argv[1]).glob('*-cache')]))\n"
        "    jax.clear_caches()\n"
        "    print(jax.numpy.arange(3) + 1)"
    )
    variables = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    variables["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path], env=variables, capture_output=True
    )
    damaged, values = done.stdout.decode().splitlines()
    assert int(damaged) > 0 and values == "[1 2 3]" and not done.stderr
