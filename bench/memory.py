"""The peak memory of `predict` with its defaults, each case in a process of its own."""

import ctypes
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from .interferents import SAMPLES, with_gaps


def megabytes(name):
    return int(Path("/proc/self/status").read_text().split(f"{name}:")[1].split()[0]) * 1024 / 1e6


def from_idle():
    """The process's memory now, with its peak reset."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return megabytes("VmRSS")


def child(folder, kind):
    """The second call of each size, since the first includes the compiler's memory."""
    model, samples = jc.load(Path(folder, "model")), with_gaps(np.load(Path(folder, "X.npy")), kind)
    for copies in 1, 10:
        jax.block_until_ready(jc.predict(model, np.tile(samples, (copies, 1, 1))))
        idle, X = from_idle(), np.concatenate([samples] * copies)
        jax.block_until_ready(jc.predict(model, X))
        peak, size = megabytes("VmHWM") - idle, X.nbytes / 1e6
        print(f"{kind:10}{len(X):6,} samples, {size:4.0f} MB: {peak / size:4.1f} times the data")
        del X


def main():
    if sys.platform != "linux":
        return
    print("\nBLLS on drinks: peak memory above the idle process, data and results included")
    data = jc.simulate.drinks(samples=SAMPLES)
    with tempfile.TemporaryDirectory() as folder:
        jc.save(jc.calibrate(jc.BLLS(2), data.X_cal, data.Y_cal), Path(folder, "model"))
        np.save(Path(folder, "X.npy"), data.X)
        for kind in "complete", "band":
            sys.stdout.flush()
            subprocess.run([sys.executable, "-m", __name__, folder, kind], check=True)


if __name__ == "__main__":
    child(*sys.argv[1:])
