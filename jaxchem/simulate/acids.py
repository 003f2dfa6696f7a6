"""A twin of the FT-IR titrations of Diewok et al. (Anal. Chem. 2003).

Sizes, the samples of Table 2 and the pKa values follow the paper. The spectra are invented.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import matmul

from ..core import validation
from ..core.validation import Key
from ..models.acid_base import fractions
from ..preprocess import SavitzkyGolay
from .experiment import Experiment, bands
from .noises import unit_noise

_WAVENUMBER = np.linspace(1540, 1000, 210)
_PKA = [[3.40, 5.11], [2.98, 4.34], [3.85]]
_BANDS = [  # absorbance for each g/L, in thousandths
    [(1402, 16, 0.5), (1350, 18, 0.4), (1275, 18, 0.8), (1230, 18, 1.0),  # H2M
     (1190, 15, 0.7), (1108, 13, 0.9)],
    [(1400, 15, 1.3), (1355, 17, 0.5), (1310, 16, 0.4), (1265, 19, 0.5),  # HM
     (1222, 18, 0.6), (1100, 13, 0.8)],
    [(1396, 14, 2.1), (1358, 15, 0.6), (1316, 14, 0.5), (1192, 16, 0.25),  # M
     (1093, 13, 0.7), (1042, 13, 0.3)],
    [(1410, 18, 0.35), (1335, 18, 0.3), (1268, 19, 1.0), (1222, 17, 0.7),  # H2T
     (1136, 13, 1.1), (1090, 12, 0.9)],
    [(1404, 15, 1.0), (1340, 17, 0.5), (1302, 15, 0.6), (1262, 18, 0.6),  # HT
     (1130, 13, 0.9), (1078, 12, 0.8)],
    [(1398, 14, 1.5), (1362, 14, 1.0), (1320, 15, 0.4), (1230, 17, 0.2),  # T
     (1120, 13, 0.7), (1068, 12, 0.9)],
    [(1457, 11, 0.5), (1380, 14, 0.3), (1238, 20, 1.2), (1132, 12, 1.3),  # HL
     (1046, 11, 0.4)],
    [(1456, 11, 0.7), (1416, 13, 1.4), (1364, 12, 0.6), (1316, 13, 0.5),  # L
     (1124, 12, 1.0), (1042, 11, 0.6)],
    [(1428, 25, 0.3), (1370, 20, 0.3), (1268, 18, 0.2), (1138, 13, 0.8),  # sucrose
     (1110, 12, 0.6), (1056, 15, 1.8), (1000, 13, 1.2)],
]  # fmt: skip
# Malic, tartaric and lactic acid and sucrose, in g/L: two standards, then the samples.
_SAMPLES = np.array([
    [1.5, 0, 0, 0], [0, 1.5, 0, 0], [0.735, 0, 0, 24], [1.626, 0, 0, 24], [1.509, 0, 1.715, 0],
    [1.08, 0, 2.01, 0], [2.908, 2.801, 0, 0], [1.458, 1.462, 0, 0], [2.92, 1.368, 0, 0],
    [1.272, 2.503, 0, 0], [5.522, 0.804, 0, 0], [0.813, 5.591, 0, 0], [2.044, 0.958, 0, 24],
])  # fmt: skip
_ROWS = [33, 31, 25, 28, 30, 27, 35, 32, 29, 34, 26, 31, 30]


def acids(key: Key = 0, *, noise: float = 0.01, noise_kind: str = "white") -> Experiment:
    """Malic and tartaric acid (g/L) by infrared titration: 25 to 35 pH values × 210 channels.

    There is one standard of each, and 11 mixtures, some with lactic acid or sucrose. Short runs
    are padded with NaN. Each run's pKa values drift together by up to 0.15, and apart by 0.08.
    The spectra lie on a broad baseline that follows the pH, which `SavitzkyGolay(11, 2, 2)`
    removes. After that step the noise is `noise` times the malic standard's largest signal;
    0.0016 equals 1 % of its root mean square.
    """
    return _acids(validation.keys(key, 5), noise, noise_kind)


@compiled("kind")
def _acids(key: Array, noise: float, kind: str) -> Experiment:
    pure = 1e-3 * jnp.asarray([bands(_WAVENUMBER, peaks) for peaks in _BANDS])
    grid = [np.r_[11, 9, 7.5, np.linspace(6.5, 1, n - 3), [np.nan] * (35 - n)] for n in _ROWS]
    ph = np.array(grid) + 0.03 * draws.normal(key[0], (13, 35))
    drift = draws.uniform(key[1], (13, 1), minval=-0.15, maxval=0.15)
    drift = drift + draws.uniform(key[2], (13, 5), minval=-0.08, maxval=0.08)

    def run(amounts: Array, ph: Array, drift: Array) -> Array:
        shifts = jnp.split(drift, [2, 4])
        forms = [
            fractions(jnp.array(pka) + shift, ph) for pka, shift in zip(_PKA, shifts, strict=True)
        ]
        forms.append(jnp.ones((35, 1)))
        return matmul(
            jnp.concatenate([a * f for a, f in zip(amounts, forms, strict=True)], 1), pure
        )

    X = jax.vmap(run)(jnp.asarray(_SAMPLES), ph, drift)
    water = bands(_WAVENUMBER, [(1200, 450, 1.0)])[None, None]
    acidity = jax.nn.sigmoid(2 * (3 - ph))[..., None]
    baseline = (2e-3 + 4e-3 * acidity) * water + 2e-3 * draws.normal(key[3], (13, 35, 1))
    derivative = SavitzkyGolay(11, 2, 2)
    gain = np.linalg.norm(derivative._taps()[5])
    deviation = noise * jnp.nanmax(jnp.abs(derivative.apply(X[:1]))) / gain
    X += baseline + deviation * unit_noise(key[4], X, kind)
    Y, axes = jnp.asarray(_SAMPLES[:, :2]), (jnp.arange(35), jnp.asarray(_WAVENUMBER))
    analytes = "malic acid", "tartaric acid"
    return Experiment(
        X_cal=X[:2],
        Y_cal=Y[:2],
        X=X[2:],
        Y=Y[2:],
        spectra=pure,
        axes=axes,
        analytes=analytes,
        ph_cal=ph[:2],
        ph=ph[2:],
    )
