"""The elliptical joint confidence region of slope and intercept."""

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..core.frozen import Frozen
from .accuracy import paired


class EJCR(Frozen):
    """The line `found = intercept + slope · true`, and whether the ideal one is in its region."""

    intercept: Array
    slope: Array
    statistic: Array  #: F of (0, 1)
    critical: Array  #: F at the confidence level, with 2 and n − 2 degrees of freedom
    contains_ideal: Array


def ejcr(true: ArrayLike, found: ArrayLike, *, confidence: float = 0.95) -> EJCR:
    """Test jointly for constant and proportional bias, by ordinary least squares."""
    true, found = paired(true, found)
    if len(true) < 3:
        raise ValueError(f"the EJCR needs at least 3 samples, not {len(true)}")
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, not {confidence}")
    freedom = len(true) - 2
    x, y = (values - jnp.mean(values, axis=0, keepdims=True) for values in (true, found))
    slope = jnp.sum(x * y, axis=0) / jnp.sum(x * x, axis=0)
    intercept = jnp.mean(found, axis=0) - slope * jnp.mean(true, axis=0)
    line = intercept[None] + slope[None] * true
    departure = jnp.sum((line - true) ** 2, axis=0)
    variance = jnp.sum((found - line) ** 2, axis=0) / freedom
    statistic = jnp.where(departure == 0, 0, departure / (2 * variance))
    # With 2 degrees of freedom above, the F quantile has a closed form.
    critical = jnp.full_like(slope, freedom / 2 * ((1 - confidence) ** (-2 / freedom) - 1))
    return EJCR(
        intercept=intercept,
        slope=slope,
        statistic=statistic,
        critical=critical,
        contains_ideal=statistic <= critical,
    )
