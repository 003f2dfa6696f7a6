"""Leading singular directions, numerical rank and low-rank completion."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from ..implicit import at_fixed_point, constant
from ..products import epsilon, length, matmul, outside, ratio, unit
from .nnls import normal_equations
from .small import diagonal, orthonormal, solve_masked
from .spectral import column_basis, eigh, singular_values, svd
from .tensor import unfold
from .tucker import along, arbitrary_basis, compose, contract

T = TypeVar("T")

_MOST_IMPUTING = 16


class _Iteration(NamedTuple, Generic[T]):
    sweeps: Array
    value: T
    going: Array


def leading_vectors(matrix: Array, count: int) -> Array:
    """The first left singular vectors, (rows, count), from the smaller Gram matrix."""
    if matrix.shape[0] <= matrix.shape[1] or count > matrix.shape[1]:
        return eigh(matmul(matrix, matrix.T))[1][:, ::-1][:, :count]
    return unit(matmul(matrix, leading_vectors(matrix.T, count)), axis=0)


def column_space(matrix: Array, rank: int | None) -> tuple[Array, Array]:
    """Left singular vectors and values. Where the `rank` is known, from a few columns' worth."""
    if rank is None or 2 * rank + 4 > min(matrix.shape):
        return svd(matrix)[:2]
    mixing = arbitrary_basis(matrix.shape[1], rank + 4, matrix.dtype)
    basis = column_basis(matmul(matrix, mixing))
    vectors, values, _ = svd(matmul(basis.T, matrix))
    return matmul(basis, vectors), values


def denoise(signals: Array, deviation: Array, structure: Array | float = 0) -> Array:
    """`signals` (k, ...) without the profiles, in each mode, that white noise could have made, or
    other `structure` of this norm."""
    used = jnp.any(signals.reshape(len(signals), -1) != 0, axis=1)
    share = jnp.mean(used, dtype=signals.dtype)
    cleaned = signals
    for mode in range(1, signals.ndim):
        wide = unfold(signals, mode)
        vectors, values, _ = svd(wide)
        floor = deviation * (wide.shape[0] ** 0.5 + jnp.sqrt(share * wide.shape[1])) + structure
        kept = jnp.where(values[None] > floor, vectors, 0)
        cleaned = along(along(cleaned, kept.T, mode), kept, mode)
    return cleaned


def rank_one(array: Array) -> Array:
    """The outer product of unit profiles that is nearest to `array`, with its sign."""
    if array.ndim == 1:
        return array

    longest = max(range(array.ndim), key=lambda mode: array.shape[mode])
    array = jnp.moveaxis(array, longest, 0)
    held = constant(array)

    def leading(mode: int) -> Array:
        wide = unfold(held, mode)
        # Repeated squaring batches on any device, and converges whatever the gap.
        power = lax.fori_loop(0, 16, lambda _, g: unit(matmul(g, g)), unit(matmul(wide, wide.T)))
        return unit(power[:, jnp.argmax(diagonal(power))])[:, None]

    def sweep(state: _Iteration[list[Array]]) -> _Iteration[list[Array]]:
        count, before, _ = state
        bases = power_sweep(before, held)
        return _Iteration(count + 1, bases, length(bases[-1] - before[-1]) > epsilon(array) ** 0.6)

    bases = [jnp.zeros((len(array), 1), array.dtype), *map(leading, range(1, array.ndim))]
    start = _Iteration(jnp.zeros((), int), bases, jnp.asarray(True))
    bases = lax.while_loop(lambda state: state.going & (state.sweeps < 300), sweep, start).value
    bases = at_fixed_point(power_sweep, bases, array)
    return jnp.moveaxis(compose(jnp.ones((1,) * array.ndim, array.dtype), bases), 0, longest)


def power_sweep(bases: list[Array], array: Array) -> list[Array]:
    bases = list(bases)
    for mode in range(array.ndim):
        bases[mode] = unit(unfold(contract(array, bases, mode), mode))
    return bases


def fibres(array: Array, count: int) -> list[Array]:
    """For each mode, (count, points): the lines through the cells that cross elimination picks."""

    def pick(rest: Array, _: None) -> tuple[Array, list[Array]]:
        cell = jnp.unravel_index(jnp.argmax(jnp.abs(rest)), rest.shape)
        lines = [(*cell[:mode], slice(None), *cell[mode + 1 :]) for mode in range(rest.ndim)]
        crossing = [ratio(rest[line], rest[cell])[:, None] for line in lines]
        cross = compose(rest[cell].reshape((1,) * rest.ndim), crossing)
        return rest - cross, [array[line] for line in lines]

    return lax.scan(pick, array, length=count)[1]


def outside_span(rows: Array, spanning: Array) -> Array:
    """The part of each of `rows` that no combination of the rows of `spanning` makes."""
    return outside(rows, orthonormal(spanning)[0])


def truncate(matrix: Array, rank: int) -> Array:
    """The best approximation of that rank."""
    left, values, right = svd(matrix)
    return matmul(left[:, :rank] * values[None, :rank], right[:rank])


def beyond_rank(matrix: Array, rank: Array) -> Array:
    """The sum of squares that the best approximation of that rank leaves."""
    energies = singular_values(matrix) ** 2
    return jnp.sum(jnp.where(jnp.arange(len(energies)) < rank, 0, energies))


