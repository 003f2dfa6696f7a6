"""A twin of the determination of four colorants in powder drinks by a pH gradient.

Sizes, design and pKa values follow the paper. The spectra are invented, with each dye's maximum
where it is known to lie and a basic form much like the acid one.
"""

import jax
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

_WAVELENGTH = np.arange(340.0, 751, 2)
_TIME = 2.0 * np.arange(76)
_PKA = np.array([9.4, 10.4, 11.4, 12.2])
_DYES = [  # acid and base forms, in absorbance for each mg/L
    [[(427, 38, 0.046)], [(405, 42, 0.036)]],
    [[(482, 32, 0.047), (412, 28, 0.014)], [(462, 45, 0.028), (390, 30, 0.008)]],
    [[(504, 36, 0.05), (410, 26, 0.011)], [(480, 48, 0.031), (380, 28, 0.009)]],
    [[(610, 27, 0.042), (565, 35, 0.009), (335, 22, 0.015)], [(606, 31, 0.03), (440, 40, 0.006)]],
]


def drinks(
    key: Key = 0,
    *,
    samples: int = 30,
    noise: float = 2e-3,
    noise_kind: str = "white",
    interferent: float = 1.0,
) -> Experiment:
    """Four dyes (mg/L) by absorbance along a flow-injection pH gradient: 206 × 76 a sample.

    The 24 standards are pure, at 2 to 20 mg/L. Each of the `samples` holds up to 12 mg/L of every
    dye and a background with an acid and a basic form, whose size, bands and pKa (7 to 8.5)
    vary by sample. `noise` is in absorbance, and `interferent` multiplies the background.
    """
    return _drinks(
        validation.keys(key, 4),
        noise,
        noise_kind,
        interferent,
        validation.count(samples, "samples"),
    )


def _forms(pka: Array) -> Array:
    """(..., 2, times): acid and base fractions as alkali takes the pH from 5.5 to 12.8 and back."""
    late = np.maximum(_TIME - 20, 0) / 40
    ph = 5.5 + 7.3 * (late * np.exp(1 - late)) ** 2
    base = jax.nn.sigmoid(np.log(10) * (ph.reshape(*[1] * pka.ndim, -1) - pka[..., None]))
    return jnp.stack([1 - base, base], axis=-2)


@compiled("kind", "samples")
def _drinks(key: Array, noise: float, kind: str, interferent: float, samples: int) -> Experiment:
    pure = jnp.asarray([[bands(_WAVELENGTH, form) for form in dye] for dye in _DYES])
    signals = einsum("asw,ast->awt", pure, _forms(jnp.asarray(_PKA)))
    Y_cal = jnp.asarray(np.kron(np.eye(4), np.array([[2, 4, 8, 12, 16, 20.0]]).T))
    Y = 12 * draws.uniform(key[0], (samples, 4))
    size, centre, shift, pka = draws.uniform(key[1], (4, samples, 1, 1))
    centres = 380 + 50 * centre + np.array([[[0], [1]]]) * (30 + 30 * shift)
    band = jnp.exp(-0.5 * ((_WAVELENGTH[None, None] - centres) / 55) ** 2)
    haze = (340 / _WAVELENGTH[None, None]) ** 3
    background = interferent * (0.1 + 0.3 * size) * (band + 0.7 * haze)
    X = einsum("na,awt->nwt", Y, signals)
    X += einsum("nsw,nst->nwt", background, _forms(7 + 1.5 * pka[:, 0, 0]))
    X_cal = einsum("na,awt->nwt", Y_cal, signals)
    return Experiment(
        X_cal=X_cal + noise * unit_noise(key[2], X_cal, kind),
        Y_cal=Y_cal,
        X=X + noise * unit_noise(key[3], X, kind),
        Y=Y,
        spectra=pure.reshape(8, -1),
        axes=(jnp.asarray(_WAVELENGTH), jnp.asarray(_TIME)),
        analytes=("tartrazine", "sunset yellow", "allura red", "indigo carmine"),
    )
