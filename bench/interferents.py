"""RBL and RTL on the twins, beside the published procedure and beside Gauss-Newton in NumPy."""

import itertools
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from .peers.projected import Projected
from .peers.published import published
from .timing import compare, from_idle, heading, megabytes

SAMPLES = 500
PUBLISHED_SAMPLES = 8
BAND = 0.1  # of each mode's length


def calibrated(data, method):
    """BLLS for all four analytes at once, or U-PLS for the first, and what a peer needs of it."""
    if isinstance(method, jc.BLLS):
        model = jc.calibrate(method, data.X_cal, data.Y_cal)
        profiles = [np.asarray(p).reshape(len(p), 4, -1) for p in model.fit.profiles]
        subscripts = "ias,jas->aij" if len(profiles) == 2 else "ias,jas,kas->aijk"
        return model, np.einsum(subscripts, *profiles), 0, lambda scores: scores
    model = jc.calibrate(method, data.X_cal, data.Y_cal[:, 0])
    signals, mean = np.asarray(model.fit.loadings[0]), np.asarray(model.fit.x_mean[0])
    slopes = signals.reshape(4, -1) @ np.asarray(model.fit.regression[0])
    return model, signals, mean, lambda scores: scores @ slopes + np.asarray(model.fit.y_mean)


def with_gaps(X, kind):
    """One missing cell in each sample, or a band across its first two modes, as scatter leaves."""
    rows, columns = np.ix_(*(np.linspace(0, 1, size) for size in X.shape[1:3]))
    X = np.array(X)
    if kind == "band":
        X[:, np.abs(rows - columns) < BAND / 2] = np.nan
    elif kind == "one cell":
        X[(slice(None), *(size // 2 for size in X.shape[1:]))] = np.nan
    return X


def case(label, data, calibration, rank, **options):
    model, signals, mean, read = calibration
    X, own = np.asarray(data.X), Projected(signals, rank)
    peers = {"published": (lambda x: published(signals, x, rank), PUBLISHED_SAMPLES)}
    if options:
        peers["NumPy"] = own.scores, SAMPLES // 2
    for name, (scores, count) in peers.items():
        _, found, expected = compare(
            f"{label}, {name}",
            lambda: jc.predict(model, X, **options),
            lambda scores=scores, count=count: [read(scores(x - mean)) for x in X[:count]],
            len(X) / count,
        )
        true = data.Y[:count, : found.concentrations.shape[1]]
        ours, peer = (
            np.abs(np.array(y[:count]) - true).max() for y in (found.concentrations, expected)
        )
        print(f"{'':30}largest error on {count} samples: ours {ours:.3f}, peer {peer:.3f}")


def peak_memory(folder, kind):
    """The second call of each size, since the first includes the compiler's memory."""
    model, samples = jc.load(Path(folder, "model")), with_gaps(np.load(Path(folder, "X.npy")), kind)
    for copies in 1, 10:
        jax.block_until_ready(jc.predict(model, np.tile(samples, (copies, 1, 1))))
        idle, X = from_idle(), np.concatenate([samples] * copies)
        jax.block_until_ready(jc.predict(model, X))
        peak, size = megabytes("VmHWM") - idle, X.nbytes / 1e6
        print(f"{kind:10}{len(X):6,} samples, {size:4.0f} MB: {peak / size:4.1f} times the data")
        del X


def memory(model, X):
    """Each kind of sample in a process of its own."""
    if sys.platform != "linux":
        return
    print("\nBLLS on drinks: peak memory above the idle process, data and results included")
    with tempfile.TemporaryDirectory() as folder:
        jc.save(model, Path(folder, "model"))
        np.save(Path(folder, "X.npy"), X)
        for kind in "complete", "band":
            sys.stdout.flush()
            subprocess.run([sys.executable, "-m", __name__, folder, kind], check=True)


def main():
    heading(f"predict on {SAMPLES} samples, with the peer's time scaled from fewer")
    drinks, oils = jc.simulate.drinks(samples=SAMPLES), jc.simulate.oils(samples=SAMPLES)
    complete = []
    for name, data, species, rank in ("RBL", drinks, 2, 2), ("RTL", oils, 1, 1):
        blls = calibrated(data, jc.BLLS(species))
        case(f"BLLS/{name}", data, blls, rank)
        case(f"BLLS/{name}, given", data, blls, rank, interferents=rank, shifts=False)
        case(f"U-PLS/{name}", data, calibrated(data, jc.UPLS(4)), rank)
        complete.append((name, blls[0], np.asarray(data.X)))
    heading("the same with missing cells in every sample; the peer is our call without them")
    for (name, model, X), kind in itertools.product(complete, ("one cell", "band")):
        gappy = with_gaps(X, kind)
        compare(
            f"BLLS/{name}, {kind}", partial(jc.predict, model, gappy), partial(jc.predict, model, X)
        )
    memory(*complete[0][1:])


if __name__ == "__main__":
    peak_memory(*sys.argv[1:])
