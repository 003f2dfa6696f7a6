"""Whittaker's smoother."""

import jax.numpy as jnp
from jax import Array, lax

from ..products import ratio


def smoothed(x: Array, weights: Array, stiffness: Array | float) -> Array:
    """The z that minimises Σ weights (x − z)² + stiffness Σ (Δ²z)², for each column of `x`.

    It is the Kalman smoother of a level and a slope, in information form. Factoring the five
    bands directly would lose the weights to rounding in float32.
    """
    give = 1 / stiffness

    def forward(
        state: tuple[Array, ...], point: tuple[Array, Array]
    ) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        # What is known so far is the quadratic form [[a, b], [b, c]] with linear term (p, q).
        (a, b, c, p, q), (value, weight) = state, point
        a, p = a + weight, p + weight * value
        # The next level is this one plus the next slope, which differs from this one by a bend.
        keep = 1 / (1 + give * c)
        carried = keep, give * keep * b, give * keep * q
        a, b, c, p, q = a - carried[1] * b, b * keep, c * keep, p - carried[1] * q, q * keep
        return (a, b - a, a - 2 * b + c, p, q - p), carried

    def backward(
        state: tuple[Array, Array], carried: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (level, slope), (keep, tie, pull) = state, carried
        level = level - slope
        return (level, keep * slope - tie * level + pull), level

    zero = jnp.zeros_like(x[0])
    nothing: tuple[Array, ...] = (zero,) * 5
    (a, b, c, p, q), carried = lax.scan(forward, nothing, (x, weights))
    last = ratio(c * p - b * q, a * c - b * b), ratio(a * q - b * p, a * c - b * b)
    return lax.scan(backward, last, carried, reverse=True)[1]
