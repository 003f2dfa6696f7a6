"""Twins of the two experiments of de Oliveira et al. (Talanta 2014).

Sizes, ranges and designs follow the paper. The spectra are invented, with bands where it
describes them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import matmul

from ..core import validation
from ..core.validation import Key
from ..preprocess import MSC, kennard_stone
from .experiment import Experiment, bands
from .noises import unit_noise

_NIR = np.concatenate([np.linspace(1105, 1677, 801), np.linspace(2111, 3216, 423)])
_DIESEL = [
    *[(1150, 12, 0.12), (1192, 16, 0.55), (1212, 14, 0.62), (1392, 14, 0.42), (1415, 20, 0.36)],
    *[(1640, 18, 0.2), (1700, 22, 1.1), (2310, 22, 1.5), (2350, 18, 1.1), (2420, 70, 0.75)],
    (3260, 70, 1.3),
]
_BIODIESEL = [
    *[(1168, 12, 0.2), (1192, 16, 0.36), (1211, 14, 0.66), (1392, 14, 0.34), (1418, 22, 0.42)],
    *[(1662, 10, 0.4), (1705, 22, 1.0), (2143, 14, 0.35), (2260, 14, 0.5), (2308, 22, 1.45)],
    *[(2348, 18, 1.05), (2440, 75, 0.7), (2885, 22, 1.1), (3270, 70, 1.2)],
]

_VISIBLE = np.linspace(370, 670, 151)
_MIXTURE = [
    [(350, 32, 0.55), (430, 45, 0.05)],  # peanut
    [(335, 48, 0.75), (412, 16, 0.04), (668, 10, 0.02)],  # sesame
    [(360, 22, 0.5), (455, 60, 0.09)],  # jatropha
    [(350, 35, 0.8), (424, 15, 1.1), (450, 13, 1.55), (478, 13, 1.3), (668, 10, 0.05)],  # soybean
    [(340, 26, 2e-5)],  # BHT, for each ppm
    [(360, 30, 1.2e-4), (445, 36, 1.6e-4), (520, 45, 3e-5)],  # PDA, for each ppm
]


def biodiesel(key: Key = 0, *, noise: float = 5e-4, noise_kind: str = "white") -> Experiment:
    """Biodiesel in diesel, 0 to 20.5 % v/v, by NIR: 36 × 1224, in an aged and a fresh batch.

    Ageing cuts the response to three quarters, and each blend strays from its label by 0.35 % v/v.
    Spectra carry an offset and a gain of their own, and `noise` in absorbance.
    Kennard-Stone picks two thirds of each batch as standards.
    """
    aged, fresh = ("aged",), ("fresh",)
    return _biodiesel(validation.keys(key, 5), noise, noise_kind)._replace(
        batch_cal=aged * 19 + fresh * 5, batch=aged * 9 + fresh * 3
    )


@compiled("kind")
def _biodiesel(key: Array, noise: float, kind: str) -> Experiment:
    pure = jnp.asarray(np.stack([bands(_NIR, _BIODIESEL), bands(_NIR, _DIESEL)]))
    levels = np.concatenate([np.linspace(0, 20.5, 28), np.linspace(1, 20, 8)])
    label = jnp.clip(levels + draws.uniform(key[0], (36,), minval=-0.3, maxval=0.3), 0, 20.5)
    response = np.where(np.arange(36) < 28, 0.75, 1.0)
    share = jnp.maximum(response * (label + 0.35 * draws.normal(key[1], (36,))), 0) / 100
    X = matmul(jnp.stack([share, 1 - share], axis=1), pure)
    X = X * (1 + 0.02 * draws.normal(key[2], (36, 1))) + 0.02 * draws.normal(key[3], (36, 1))
    X = X + noise * unit_noise(key[4], X, kind)
    level = MSC()(X)
    chosen = jnp.concatenate([kennard_stone(level[:28], 19), 28 + kennard_stone(level[28:], 5)])
    return _split(X, label[:, None], chosen, pure, _NIR, ("biodiesel",))


def antioxidant(key: Key = 0, *, noise: float = 1e-3, noise_kind: str = "white") -> Experiment:
    """Soybean biodiesel (% w/w) and the antioxidant PDA (ppm) by UV-visible: 62 × 151.

    The mixtures also hold three other biodiesels and BHT. PDA gives a few percent of the signal,
    under the soybean bands. Spectra carry an offset and `noise` in absorbance. The 41
    standards span the range of PDA.
    """
    return _antioxidant(validation.keys(key, 4), noise, noise_kind)


@compiled("kind")
def _antioxidant(key: Array, noise: float, kind: str) -> Experiment:
    pure = jnp.asarray(np.stack([bands(_VISIBLE, peaks) for peaks in _MIXTURE]))
    shares = draws.uniform(key[0], (62, 4))
    soybean = 0.53 * shares[:, :1] ** 1.35
    others = -jnp.log1p(-shares[:, 1:])  # normalised, these are uniform over the simplex
    others = (1 - soybean) * others / jnp.sum(others, axis=1, keepdims=True)
    additives = 1 + np.array([[2631, 1005]]) * draws.uniform(key[1], (62, 2)) ** 2.2
    X = matmul(jnp.concatenate([others, soybean, additives], axis=1), pure)
    X = X + 0.01 * draws.normal(key[2], (62, 1)) + noise * unit_noise(key[3], X, kind)
    Y = jnp.concatenate([100 * soybean, additives[:, 1:]], axis=1)
    chosen = jnp.argsort(Y[:, 1])[np.round(np.linspace(0, 61, 41)).astype(int)]
    return _split(X, Y, chosen, pure, _VISIBLE, ("soybean biodiesel", "PDA"))


def _split(
    X: Array, Y: Array, chosen: Array, pure: Array, axis: np.ndarray, analytes: tuple[str, ...]
) -> Experiment:
    order = jnp.argsort(jnp.ones(len(X), int).at[chosen].set(0))
    cal, test = order[: len(chosen)], order[len(chosen) :]
    return Experiment(
        X_cal=X[cal],
        Y_cal=Y[cal],
        X=X[test],
        Y=Y[test],
        spectra=pure,
        axes=(jnp.asarray(axis),),
        analytes=analytes,
    )
