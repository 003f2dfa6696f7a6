"""Many systems with one Gram matrix, each on its own subset of the unknowns, by products alone.

A product with the shared matrix costs k² a column, where a factorisation of each subset costs k³.
The answers are iterates: the caller checks them.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..products import epsilon, matmul, ratio
from .small import diagonal, inverse, solve_masked

_STEPS, _MOST_ROUNDS = 10, 12  # of `estimate`, which looks at its zeros after each round


def estimate(gram: Array, rhs: Array, movable: Array, bounded: Array, x: Array, few: int) -> Array:
    """From `x` towards the non-negative solution, until `few` columns still change their zeros.

    It is Peaceman and Rachford's splitting, v = 2 (G + ρ)⁻¹ (rhs + ρ |v|) − |v| with x = max(v, 0).
    Only the zeros matter, so it runs in float32.
    """
    sizes = jnp.sqrt(diagonal(gram))[:, None]
    cosines, identity = ratio(gram, sizes * sizes.T), jnp.eye(len(gram), dtype=gram.dtype)
    rho = ratio(2, jnp.mean(diagonal(preconditioner(cosines))))
    twice, rhs = 2 * inverse(cosines + rho * identity), ratio(rhs, sizes)
    unit = jnp.max(jnp.abs(rhs), axis=0, keepdims=True)
    x, rhs = ratio(x * sizes, unit), ratio(rhs, unit)
    start = x - jnp.where(x == 0, ratio(jnp.maximum(matmul(cosines, x) - rhs, 0), rho), 0)
    offset, turn, start = (
        part.astype(jnp.float32) for part in (matmul(twice, rhs), rho * twice - identity, start)
    )

    def step(_: int, v: Array) -> Array:
        return offset + matmul(turn, jnp.where(~movable | (bounded & (v < 0)), -v, v))

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        v = lax.fori_loop(0, _STEPS, step, state[0])
        changed = jnp.any(bounded & ((v < 0) != (state[0] < 0)), axis=0)
        return v, state[1] + 1, (2 * jnp.sum(changed) > few) & (state[1] + 1 < _MOST_ROUNDS)

    v = lax.while_loop(lambda state: state[2], one_round, (start, jnp.int32(0), jnp.asarray(True)))[
        0
    ]
    v = jnp.where(~movable | (bounded & (v < 0)) | ~jnp.isfinite(v), 0, v)
    return ratio(v.astype(x.dtype) * unit, sizes)


def solve_sparse(gram: Array, free: Array, rhs: Array, most: int) -> Array:
    """Solve `gram[free][:, free] x = rhs[free]` exactly, in columns with at `most` so many free."""
    k, n = free.shape
    # The place of each free unknown among them, and for each place the unknown that has it.
    places = matmul(jnp.tri(k, dtype=jnp.float32), free.astype(jnp.float32)).astype(jnp.int32) - 1
    down, across = (lax.broadcasted_iota(jnp.int32, (k, n), axis) for axis in (0, 1))
    chosen = (
        jnp.zeros((most, n), jnp.int32)
        .at[jnp.where(free, places, most), across]
        .set(down, mode="drop")
    )
    used = jnp.arange(most, dtype=jnp.int32)[:, None] <= places[-1:]
    small = gram.ravel().at[k * chosen[:, None] + chosen[None]].get(mode="promise_in_bounds")
    sides = jnp.take_along_axis(rhs, chosen, 0, mode="promise_in_bounds")
    x = solve_masked(small, used, sides[:, None], unroll=False)[:, 0]
    return jnp.where(free, jnp.take_along_axis(x, places, 0, mode="clip"), 0)


def preconditioner(gram: Array) -> Array:
    """The inverse, with a ridge that keeps it positive definite."""
    return inverse(gram * (1 + epsilon(gram) ** 0.5 * jnp.eye(len(gram), dtype=gram.dtype)))


def conjugate_gradients(gram: Array, nearly: Array, free: Array, rhs: Array, x: Array) -> Array:
    """From `x` towards the solution of `gram[free][:, free] x = rhs[free]` in each column.

    The same part of the inverse, `nearly`, differs from the inverse of that part by a matrix whose
    rank is at most the number of free unknowns, and of the others. So k / 2 + 1 steps suffice,
    and one more allows for rounding. JAX's `cg` would give all columns one step length, or under
    `vmap` test each for its end at every step.
    """

    def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, last = state
        guess = matmul(nearly, residual)
        size = _sums(residual * guess)
        direction = jnp.where(free, guess + ratio(size, last) * direction, 0)
        image = matmul(gram, direction)
        stride = ratio(size, _sums(direction * image))
        residual = jnp.where(free, residual - stride * image, 0)
        return x + stride * direction, residual, direction, size

    x = jnp.where(free, x, 0)
    start = x, jnp.where(free, rhs - matmul(gram, x), 0), jnp.zeros_like(x), jnp.zeros_like(x[:1])
    x = lax.fori_loop(0, len(x) // 2 + 2, step, start)[0]
    return jnp.where(jnp.isfinite(x), x, 0)


def _sums(x: Array) -> Array:
    """Down each column. As a product it is faster than a reduction."""
    return matmul(jnp.ones((1, len(x)), x.dtype), x)
