"""Products at full precision. By default a GPU rounds them to TF32 and a TPU to bfloat16."""

import jax.numpy as jnp
from jax import Array, lax


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


def outside(rows: Array, basis: Array) -> Array:
    """`rows` (..., points) less their part on the orthonormal rows of `basis`."""
    return rows - matmul(matmul(rows, basis.T), basis)


def epsilon(x: Array) -> float:
    """The rounding unit of `x`, from which every tolerance derives."""
    return float(jnp.finfo(x.dtype).eps)


def ratio(top: Array | float, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is 0, with no NaN in the value or its gradient."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def root(x: Array) -> Array:
    """The square root, with a zero gradient at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def median(x: Array, axis: int | None = None, *, skip_nan: bool = False) -> Array:
    """As `jnp.median`, which finds the middle of a float32 array in float64."""
    quantile = jnp.nanquantile if skip_nan else jnp.quantile
    return quantile(x, jnp.asarray(0.5, x.dtype), axis, method="midpoint")


def squares(x: Array) -> Array:
    """Their sum, as a product: a CPU takes that several times as fast as a sum."""
    return matmul(x.ravel(), x.ravel())


def length(x: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    return root(jnp.sum(x * x, axis=axis, keepdims=keepdims))


def lengths(arrays: Array) -> Array:
    """The length of each array along the first axis."""
    return length(arrays.reshape(len(arrays), -1), axis=1)


def unit(x: Array, axis: int | None = None) -> Array:
    """`x` at unit length. Zero stays zero."""
    return ratio(x, length(x, axis, keepdims=True))


def stored(x: Array) -> Array:
    """`x` laid out as it is written.

    The compiler would fold a transposition into the product beside it, which a CPU then takes
    several times as long for. That pays only for a large array.
    """
    return lax.optimization_barrier(x)


def overlaps(columns: Array, others: Array) -> Array:
    """columnsᵀ · others, for a few `columns`."""
    return matmul(stored(columns.T), others)
