"""Whole studies beside a two-process pool of the peers, and how bulk prediction scales.

Each of our cases runs in a fresh process, so that its time includes compilation and its peak
memory is its own. A peer would take up to an hour, so it runs a part and is scaled.
"""

import multiprocessing
import os
import re
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxchem as jc

from .mcr import STEPS, mixtures, pymcr
from .peers.published import published, truncated_svd
from .runs import Faults, runs
from .startup import run
from .timing import timed

SAMPLES = 100  # in a replicate of the RBL study
SHAPES = [(36, 1224, 2), (62, 151, 6)]  # of the two experiments of de Oliveira et al.


def fresh(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def measure(function):
    """Seconds, busy cores, peak MB and the result."""
    start, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
    result = function()
    elapsed = time.perf_counter() - start
    busy = (sum(resource.getrusage(resource.RUSAGE_SELF)[:2]) - used) / elapsed
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3
    return elapsed, busy, peak, result


def rbl_study(replicates):
    def study():
        table = jc.study(
            jc.simulate.drinks, jc.BLLS(2), {"samples": SAMPLES}, replicates=replicates
        )
        return np.sqrt(np.mean(table["rmsep"] ** 2))

    return measure(study)


def eems(key, noise=0.01, overlap=0.5, shift=0.0):
    """A simulator as a user would write it: 8 standards, and 5 samples with an interferent."""
    keys = jax.random.split(key, 5)
    places = jnp.array([0.3, 0.7, 0.3 + 0.3 * (1 - overlap)])[:, None]
    late = shift / 23 * jax.random.normal(keys[4], (13, 1, 1))  # in points, in each run
    emission = jnp.exp(-0.5 * ((jnp.linspace(0, 1, 24)[None] - places - late) / 0.12) ** 2)
    excitation = jnp.exp(-0.5 * ((jnp.linspace(0, 1, 16)[None] - places) / 0.12) ** 2)
    Y_cal, Y = (
        jax.random.uniform(keys[i], shape, minval=0.1) for i, shape in enumerate([(8, 2), (5, 3)])
    )
    amounts = jnp.vstack([jnp.pad(Y_cal, ((0, 0), (0, 1))), Y])
    X = jnp.einsum("nk,nkj,kl->njl", amounts, emission, excitation)
    X_cal = X[:8] + noise * jax.random.normal(keys[2], (8, 24, 16))
    return X_cal, Y_cal, X[8:] + noise * jax.random.normal(keys[3], (5, 24, 16)), Y[:, :2]


def own_study(shift=0.0):
    conditions = {"noise": [0.005, 0.02, 0.05], "overlap": [0.2, 0.5, 0.8], "shift": shift}
    return measure(lambda: jc.study(eems, [jc.BLLS(), jc.UPLS()], conditions)["rmsep"].mean())


def first_gradient():
    data = runs(0, Faults(), channels=40)

    def squared_error(X_cal, X):
        model = jc.calibrate(jc.BLLS(), X_cal, data.Y_cal)
        return jnp.mean((jc.predict(model, X, interferents=1).concentrations - data.Y) ** 2)

    gradient = jax.jit(jax.grad(squared_error, (0, 1)))
    return measure(lambda: jax.device_get(gradient(data.X_cal[:, :60], data.X[:, :60])))[0]


def rbl_peer(data):
    pure = np.tensordot(np.linalg.pinv(data.Y_cal), data.X_cal, 1)
    signals = np.array([truncated_svd(signal, 2) for signal in pure])
    return np.array([published(signals, x, 2) for x in data.X]) - data.Y


def mcr_study(shape, replicates):
    """The error of the fitted data in the middle channel, from a fixed start."""
    rows, channels, k = shape
    start = mixtures(*shape)[1]
    centres = np.linspace(0.2, 0.8, k)[:, None]
    spectra = np.exp(-0.5 * ((np.linspace(0, 1, channels) - centres) / (0.5 / k)) ** 2)

    def simulator(key):
        amounts, noise = jax.random.split(key)
        clean = jax.random.uniform(amounts, (rows, k)) @ spectra
        data = clean + 0.01 * jax.random.normal(noise, clean.shape)
        return data, clean[:, channels // 2], data, clean[:, channels // 2]

    def mcr_als(data):
        fit = jc.mcr_als(data.X, spectra=start, tol=0, accelerate=False, max_iter=STEPS)
        fitted = fit.concentrations @ fit.spectra[:, channels // 2, None]
        return jc.Prediction(fitted, jnp.zeros(rows), jnp.zeros(rows, int))

    return measure(lambda: jc.study(simulator, mcr_als, replicates=replicates)["rmsep"][0])


def mcr_peer(shape):
    return pymcr(*mixtures(*shape), STEPS)


def pooled(function, tasks):
    """The seconds that two started processes take, with one BLAS thread each, and the results."""
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(function, tasks[:2]))
        start = time.perf_counter()
        results = list(pool.map(function, tasks))
        elapsed = time.perf_counter() - start
    del os.environ["OPENBLAS_NUM_THREADS"]
    return elapsed, results


def report(label, ours, peer):
    elapsed, busy, peak, error = ours
    print(
        f"{label:34}{elapsed:6.1f} s, {busy:.2f} cores, {peak:.0f} MB, RMSEP {error:.4f}; "
        f"peer {peer:.0f} s: {peer / elapsed:.0f}×",
        flush=True,
    )


def bulk(source, samples, folder):
    """Cost a sample in ms, without compilation, and peak MB."""
    data = jax.device_get(jc.simulate.lc_dad(samples=500, shift=0.0))
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal, shifts=False)
    if source == "memory map":
        path = Path(folder) / "samples.f64"
        with path.open("wb") as file:
            for _ in range(samples // 500):
                file.write(data.X.tobytes())
        X = np.memmap(path, np.float64, "r", shape=(samples, *data.X.shape[1:]))
    else:
        X = (data.X for _ in range(samples // 500))
    jc.predict(model, iter([data.X]), chunk=500)
    elapsed, _, peak, found = measure(lambda: jc.predict(model, X, chunk=500))
    np.testing.assert_allclose(found.concentrations[-500:], data.Y, atol=0.01)
    return 1e3 * elapsed / samples, peak


def main():
    importing = statistics.median(timed(lambda: run("-c", "import jax"))[0] for _ in range(5))
    print(f"\ncompilation included, as a multiple of `import jax` ({importing:.2f} s)")
    print(f"{'900 replicates, BLLS and UPLS':34}{fresh(own_study)[0] / importing:6.1f}")
    print(f"{'the same with moving peaks':34}{fresh(own_study, 1.0)[0] / importing:6.1f}")
    print(f"{'a first jit(grad)':34}{fresh(first_gradient) / importing:6.1f}")
    print("\nstudies, compilation included")
    tasks = [jax.device_get(jc.simulate.drinks(key, samples=SAMPLES)) for key in range(4)]
    elapsed, errors = pooled(rbl_peer, tasks)
    report("100,000 RBL predictions", fresh(rbl_study, 1000), elapsed * 1000 / len(tasks))
    print(f"{'':34}the peer's RMSEP {np.sqrt(np.mean(np.square(errors))):.4f}")
    elapsed, _, peak, _ = fresh(rbl_study, 10)
    print(f"{'1,000 RBL predictions':34}{elapsed:6.1f} s, {peak:.0f} MB")
    for shape in SHAPES:
        peer = pooled(mcr_peer, [shape] * 40)[0] * 10_000 / 40
        report(f"10,000 MCR-ALS fits, {shape}", fresh(mcr_study, shape, 10_000), peer)
    print("\nbulk prediction of 80 × 60 samples with BLLS")
    with tempfile.TemporaryDirectory() as folder:
        for source in "memory map", "stream":
            for samples in 1000, 100_000:
                cost, peak = fresh(bulk, source, samples, folder)
                print(f"{source:12}{samples:8,}{cost:8.3f} ms a sample{peak:7.0f} MB", flush=True)
