"""A simulated Raman map, and how long and how much memory its resolution takes."""

import numpy as np
from scipy.ndimage import gaussian_filter

import jaxchem as jc

from ..mcr import pymcr
from ..timing import from_idle, megabytes, timed, typical

SWEEPS = 20


def raman_map(seed, side=40, channels=200, noise=0.02):
    """Grains of three compounds with narrow bands on a broad fluorescence, and shot noise."""
    rng, axis = np.random.default_rng(seed), np.linspace(0, 1, channels)
    fields = gaussian_filter(rng.normal(size=(side, side, 3)), (3, 3, 0))
    shares = np.exp(2.5 * fields / fields.std())
    maps = shares / shares.sum(axis=2, keepdims=True) * rng.uniform(0.8, 1.2, (side, side, 1))
    centres, heights = rng.random((3, 6, 1)), rng.uniform(0.2, 1, (3, 6, 1))
    spectra = np.sum(heights / (1 + ((axis - centres) / 0.01) ** 2), axis=1)
    spectra += 0.2 * rng.random((3, 1)) * np.exp(-(((axis - 0.5) / 0.5) ** 2))
    cube = maps @ spectra
    for row in cube:
        row += noise * np.sqrt(row + 0.2) * rng.normal(size=row.shape)
    return cube, maps, spectra


def correlations(found, true):
    """Of each true map with the found one that is most like it."""
    found, true = (np.asarray(maps).reshape(-1, maps.shape[-1]) for maps in (found, true))
    seen = ~np.isnan(found).any(axis=1)
    return np.corrcoef(true[seen].T, found[seen].T)[: true.shape[1], true.shape[1] :].max(axis=1)


def main():
    print("\nsimulated Raman maps of 200 channels")
    jc.mcr_als(raman_map(0)[0], 3, image=True)  # so that the compiler's own memory is not counted
    for side in 158, 500:
        cube, maps, spectra = raman_map(0, side)
        before = from_idle()
        first, fit = timed(lambda cube=cube: jc.mcr_als(cube, 3, image=True))
        memory = 1 + (megabytes("VmHWM") - before) / (cube.nbytes / 1e6)
        again = typical(lambda cube=cube: jc.mcr_als(cube, 3, image=True))[0]
        textbook = {"spectra": spectra + 0.05, "tol": 0, "accelerate": False, "max_iter": SWEEPS}

        def sweeps(cube=cube, textbook=textbook):
            return jc.mcr_als(cube, image=True, **textbook)

        timed(sweeps)
        ours = typical(sweeps, 2)[0]
        peer = (
            timed(
                lambda cube=cube, start=textbook["spectra"]: pymcr(cube.reshape(-1, 200), start, 2)
            )[0]
            * SWEEPS
            / 2
        )
        print(
            f"{side} × {side}: first {first:.1f} s, then {again:.2f} s for {fit.iterations} sweeps",
            f"r ≥ {correlations(fit.concentrations, maps).min():.4f}",
            f"{memory:.1f} times the data's memory",
            f"{SWEEPS} sweeps in {ours:.2f} s, {peer / ours:.0f}× pyMCR's speed",
            sep="; ",
        )


if __name__ == "__main__":
    main()
