"""The user's settings of JAX hold: after the import, and on worker threads."""

import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest
from helpers import as_accelerator
from jaxchem_kernels import batching

from jaxchem.core import parallel, settings


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(parallel, "_cores", lambda: 2)


@pytest.mark.parametrize(("chosen", "dtype"), [({}, b"64"), ({"JAX_ENABLE_X64": "0"}, b"32")])
def test_the_import_turns_64_bit_mode_on_unless_the_environment_sets_it(chosen, dtype):
    script = "name = 'jax_enable_x64'; import jax, jaxchem; print(jax.numpy.ones(1).dtype)"
    variables = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=variables | chosen)
    assert printed.strip() == b"float" + dtype


def test_a_scoped_64_bit_mode_holds_on_worker_threads(two_cores):
    third, x = jax.jit(lambda x: x / 3), np.ones(64)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            shared = parallel.in_chunks(lambda part, _: third(part), x, True)
            numbered = parallel.numbered([jax.jit(lambda x, i: x[i] / 3)], x, 0, 64, 32)
            found = np.concatenate([shared, *(each[0] for each in numbered)])
    finally:
        jax.config.update("jax_enable_x64", True)
    assert found.tolist() == [1 / 3] * 128


def test_a_worker_inherits_every_scope_for_one_call():
    def state():
        names = "default_device", "default_matmul_precision", "debug_nans", "disable_jit"
        values = [getattr(jax.config, f"jax_{name}") for name in names]
        return [*values, jax.sharding.get_mesh(), batching.capacity()]

    before, seen = state(), []
    with (
        jax.default_device(jax.devices()[0]),
        jax.default_matmul_precision("bfloat16"),
        jax.debug_nans(True),
        jax.disable_jit(),
        jax.set_mesh(jax.make_mesh((1,), ("rows",))),
        as_accelerator(),
    ):
        inside, inherited = state(), settings.inheriting(state)
    worker = threading.Thread(target=lambda: seen.extend([inherited(), state()]))
    worker.start()
    worker.join()
    assert seen == [inside, before]


@pytest.mark.parametrize("count", [1, 33, 1024, 3001])
def test_threads_return_each_sample_once(count, two_cores):
    x = np.arange(3.0 * count).reshape(count, 3)
    np.testing.assert_array_equal(parallel.in_chunks(lambda part, _: part, x, True), x)


def test_chunks_have_one_size_and_full_ones_are_read_where_they_lie(two_cores):
    x, parts = jax.device_put(np.ones((301, 3, 2))), []
    parallel.in_chunks(lambda part, _: parts.append(part), x, True)
    assert {len(part) for part in parts} == {64}
    assert sum(np.shares_memory(part, np.asarray(x)) for part in parts) == len(parts) - 1
