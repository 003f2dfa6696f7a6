"""Products at full precision. By default a GPU rounds them to TF32 and a TPU to bfloat16."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

_LARGEST_CONSTANT = 32  # rows


def matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def einsum(subscripts: str, *operands: Array) -> Array:
    return jnp.einsum(subscripts, *operands, precision=lax.Precision.HIGHEST)


@jax.jit
def outside(rows: Array, basis: Array) -> Array:
    """`rows` (..., points) less their part on the orthonormal rows of `basis`."""
    return rows - matmul(matmul(rows, basis.T), basis)


def epsilon(x: Array) -> float:
    """The rounding unit of `x`, from which every tolerance derives."""
    return float(jnp.finfo(x.dtype).eps)


# These few are in every formula. Under `jit` each is traced and lowered once for a shape.
@jax.jit
def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, and 0 where the `denominator` is 0, with no NaN in it or its gradient."""
    dtype, shape = (
        jnp.result_type(numerator, denominator, 1.0),
        jnp.broadcast_shapes(jnp.shape(numerator), denominator.shape),
    )
    none = denominator == (zero := jnp.zeros(shape, dtype))
    return lax.select(none, zero, numerator / (denominator + none))


@jax.custom_jvp
def root(x: Array) -> Array:
    """The square root, with a zero gradient at zero."""
    return jnp.sqrt(x)


root.defjvps(lambda change, value, _: change * ratio(0.5, value))


def identity(size: int, dtype: DTypeLike) -> Array:
    """A small one is written into the program, where `jnp.eye` would be computed by it."""
    if not 0 < size <= _LARGEST_CONSTANT:
        return jnp.eye(size, dtype=dtype)
    return jnp.asarray([[float(i == j) for j in range(size)] for i in range(size)], dtype)


@partial(jax.jit, static_argnames=("axis", "skip_nan"))
def median(x: Array, axis: int | None = None, *, skip_nan: bool = False) -> Array:
    """As `jnp.median`, which is several times the code and finds float32's middle in float64."""
    x = x.ravel() if axis is None else jnp.moveaxis(x, axis, 0)
    count = jnp.sum(x == x, axis=0, keepdims=True, dtype=jnp.int32)
    place = 2 * lax.broadcasted_iota(jnp.int32, x.shape, 0) + 1  # NaN sorts last
    middle = jnp.mean(jnp.sort(x, axis=0, stable=False), axis=0, where=jnp.abs(place - count) <= 1)
    return middle if skip_nan else jnp.where(count[0] < len(x), jnp.nan, middle)


@jax.jit
def squares(x: Array) -> Array:
    """Their sum, as a product: a CPU takes that several times as fast as a sum."""
    return matmul(x.ravel(), x.ravel())


@partial(jax.jit, static_argnames=("axis", "keepdims"))
def length(x: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    return root(jnp.sum(x * x, axis=axis, keepdims=keepdims))


def lengths(arrays: Array) -> Array:
    """The length of each array along the first axis."""
    return length(arrays.reshape(len(arrays), -1), axis=1)


@jax.jit
def stepped(x: Array) -> Array:
    """The nearest power of two."""
    return jnp.exp2(jnp.round(jnp.log2(x)))


def unit(x: Array, axis: int | None = None) -> Array:
    """`x` at unit length. Zero stays zero."""
    return ratio(x, length(x, axis, keepdims=True))


def stored(x: Array) -> Array:
    """`x` laid out as it is written.

    The compiler would fold a transposition into the product beside it, which a CPU then takes
    several times as long for. That pays only for a large array.
    """
    return lax.optimization_barrier(x)


def stacked(arrays: Sequence[Array]) -> Array:
    """As `jnp.stack`, which a CPU would not vectorise together with the formulas of its parts."""
    index = jnp.arange(len(arrays), dtype=jnp.int32).reshape(-1, *[1] * arrays[0].ndim)
    shape = len(arrays), *arrays[0].shape
    return lax.select_n(*(jnp.broadcast_to(part, shape) for part in (index, *arrays)))


def coordinates(array: Array, rows: Array) -> Array:
    """The product of the whole `array` with each of the flat `rows`.

    A CPU rearranges the second factor of a product, so under `vmap` the batch must be the first.
    """
    return matmul(array.ravel(), stored(rows.T))


def overlaps(columns: Array, others: Array) -> Array:
    """columnsᵀ · others, for a few `columns`."""
    return matmul(stored(columns.T), others)
