"""The rows on time and on the size of programs. No call has an option."""

import io
import itertools
import re
import statistics
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from .. import mcr, parafac
from ..interferents import calibrated, with_gaps
from ..peers.published import published
from ..runs import Faults, dyes, runs
from ..startup import run
from ..timing import Table, timed, typical

SAMPLES, PUBLISHED_SAMPLES = 500, 4
FIRST_CALL = """
import sys, time, numpy, jax, jaxchem as jc
jax.devices()
X_cal, Y_cal, X = numpy.load(sys.argv[1]).values()
start = time.perf_counter()
jax.block_until_ready(jc.predict(jc.calibrate(getattr(jc, sys.argv[2])(), X_cal, Y_cal), X))
print(time.perf_counter() - start)
"""
FIRST_GRADIENT = """
import resource, sys, time, numpy, jax, jaxchem as jc
jax.devices()
X_cal, Y_cal, X, Y = numpy.load(sys.argv[1]).values()
options = {} if sys.argv[3] == "default" else {"shifts": False}

def squared_error(X_cal, X):
    model = jc.calibrate(getattr(jc, sys.argv[2])(), X_cal, Y_cal, **options)
    return ((jc.predict(model, X).concentrations - Y) ** 2).mean()

start = time.perf_counter()
jax.block_until_ready(jax.jit(jax.grad(squared_error, (0, 1)))(X_cal, X))
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
"""


def in_turns(first, second, seconds=0.3):
    """The median time of the first, and the median ratio of the second's time to it."""
    timed(first), timed(second)
    pairs = []
    for _ in range(3):
        time.sleep(0.2)  # the other side's idle threads spin for a while
        pairs.append((typical(first, seconds)[0], typical(second, seconds)[0]))
    return statistics.median(a for a, _ in pairs), statistics.median(b / a for a, b in pairs)


def beside_published(data, method, rank):
    model, signals, mean, _ = calibrated(data, method)
    X = np.asarray(data.X)
    seconds, ratio = in_turns(
        partial(jc.predict, model, X),
        lambda: [published(signals, x - mean, rank) for x in X[:PUBLISHED_SAMPLES]],
    )
    return model, {
        "ms": 1e3 * seconds / len(X),
        "times as fast": ratio * len(X) / PUBLISHED_SAMPLES,
    }


def ratios():
    """predict on 500 samples, beside the published procedure or complete and still samples"""
    for label, data, species, rank in (
        ("RBL, drinks", jc.simulate.drinks(samples=SAMPLES), 2, 2),
        ("RBL, strong background", dyes(0, SAMPLES), 2, 2),
        ("RTL, oils", jc.simulate.oils(samples=SAMPLES), 1, 1),
    ):
        model, figures = beside_published(data, jc.BLLS(species), rank)
        yield f"{label}, BLLS", figures
        if "background" not in label:
            yield f"{label}, UPLS", beside_published(data, jc.UPLS(4), rank)[1]
            samples = np.asarray(data.X), with_gaps(data.X, "band")
            ratio = in_turns(*(partial(jc.predict, model, X) for X in samples))[1]
            yield f"{label}, a band missing", {"times as slow": ratio}
    sets = (runs(0, faults, samples=SAMPLES) for faults in (Faults(), Faults(jitter=1)))
    calls = (partial(jc.predict, jc.calibrate(jc.BLLS(), s.X_cal, s.Y_cal), s.X) for s in sets)
    seconds, ratio = in_turns(*calls)
    yield "moving peaks, 64 × 32", {"ms": 1e3 * seconds * ratio / SAMPLES, "times as slow": ratio}


def import_time():
    return statistics.median(timed(lambda: run("-c", "import jax"))[0] for _ in range(5))


def first_gradients():
    """The first jit(grad) through calibrate and predict on 60 × 40, in imports of JAX"""
    importing, data = import_time(), runs(0, Faults(), channels=40)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.npz")
        np.savez(path, data.X_cal[:, :60], data.Y_cal, data.X[:, :60], data.Y)
        for method, option in itertools.product(("BLLS", "UPLS"), ("default", "shifts=False")):
            seconds, peak = map(float, run("-c", FIRST_GRADIENT, path, method, option).split())
            yield f"first gradient, {method}, {option}", {"cold": seconds / importing, "GB": peak}


def first_calls():
    """The first calibrate and predict on 64 × 32 in a new process, as a multiple of `import jax`"""
    importing = import_time()
    yield "import jax", {"seconds": importing}
    for label, faults in ("still", Faults()), ("moving", Faults(jitter=1)):
        for method in "BLLS", "UPLS":
            with tempfile.TemporaryDirectory() as folder:
                np.savez(data := Path(folder, "data.npz"), *runs(0, faults, samples=40)[:3])
                cache = {
                    "JAX_COMPILATION_CACHE_DIR": folder,
                    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
                }
                cold, cached = (float(run("-c", FIRST_CALL, data, method, **cache)) for _ in "12")
            figures = {"cold": cold / importing, "cached": cached / importing}
            yield f"first call, {label}, {method}", figures
    with tempfile.TemporaryDirectory() as folder:
        run("-m", "jaxchem", "demo", "drinks", "--write", folder, XDG_CACHE_HOME=folder)
        words = "quantify", Path(folder, "sheet.csv"), "--method", "blls"
        command = partial(run, "-m", "jaxchem", *words, "-o", folder, XDG_CACHE_HOME=folder)
        yield "first quantify of the README", {"seconds": timed(command)[0]}
        again = statistics.median(timed(partial(command, "--force"))[0] for _ in range(3))
        yield "a later one", {"seconds": again, "times import jax": again / importing}


def peers():
    """50 sweeps beside pyMCR and TensorLy's HALS, and 10,000 solves beside SciPy's NNLS"""

    def row(benchmark, *case):
        with redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            ratio = benchmark(*case)
        return {"ms": 1e3 * Table.times.popitem()[1], "times as fast": ratio}

    for size in (36, 1224, 2), (200, 100, 4), (62, 151, 6), (200, 300, 12), (200, 300, 30):
        yield f"mcr_als, {mcr.label(*size)}", row(mcr.same_steps, *size)
    for name, cube, components in parafac.cases():
        yield f"parafac, {name}", row(parafac.same_sweeps, name, cube, components)
    for components in 3, 6, 12, 30:
        yield f"nnls, k={components}", row(mcr.beside_scipy, components)


def operations(function, *arguments):
    """How many there are in the lowered program."""
    text = jax.jit(function).lower(*arguments).as_text()
    return len(re.findall(r"^ +%\S+ = ", text, re.MULTILINE))


def program_sizes():
    """Operations in jax.jit(predict) on 60 × 40, and compilations for other numbers of samples"""
    data = runs(0, Faults(), samples=200, channels=40)
    X_cal, X, compiled = data.X_cal[:, :60], data.X[:, :60], []
    for method in jc.UPLS(), jc.BLLS():
        model = jc.calibrate(method, X_cal, data.Y_cal)
        yield (
            f"size, {type(method).__name__}",
            {"operations": operations(jc.predict, model, X[:40])},
        )

    def listen(event, _, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jc.predict(model, X[:40])
    jax.monitoring.register_event_duration_secs_listener(listen)
    for count in 1, 7, 33, 200:
        jc.predict(model, X[:count])
    jax.monitoring.unregister_event_duration_listener(listen)
    yield "1, 7, 33 and 200 samples after 40", {"compilations": sum(compiled)}