def signal_rank(values: Array, shape: tuple[int, ...], misfit: float) -> Array:
    """How many singular values stand clear of the noise; at least one.

    White noise of deviation σ reaches σ(√rows + √columns). The rank is the last position whose
    value exceeds that noise floor, with σ from the values after it, and is also 1.5 times the next
    value. The gap keeps the smooth tail of correlated noise from counting as signal.

    Unless what is left is white, the data are not exactly bilinear. A second value must then reach
    the share `misfit` of the first, and one after k others that share over √k: in the first value
    compounds add up, while their misfits add in squares.
    """
    if values.size == 1:
        return jnp.ones((), jnp.int32)
    values = jnp.maximum(ratio(values, values[0]), epsilon(values) * max(shape) ** 0.5)
    rank = jnp.arange(1, values.size, dtype=values.dtype)
    rows, columns = shape[0] - rank, shape[1] - rank
    noise = jnp.sqrt(jnp.cumsum(values[::-1] ** 2)[::-1][1:] / (rows * columns))
    floor = noise * (jnp.sqrt(rows) + jnp.sqrt(columns))
    # The last few values of a square matrix are too erratic to measure noise by.
    judged = rows * columns >= min(30, (shape[0] - 1) * (shape[1] - 1) / 4)
    clear = judged & (values[:-1] > 1.5 * jnp.maximum(floor, values[1:]))
    last = jnp.max(jnp.where(clear, rank, 1)).astype(jnp.int32)
    strong = jnp.sum(jnp.cumprod(values[1:] >= misfit / jnp.sqrt(rank)), dtype=jnp.int32) + 1
    # Interpolated data end in a few zeros, which look white too.
    white = (values[last] <= 1.2 * floor[last - 1]) & (
        last <= jnp.maximum(values.size // 2, strong + 3)
    )
    return jnp.where(white, last, jnp.minimum(strong, last))


def fill_with_means(matrix: Array) -> Array:
    """Missing cells as their column's mean, or zero where the whole column is missing."""
    seen = ~jnp.isnan(matrix)
    total = jnp.sum(jnp.where(seen, matrix, 0), axis=0, keepdims=True)
    return jnp.where(seen, matrix, ratio(total, jnp.sum(seen, 0, matrix.dtype, keepdims=True)))


def interpolate(array: Array, seen: Array, axis: int) -> Array:
    """Unseen cells on the line between their seen neighbours along `axis`; zero beyond the ends."""
    size, index = array.shape[axis], lax.broadcasted_iota(jnp.int32, array.shape, axis)
    before = lax.cummax(jnp.where(seen, index, -1), axis)
    after = lax.cummin(jnp.where(seen, index, size), axis, reverse=True)
    low, high = (
        jnp.where(at == beyond, 0, jnp.take_along_axis(array, at, axis, mode="clip"))
        for at, beyond in ((before, -1), (after, size))
    )
    share = ratio((index - before).astype(array.dtype), (after - before).astype(array.dtype))
    return low + share * (high - low)


def bridged(array: Array, seen: Array) -> Array:
    """Interpolated along the longest mode. Zeros would cut a band in two, and a fit lose half."""
    return interpolate(array, seen, max(range(array.ndim), key=array.shape.__getitem__))


def complete(matrix: Array, max_iter: int = 300) -> Array:
    """Missing cells from the low-rank signal, by ridge regression on its leading vectors.

    The ridge follows the noise that is left, so no rank has to be chosen. A column that is
    missing throughout comes back as zero.
    """
    turn = (lambda x: x) if matrix.shape[0] <= matrix.shape[1] else jnp.transpose
    missing = jnp.isnan(matrix)
    gaps = turn(missing & ~jnp.all(missing, axis=0, keepdims=True))

    loose = jnp.asarray(1e-5, matrix.dtype)

    def step(state: _Iteration[Array]) -> _Iteration[Array]:
        count, filled, _ = state
        # Lowering the cut gradually lets strong components settle before weak ones enter.
        updated, change = _impute(filled, gaps, 0.75 ** (count + 1).astype(filled.dtype))
        return _Iteration(
            count + 1, updated, change > epsilon(filled) ** 0.8 + (count >= 150) * loose
        )

    start = _Iteration(jnp.zeros((), int), turn(fill_with_means(constant(matrix))), jnp.any(gaps))
    filled = lax.while_loop(
        lambda state: state.going & (state.sweeps < max_iter), step, start
    ).value
    return turn(at_fixed_point(_imputed, filled, (turn(jnp.where(missing, 0, matrix)), gaps)))


def _imputed(filled: Array, inputs: PyTree) -> Array:
    matrix, gaps = inputs
    return _impute(jnp.where(gaps, filled, matrix), gaps, 0)[0]


def _impute(filled: Array, gaps: Array, least_cut: Array | float) -> tuple[Array, Array]:
    seen, rank = (~gaps).astype(filled.dtype), min(len(gaps), _MOST_IMPUTING)
    energy, vectors = eigh(matmul(filled, filled.T))
    annealed = energy[-1] * least_cut
    noise = jnp.maximum(4 * energy[(energy.size - 1) // 4], epsilon(energy) * energy[-1])
    cut, energy, vectors = jnp.maximum(annealed, noise), energy[-rank:], vectors[:, -rank:].T
    gram, rhs = normal_equations(vectors, filled, seen)
    gram += jnp.diag(ratio(cut, energy - cut))[..., None]
    kept = jnp.broadcast_to((energy > cut)[:, None], rhs.shape)
    fitted = matmul(vectors.T, solve_masked(gram, kept, rhs[:, None], unroll=False)[:, 0])
    updated = jnp.where(gaps, fitted, filled)
    return updated, jnp.where(annealed > noise, 1, ratio(jnp.sum((updated - filled) ** 2), noise))
