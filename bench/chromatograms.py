"""Whole GC×GC runs: resolution beside pyMCR, and how time and memory grow with the samples."""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxchem as jc

from .mcr import pymcr
from .timing import compare, heading, timed

pp = jc.preprocess
STEPS = 10


def align_and_resolve(images):
    aligned = pp.align(images, images[4], (2, 25)).reshape(len(images), -1)
    return jc.mcr_als(aligned, spectra=np.asarray(aligned)[[4, 9, 14]], tol=0, max_iter=STEPS)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def child(path, copies):
    """In a process of its own, since a peak of memory cannot be reset."""
    jax.block_until_ready(jax.jit(lambda x: x @ x)(np.ones((2, 2))))
    idle = peak_megabytes()
    images = np.tile(np.load(path, mmap_mode="r"), (copies, 1, 1))
    cold, _ = timed(lambda: align_and_resolve(images))
    memory = (peak_megabytes() - idle) / (images.nbytes / 1e6)
    warm = min(timed(lambda: align_and_resolve(images))[0] for _ in range(2))
    print(
        f"{len(images):4} samples: cold {cold:.1f} s, warm {warm:.2f} s, "
        f"{1e3 * warm / len(images):.0f} ms each; peak memory {memory:.1f} times the data"
    )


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
    print(
        "\naligned and resolved; memory is above the idle process, with the data and the compiler"
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "images.npy", images)
        for copies in (1, 3, 10):
            sys.stdout.flush()
            subprocess.run([sys.executable, "-m", __name__, str(path), str(copies)], check=True)


if __name__ == "__main__":
    child(sys.argv[1], int(sys.argv[2]))
