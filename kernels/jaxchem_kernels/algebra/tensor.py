"""Contractions for multilinear models. A factor is (components, points)."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..products import einsum, matmul

_SMALL = 1_000_000  # cells, so that two copies stay in a cache
_FEW_ROWS = 64
_LONG = 2**13  # terms, whose rounding in float32 adds up to what the default tolerance sees


def khatri_rao(factors: Sequence[Float[Array, "components _"]]) -> Float[Array, "components cells"]:
    """Each component's outer product over the modes, unfolded."""
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, :, None] * factor[:, None]).reshape(len(factor), -1)
    return product


def compose(factors: Sequence[Float[Array, "components _"]]) -> Float[Array, "*points"]:
    """The array that the factors model."""
    half = len(factors) // 2
    flat = matmul(khatri_rao(factors[:half]).T, khatri_rao(factors[half:]))
    return flat.reshape([factor.shape[1] for factor in factors])


def with_gaps(product: Callable[[Sequence[Array]], Array], factors: Sequence[Array]) -> Array:
    """`product(factors)`, whose NaN values do not reach the gradient of the others."""
    gaps = jnp.isnan(product([lax.stop_gradient(factor) for factor in factors]))
    return jnp.where(gaps, jnp.nan, product([jnp.nan_to_num(factor) for factor in factors]))


def unfold(array: Array, mode: int) -> Float[Array, "points others"]:
    return jnp.moveaxis(array, mode, 0).reshape(array.shape[mode], -1)


class Split(NamedTuple):
    """An array as a near-square matrix."""

    flat: Array
    turned: Array | None  # its transpose, where the faster product along rows pays for the copy
    cut: int  # how many modes make up the rows
    shape: tuple[int, ...]


def split(array: Array, *, once: bool = False) -> Split:
    """`once` says that it will be contracted only once."""
    shape = array.shape
    cut = min(range(1, len(shape)), key=lambda c: math.prod(shape[:c]) + math.prod(shape[c:]))
    flat = array.reshape(math.prod(shape[:cut]), -1)
    if once or (flat.size > _SMALL and len(flat) > _FEW_ROWS):
        return Split(flat, None, cut, shape)
    # XLA would copy the transpose of `flat` twice: once to reshape, and once to turn.
    turned = lax.optimization_barrier(array.transpose(*range(cut, len(shape)), *range(cut)))
    return Split(flat, turned.reshape(flat.shape[::-1]), cut, shape)


def normal_equations(
    weighted: Split, weights: Split | None, factors: list[Array]
) -> Iterator[tuple[Array, Array]]:
    """The Gram matrix and right-hand side of each mode in turn.

    The caller replaces `factors[mode]` before it asks for the next mode. With weights the Gram
    matrix is (k, k, points): the same contraction, of the weights with pairs of components.
    Weights that are the same all along a mode may have a length of one there.
    """
    k = len(factors[0])
    sides = contractions(weighted, factors)
    if weights is None:
        for mode, rhs in enumerate(sides):
            grams = [_product(f, f.T) for other, f in enumerate(factors) if other != mode]
            yield math.prod(grams[1:], start=grams[0]), rhs
        return
    upper = [(i, j) for i in range(k) for j in range(i, k)]
    pair_index = jnp.array(
        [[upper.index((min(i, j), max(i, j))) for j in range(k)] for i in range(k)]
    )

    def pairs_of(mode: int) -> Array:
        pairs = _pairs(factors[mode])
        return jnp.sum(pairs, axis=1, keepdims=True) if weights.shape[mode] == 1 else pairs

    pairs = [pairs_of(mode) for mode in range(len(factors))]
    for mode, (rhs, gram) in enumerate(zip(sides, contractions(weights, pairs), strict=True)):
        yield gram[pair_index], rhs
        pairs[mode] = pairs_of(mode)


def _pairs(factor: Array) -> Array:
    """The product of each component with itself and with each later one."""
    return jnp.concatenate([factor[i : i + 1] * factor[i:] for i in range(len(factor))])


def contractions(array: Split, factors: list[Array]) -> Iterator[Array]:
    """`array` contracted with all factors but one, for each mode, in two passes over the array."""
    cut = array.cut
    front = _product(
        khatri_rao(factors[cut:]), array.flat.T if array.turned is None else array.turned
    )
    yield from _within(front, factors, range(cut))
    back = _product(khatri_rao(factors[:cut]), array.flat)
    yield from _within(back, factors, range(cut, len(factors)))


def _product(rows: Array, columns: Array) -> Array:
    """A CPU adds up a product with a vector term by term. Over a million pixels float32 then keeps
    four digits, and the sweeps never settle. A sum is taken in pairs, and keeps them all."""
    long = rows.dtype == jnp.float32 and len(columns) > _LONG
    if long and 1 in (len(rows), columns.shape[1]):
        return jnp.sum(rows[..., None] * columns[None], axis=1)
    return matmul(rows, columns)


def _within(partial: Array, factors: list[Array], modes: range) -> Iterator[Array]:
    k = len(partial)
    for mode in modes:
        before, after = factors[modes.start : mode], factors[mode + 1 : modes.stop]
        result = partial
        if after:
            tail = khatri_rao(after)
            result = einsum("kab,kb->ka", result.reshape(k, -1, tail.shape[1]), tail)
        if before:
            head = khatri_rao(before)
            result = einsum("kab,ka->kb", result.reshape(k, head.shape[1], -1), head)
        yield result
