"""Liquid chromatography with a diode array, whose peaks move between runs."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxchem_kernels.products import einsum

from .. import _validate
from .experiment import Experiment, bands

_TIME, _WAVELENGTH = np.arange(80.0), np.arange(220.0, 340, 2)
_BANDS = [
    [(232, 12, 0.8), (274, 13, 0.6)],
    [(225, 10, 0.6), (252, 12, 0.9), (300, 14, 0.3)],
    [(240, 14, 0.7), (288, 16, 0.8)],  # the interferent
]
_ELUTION, _WIDTH = np.array([28.0, 46, 37]), 3.5
_DESIGN = np.array([[1, 0], [0, 1], [0.2, 0.8], [0.8, 0.2], [0.5, 0.5], [1, 1]])


def lc_dad(
    key: Any = 0, *, samples: int = 20, noise: float = 2e-3, shift: float = 2.5
) -> Experiment:
    """Two analytes by LC-DAD, 80 times × 60 wavelengths, with an interferent between them.

    Peaks have a deviation of 3.5 s and lie 9 s apart. Each run is shifted by `shift` seconds (one
    deviation), each peak by a fifth of that more, and widths vary by 5 %. `noise` is white.
    """
    return _lc_dad(_validate.keys(key, 3), noise, shift, _validate.count(samples, "samples"))


@partial(jax.jit, static_argnums=3)
def _lc_dad(key: Array, noise: float, shift: float, samples: int) -> Experiment:
    pure = jnp.asarray([bands(_WAVELENGTH, peaks) for peaks in _BANDS])
    drawn = random.uniform(key[0], (samples, 3), minval=0.3, maxval=1)
    amounts = jnp.concatenate([np.pad(_DESIGN, ((0, 0), (0, 1))), drawn])
    run, peak, broad = random.normal(key[1], (3, len(amounts), 1, 3))
    centre, width = _ELUTION[None, None] + shift * (run[..., :1] + peak / 5), 1 + 0.05 * broad
    elution = jnp.exp(-0.5 * ((_TIME[None, :, None] - centre) / (_WIDTH * width)) ** 2) / width
    X = einsum("nk,ntk,kw->ntw", amounts, elution, pure)
    X += noise * random.normal(key[2], X.shape)
    axes = jnp.asarray(_TIME), jnp.asarray(_WAVELENGTH)
    return Experiment(X[:6], jnp.asarray(_DESIGN), X[6:], drawn[:, :2], pure, axes, ("A", "B"))
