"""A twin of the determination of pigments in olive oil by Lozano et al. (2013).

Sizes, the design of Table 1, emission maxima and elution times follow the paper. The band shapes
are invented.
"""

import itertools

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

_EMISSION = np.arange(620.0, 681)
_EXCITATION = np.arange(350.0, 491, 20)
_TIME = np.linspace(0.27, 1.1, 30)
# The four pigments, then the oil's own fluorescence.
_EMISSION_BANDS = [[(672, 10, 1)], [(663, 11, 1)], [(671, 10, 1)], [(658, 10, 1)], [(655, 24, 1)]]
_EXCITATION_BANDS = [
    [(430, 14, 32), (400, 28, 20)],
    [(465, 14, 24), (430, 24, 7)],
    [(410, 15, 26), (375, 24, 14)],
    [(436, 13, 52), (408, 22, 18)],
    [(395, 45, 18)],
]
_ELUTION = np.array([0.52, 0.41, 0.9, 0.77, 0.64])
_WIDTH = np.array([0.04, 0.04, 0.05, 0.045, 0.16])
_DESIGN = np.vstack(
    [
        np.array(list(itertools.product([0.5, 1.5], repeat=4)))[:, ::-1],
        np.ones((2, 4)),
        np.eye(4),
        [[1, 0, 1, 0], [0, 1, 0, 1], [0, 0, 0, 0]],
    ]
)


def oils(
    key: Key = 0,
    *,
    samples: int = 16,
    noise: float = 0.2,
    noise_kind: str = "white",
    interferent: float = 1.0,
    jitter: float = 0.005,
) -> Experiment:
    """Chlorophylls and pheophytins (µg/mL) by LC with fluorescence: 61 × 8 × 30 a sample.

    The axes are emission, excitation and time. Each excitation is an injection of its own, whose
    peaks shift by `jitter` minutes (one deviation). The 25 standards are clean. Each of the
    `samples` holds 0.35 to 1.1 µg/mL of every pigment and one broad interferent, whose size
    `interferent` multiplies.
    """
    return _oils(
        validation.keys(key, 4),
        noise,
        noise_kind,
        interferent,
        jitter,
        validation.count(samples, "samples"),
    )


@compiled("kind", "samples")
def _oils(
    key: Array, noise: float, kind: str, interferent: float, jitter: float, samples: int
) -> Experiment:
    emission = jnp.asarray([bands(_EMISSION, peaks) for peaks in _EMISSION_BANDS])
    excitation = jnp.asarray([bands(_EXCITATION, peaks) for peaks in _EXCITATION_BANDS])
    Y = draws.uniform(key[0], (samples, 4), minval=0.35, maxval=1.1)
    oil = interferent * draws.uniform(key[1], (samples, 1), minval=0.5, maxval=1.5)
    amounts = jnp.concatenate([np.pad(_DESIGN, ((0, 0), (0, 1))), jnp.concatenate([Y, oil], 1)])
    time = _TIME[None, None, None] - jitter * draws.normal(key[2], (len(amounts), 1, 8, 1))
    centre, width = _ELUTION[None, :, None, None], _WIDTH[None, :, None, None]
    elution = jnp.exp(-0.5 * ((time - centre) / width) ** 2)
    X = einsum("na,am,ax,naxt->nmxt", amounts, emission, excitation, elution)
    X += noise * unit_noise(key[3], X, kind)
    axes = tuple(map(jnp.asarray, (_EMISSION, _EXCITATION, _TIME)))
    analytes = "chlorophyll a", "chlorophyll b", "pheophytin a", "pheophytin b"
    return Experiment(
        X_cal=X[:25],
        Y_cal=jnp.asarray(_DESIGN),
        X=X[25:],
        Y=Y,
        spectra=emission,
        axes=axes,
        analytes=analytes,
    )
