"""The figures of docs/accuracy.md and docs/papers.md."""

from . import arrays, chromatograms, spectra, titrations


def main():
    for part in (spectra, arrays, titrations, chromatograms):
        part.main()
