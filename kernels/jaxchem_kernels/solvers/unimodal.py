"""Least-squares unimodal regression by prefix isotonic fits (Stout, CSDA 2008), in O(n)."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float


def unimodal(
    values: Float[Array, "k n"],
    weights: Float[Array, "k n"],
    nonnegative: Bool[Array, "k"],
    rises: tuple[int, ...] | None = None,
) -> Float[Array, "k n"]:
    """The rows that rise, then fall, nearest to those of `values` in weighted least squares.

    The `weights` are positive, and `nonnegative` also bounds a row at zero.
    `rises` are the numbers of points that may come before the fall; by default any.
    """
    k, n = values.shape
    floor = jnp.tile(jnp.where(nonnegative, jnp.zeros((), values.dtype), -jnp.inf), 2)
    both = jnp.concatenate([values, values[:, ::-1]])
    both_weights = jnp.concatenate([weights, weights[:, ::-1]])
    before, error = _rising_prefixes(*lax.stop_gradient((both, both_weights)), floor)
    errors = error[:k] + error[k:, ::-1]
    if rises is not None:
        errors = jnp.where(jnp.isin(jnp.arange(n + 1), jnp.array(rises))[None], errors, jnp.inf)
    rise = jnp.argmin(errors, axis=1).astype(before.dtype)
    fits = jax.vmap(_pooled)(both, both_weights, before, jnp.concatenate([rise, n - rise]))
    fits = jnp.maximum(fits, floor[:, None])
    return jnp.where(jnp.arange(n)[None] < rise[:, None], fits[:k], fits[k:, ::-1])


def _rising_prefixes(values: Array, weights: Array, floor: Array) -> tuple[Array, Array]:
    """For each prefix length: how many points precede its last block, and its squared error.

    In each turn, each row either pools two blocks or moves on, so 2n - 1 turns are enough. A
    profile that falls again needs most of them, and a fixed number never waits for the host.
    """
    rows, n = values.shape
    padded = lambda x, first: jnp.pad(x, ((0, 0), (1, 0)), constant_values=first).ravel()  # noqa: E731
    position = jnp.arange(rows * (n + 1), dtype=jnp.int32)
    # Per prefix: its last block's mean, weight and scatter, then the prefix's error.
    zeros = jnp.zeros(rows * (n + 1), values.dtype)
    table = jnp.stack([padded(values, -jnp.inf), padded(weights, 1), zeros, zeros], axis=1)

    ends = (n + 1) * jnp.arange(1, rows + 1, dtype=jnp.int32)

    def turn(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        at, before, table = state
        at = jnp.minimum(at, ends - 1)  # a finished row repeats its last turn, to no effect
        last, previous = table[at].T, table[before[at]].T
        pool = previous[0] > last[0]
        share = jnp.where(pool, previous[1] / (previous[1] + last[1]), 0)
        gap = jnp.where(pool, previous[0] - last[0], 0)
        mean, weight = last[0] + share * gap, last[1] + jnp.where(pool, previous[1], 0)
        scatter = last[2] + jnp.where(pool, previous[2], 0) + share * last[1] * gap**2
        error = previous[3] + scatter + weight * jnp.maximum(floor - mean, 0) ** 2
        before = before.at[at].set(jnp.where(pool, before[before[at]], before[at]))
        table = table.at[at].set(jnp.stack([mean, weight, scatter, error], axis=1))
        return jnp.where(pool, at, at + 1), before, table

    start = ends - n, position - 1, table
    _, before, table = lax.fori_loop(0, 2 * n - 1, turn, start)
    return before.reshape(rows, n + 1) % (n + 1), table[:, 3].reshape(rows, n + 1)


def _pooled(values: Array, weights: Array, before: Array, count: Array) -> Array:
    """The rising fit to the first `count` points, as block means, which have a gradient."""
    n = values.shape[0]

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, jump = state
        return ends.at[jump].max(ends), jump[jump]

    ends = jnp.arange(n + 1) == count
    ends, _ = lax.fori_loop(0, n.bit_length(), double, (ends, before.at[0].set(0)))
    block = jnp.cumsum(ends[:-1])
    total = lambda x: jax.ops.segment_sum(x, block, n + 1)[block]  # noqa: E731
    return total(weights * values) / total(weights)
