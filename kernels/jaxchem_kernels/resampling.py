"""The wild bootstrap: refits to the fitted values plus the residuals with random signs.

Each residual stays in its cell, so noise that differs among cells keeps its size, and a missing
cell stays missing (Wu, Ann. Statist. 14, 1986).
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .batching import map_samples

T = TypeVar("T")


def percentile_intervals(
    refit: Callable[[Array], T],
    fitted: Array,
    residuals: Array,
    keys: Array,
    confidence: Array | float,
    *,
    whole_rows: bool,
) -> T:
    """(2, ...) for each result of `refit(data)`: its lower and upper ends, from many refits.

    `keys` has the data of a random key for each. Signs for `whole_rows` keep the correlation of
    the noise within a row.
    """

    def one(key: Array) -> T:
        count = len(fitted) if whole_rows else fitted.size
        signs = jax.random.rademacher(jax.random.wrap_key_data(key), (count,), fitted.dtype)
        return refit(fitted + signs.reshape(len(fitted), -1) * residuals)

    confidence = jnp.asarray(confidence, fitted.dtype)
    shares = jnp.stack([1 - confidence, 1 + confidence]) / 2
    refits = map_samples(one, keys, shared=fitted.nbytes)
    return jax.tree.map(lambda values: jnp.quantile(values, shares, axis=0), refits)
