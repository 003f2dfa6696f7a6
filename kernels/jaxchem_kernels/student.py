"""Student's t distribution, for which JAX has no quantiles."""

import jax.numpy as jnp
from jax import Array


def widening(freedom: Array | float, normal: Array | float = 1.96) -> Array:
    """t / z: Student's quantile over that of the normal distribution, z = `normal`.

        ln(1 + t² / ν) = z² / (ν − c)

    Wallace (Ann. Math. Stat. 1959) takes c = ½. Here c is fitted to the exact quantiles, so that t
    is within 0.6 % up to z = 3 and within 2.5 % up to 4.5, from ν = 1 degree of freedom on.

    >>> round(1.96 * float(widening(1)), 1)
    12.7
    """
    nu, square = jnp.clip(freedom, 1, 1e6), normal**2
    c = 0.5 * (1 + (0.3456 + 0.1819 * square) / (nu - 0.3208)) ** -0.7644
    return jnp.sqrt(nu * jnp.expm1(square / (nu - c)) / square)
