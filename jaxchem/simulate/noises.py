"""Kinds of measurement noise."""

import jax.numpy as jnp
from jax import Array
from jaxchem_kernels import draws
from jaxchem_kernels.products import ratio

_NEIGHBOURS = 9


def unit_noise(key: Array, signal: Array, kind: str = "white") -> Array:
    """Noise for `signal`, with a root mean square of 1 over the whole array.

    "white" is independent and of one size. "proportional" is independent, with a deviation in
    proportion to the signal. "correlated" is a moving average of 9 points along the last axis, so
    neighbours correlate at 8/9.
    """
    if kind == "correlated":
        points = signal.shape[-1]
        white = draws.normal(key, (*signal.shape[:-1], points + _NEIGHBOURS - 1), signal.dtype)
        total = jnp.cumsum(white, axis=-1)
        return (
            total[..., _NEIGHBOURS - 1 :] - total[..., :points] + white[..., :points]
        ) / _NEIGHBOURS**0.5
    if kind not in ("white", "proportional"):
        raise ValueError(f'noise is "white", "proportional" or "correlated", not {kind!r}')
    white = draws.normal(key, signal.shape, signal.dtype)
    return white if kind == "white" else white * ratio(signal, jnp.sqrt(jnp.nanmean(signal**2)))
