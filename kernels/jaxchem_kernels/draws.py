"""The values of `jax.random`, drawn flat: a draw with several axes compiles eight times slower."""

import math

from jax import Array, random
from jax.typing import DTypeLike


def normal(key: Array, shape: tuple[int, ...] = (), dtype: DTypeLike = float) -> Array:
    return random.normal(key, (math.prod(shape),), dtype).reshape(shape)


def uniform(key: Array, shape: tuple[int, ...], minval: float = 0, maxval: float = 1) -> Array:
    return random.uniform(key, (math.prod(shape),), minval=minval, maxval=maxval).reshape(shape)
