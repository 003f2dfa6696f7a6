"""Whole GC×GC runs: resolution beside pyMCR, and how time and memory grow with the samples."""

import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from .mcr import pymcr
from .timing import compare, from_idle, heading, megabytes, timed

pp = jc.preprocess
STEPS = 10


def align_and_resolve(images):
    aligned = pp.align(images, images[4], (2, 25)).reshape(len(images), -1)
    return jc.mcr_als(aligned, spectra=np.asarray(aligned)[[4, 9, 14]], tol=0, max_iter=STEPS)


def child(path, copies):
    """In a process of its own: once with the compiler, then from idle again without it."""
    jax.block_until_ready(jax.jit(lambda x: x @ x)(np.ones((2, 2))))
    for label in ("cold", "warm"):
        idle, images = from_idle(), np.concatenate([np.load(path) for _ in range(copies)])
        seconds = timed(lambda images=images: align_and_resolve(images))[0]
        memory = (megabytes("VmHWM") - idle) / (images.nbytes / 1e6)
        each = 1e3 * seconds / len(images)
        print(
            f"{len(images):4} samples, {label}: {each:4.0f} ms each, {memory:4.1f} times the data"
        )
        del images


def main():
    data = jc.simulate.perfumes()
    images = pp.Baseline()(pp.Fold(6, 100)(np.vstack([data.X_cal, data.X])))
    aligned = np.asarray(pp.align(images, images[4], (2, 25))).reshape(15, -1)
    start = aligned[[4, 9, 14]]
    heading(f"mcr_als on aligned chromatograms beside pyMCR, {STEPS} steps")
    compare(
        "15 × 378,000, k=3",
        lambda: jc.mcr_als(aligned, spectra=start, tol=0, accelerate=False, max_iter=STEPS),
        lambda: pymcr(aligned, start, STEPS),
    )
    if sys.platform != "linux":
        return
    print("\naligned and resolved: time, and peak memory above the idle process, data included")
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "images.npy", images)
        for copies in (1, 3, 10):
            sys.stdout.flush()
            subprocess.run([sys.executable, "-m", __name__, str(path), str(copies)], check=True)


if __name__ == "__main__":
    child(sys.argv[1], int(sys.argv[2]))
