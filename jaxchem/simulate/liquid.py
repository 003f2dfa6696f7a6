"""Liquid chromatography with a diode array, whose peaks move between runs."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import einsum

from ..core import validation
from ..core.validation import Key
from .experiment import Experiment, bands
from .noises import unit_noise

_TIME, _WAVELENGTH = np.arange(80.0), np.arange(220.0, 340, 2)
_BANDS = [
    [(232, 12, 0.8), (274, 13, 0.6)],
    [(225, 10, 0.6), (252, 12, 0.9), (300, 14, 0.3)],
    [(240, 14, 0.7), (288, 16, 0.8)],  # the interferent
]
_MIDDLE, _WIDTH = 37, 3.5
_DESIGN = np.array([[1, 0], [0, 1], [0.2, 0.8], [0.8, 0.2], [0.5, 0.5], [1, 1]])


def lc_dad(
    key: Key = 0,
    *,
    samples: int = 20,
    noise: float = 2e-3,
    noise_kind: str = "white",
    interferent: float = 1.0,
    shift: float = 2.5,
    overlap: float = 0.19,
) -> Experiment:
    """Two analytes by LC-DAD, 80 times × 60 wavelengths, with an interferent between them.

    Peaks have a deviation of 3.5 s. `overlap` is the cosine between an analyte's peak and the
    interferent's; the default puts them 9 s apart. `interferent` multiplies its size. Each run is
    shifted by `shift` seconds (one deviation), each peak by a fifth of that more, and widths vary
    by 2 % for each second of it. With `shift=0` the data are trilinear.
    """
    return _lc_dad(
        validation.keys(key, 3),
        noise,
        noise_kind,
        interferent,
        shift,
        overlap,
        validation.count(samples, "samples"),
    )


@compiled("kind", "samples")
def _lc_dad(
    key: Array,
    noise: float,
    kind: str,
    interferent: float,
    shift: float,
    overlap: float,
    samples: int,
) -> Experiment:
    pure = jnp.asarray([bands(_WAVELENGTH, peaks) for peaks in _BANDS])
    drawn = draws.uniform(key[0], (samples, 3), minval=0.3, maxval=1).at[:, 2].multiply(interferent)
    amounts = jnp.concatenate([np.pad(_DESIGN, ((0, 0), (0, 1))), drawn])
    run, peak, broad = draws.normal(key[1], (3, len(amounts), 1, 3))
    centre = _MIDDLE + 2 * _WIDTH * jnp.sqrt(-jnp.log(overlap)) * np.array([[[-1, 1, 0]]])
    centre, width = centre + shift * (run[..., :1] + peak / 5), 1 + 0.02 * shift * broad
    elution = jnp.exp(-0.5 * ((_TIME[None, :, None] - centre) / (_WIDTH * width)) ** 2) / width
    X = einsum("nk,ntk,kw->ntw", amounts, elution, pure)
    X += noise * unit_noise(key[2], X, kind)
    axes = jnp.asarray(_TIME), jnp.asarray(_WAVELENGTH)
    return Experiment(
        X_cal=X[:6],
        Y_cal=jnp.asarray(_DESIGN),
        X=X[6:],
        Y=drawn[:, :2],
        spectra=pure,
        axes=axes,
        analytes=("A", "B"),
    )
