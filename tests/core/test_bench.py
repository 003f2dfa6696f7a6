"""The benchmarks' tools for accelerators."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from bench.devices.counter import Counts, count

TWO_DEVICES = """
import jax
from bench import timing

def benchmark():
    (device,) = jax.numpy.ones(3).devices()
    timing.heading("title")
    timing.compare("case", lambda: 1 / (1 + 3 * device.id), lambda: 2)

# Each function returns the seconds that it is said to take.
timing.timed = timing.typical = lambda function: (function(), None)
timing.time.sleep = lambda _: None
timing.beside_cpu(benchmark, jax.devices()[1])
"""


def test_a_second_device_gets_its_ratio_to_the_cpu():
    variables = {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    command = [sys.executable, "-X", "utf8", "-c", TWO_DEVICES]
    text = subprocess.check_output(command, env=os.environ | variables, encoding="utf-8")
    first, second = (
        line.split()
        for line in text.splitlines()
        if line.startswith("case    ") and "ours" not in line
    )
    assert first[2:5] == ["1000.00", "2000.0", "2×"]
    assert second[2:6] == ["250.00", "4×", "2000.0", "8×"]


def test_the_counter_follows_loops_that_end_on_the_data():
    @jax.jit
    def repeated(matrix, times):
        def step(state):
            return jnp.linalg.qr(jnp.linalg.svd(state[0])[0])[0], state[1] + 1

        return lax.while_loop(lambda state: state[1] < times, step, (matrix, 0))[0]

    def run(matrices, times):
        def both():
            return lax.fori_loop(0, 2, lambda _, m: jax.vmap(repeated)(m, times), matrices)

        return lax.cond(times[0] > 0, both, lambda: matrices)

    # Twice the 5 steps of the slowest, each with a QR a matrix and one small SVD for all three.
    expected = Counts(open_steps=10, branches=1, fixed_steps=2, solver_calls=40)
    assert count(run, np.ones((3, 2, 2)), np.array([1, 5, 2])) == expected
    assert count(run, np.ones((3, 2, 2)), np.array([0, 5, 2])) == Counts(branches=1)
