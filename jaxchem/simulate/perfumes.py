"""A twin of the determination of essential oils by GC×GC (de Godoy et al., 2011).

Sizes, compositions and drift follow the paper. The compounds are drawn at random.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jaxchem_kernels import draws
from jaxchem_kernels.compiling import compiled
from jaxchem_kernels.products import einsum, matmul

from ..core import validation
from ..core.validation import Key
from .experiment import Experiment
from .noises import unit_noise

_MODULATION, _ROWS = 6.0, 630
_LEVELS = [2.5, 5, 7.5, 10, 15]
# Oil, pineapple essence and perfume in % v/v: Tables 1 and 2. The real perfumes hold 8 to 9 %.
_SAMPLES = {
    "rosemary": [
        *[[8, 0, 0], [12, 0, 0], [5, 2, 0], [4, 4, 0], [5, 10, 0], [5, 6, 0], [8, 4, 0]],
        *[[4, 0, 6], [6, 0, 80], [5, 0, 95]],
    ],
    "lemon grass": [[8, 0, 0], [10, 0, 20], [5, 0, 20], [5, 20, 0], [8.7, 0, 20], [8.2, 0, 20]],
}
_PURE = np.diag([15.0, 20, 100])
# The compounds of each, of 130: the oil shares 5 with the essence and 20 with the perfume.
_HOLDS = np.array(
    [[first <= i < last for i in range(130)] for first, last in [(20, 70), (0, 25), (50, 130)]]
)


def perfumes(
    key: Key = 0,
    *,
    oil: str = "rosemary",
    rate: float = 100.0,
    noise: float = 0.05,
    noise_kind: str = "white",
) -> Experiment:
    """An essential oil (% v/v) beside pineapple essence or perfume, as GC×GC detector traces.

    A run lasts 63 minutes with 6 s modulations, at `rate` points a second. `oil` is "rosemary" or
    "lemon grass". The second dimension drifts smoothly along each run, by 20 ms (one deviation)
    for early peaks to 77 ms for late ones, and each peak strays by 3 ms more. Injections vary by
    1 %. The baseline rises, solvent elutes before 210 s, and glycols from 612 to 864 s.
    `pure` holds a run of each of the three alone, and `present` says which samples hold the two
    interferents.
    """
    if oil not in _SAMPLES:
        raise ValueError(f"oil must be one of {list(_SAMPLES)}, not {oil!r}")
    return _perfumes(validation.keys(key, 3), noise, noise_kind, oil, float(rate))


@compiled("kind", "oil", "rate")
def _perfumes(key: Array, noise: float, kind: str, oil: str, rate: float) -> Experiment:
    first, second, *sizes = draws.uniform(key[0], (5, 130))
    first = 230 + 3200 * first
    first, second = jnp.where(first > 590, first + 300, first), 0.6 + 4.6 * second
    width = 0.02 + 0.08 * (second / 5.2) ** 2  # a base of 80 to 400 ms
    content = _HOLDS * np.array([[1], [1.5], [0.15]]) * 200 ** jnp.stack(sizes) ** 2 / 200
    amounts = np.vstack([np.outer(_LEVELS, [1, 0, 0]), np.array(_SAMPLES[oil]), _PURE])
    time = np.arange(int(_ROWS * _MODULATION * rate)) / rate
    slices = jnp.exp(-0.5 * ((_MODULATION * np.arange(_ROWS)[None] - first[:, None]) / 7) ** 2)

    def trace(heights: Array, lag: Array) -> Array:
        fine = np.arange(round(_MODULATION * rate) + 1) * _MODULATION / round(_MODULATION * rate)
        peaks = jnp.exp(-0.5 * ((fine[None] - (second + lag)[:, None]) / width[:, None]) ** 2)
        image = einsum("p,pi,pj->ij", heights / width, slices, peaks[:, :-1]).ravel()
        if image.size == time.size:
            return image
        return jnp.interp(time, np.arange(image.size) * fine[1], image)

    def run(amount: Array, key: Array) -> Array:
        wave, stray, volume, white = random.split(key, 4)
        a, angle = draws.normal(wave, (3,)), np.pi * first / 3780
        drift = (a[0] + a[1] * jnp.cos(1.5 * angle) + a[2] * jnp.sin(1.5 * angle)) / 2**0.5
        lag = (0.02 + 0.057 * (second - 0.6) / 4.6) * drift + 0.003 * draws.normal(stray, (130,))
        gain = 1 + 0.01 * draws.normal(volume)
        streaks = 3000 * jnp.exp(-0.5 * ((time - 130) / 18) ** 2)
        streaks += 2 * jnp.sum(amount) * jnp.exp(-0.5 * ((time - 730) / 25) ** 2)
        signal = (
            gain * (trace(matmul(amount, content), lag) + streaks) + 5 + 10 * (time / 3780) ** 4
        )
        return signal + noise * unit_noise(white, signal, kind)

    X = jax.lax.map(lambda a: run(*a), (jnp.asarray(amounts), random.split(key[1], len(amounts))))
    Y, clean = jnp.asarray(amounts[:, :1]), jax.vmap(trace, (0, None))(content, 0 * second)
    present = jnp.asarray(amounts[5:-3, 1:] > 0)
    return Experiment(
        X_cal=X[:5],
        Y_cal=Y[:5],
        X=X[5:-3],
        Y=Y[5:-3],
        spectra=clean,
        axes=(jnp.asarray(time),),
        analytes=(oil,),
        pure=X[-3:],
        present=present,
    )
