"""The figures of docs/accuracy.md and docs/papers.md."""

import jax

from . import arrays, chromatograms, moving, spectra, titrations


def main():
    for part in (spectra, arrays, titrations, chromatograms, moving):
        part.main()
        jax.clear_caches()  # each program holds memory maps, and a process has only so many
