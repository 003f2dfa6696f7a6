"""The batches and the decompositions that accelerators get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import as_accelerator, assert_portable
from jaxchem_kernels import batching
from jaxchem_kernels.algebra import spectral
from jaxchem_kernels.algebra.elementwise import jacobi_svd, reflected_basis
from jaxchem_kernels.batching import Capacity, in_blocks, map_batches, map_samples

from bench.devices.counter import count, operations
from jaxchem.core import parallel


def largest(function, *arguments):
    steps = operations(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(value.aval.size for step in steps for value in step.outvars)


def spread(number):
    """From a small sample, an array of 1000 cells."""
    return jnp.sum(jnp.full(1000, number))


def test_batches_give_the_answers_of_single_samples():
    x = np.random.default_rng(0).normal(size=(11, 3))
    with as_accelerator():
        total, doubled = map_samples(lambda row, _: (jnp.sum(row), 2 * row), x, None)
        slope = jax.grad(lambda scale: map_samples(lambda row: scale * row, x).sum())(1.0)
    np.testing.assert_allclose(total, x.sum(axis=1))
    np.testing.assert_array_equal(doubled, 2 * x)
    np.testing.assert_allclose(slope, x.sum())


@pytest.mark.parametrize("used", [1, 33, 70])
def test_a_cpu_takes_batches_up_to_the_last_sample_in_use(used):
    x = np.arange(1.0, 71)
    found = jax.jit(lambda x, used: map_batches(jnp.square, x, used=used))(x, np.int32(used))
    np.testing.assert_array_equal(found[:used], x[:used] ** 2)
    assert np.count_nonzero(found) < used + 32


def spread_out(numbers):
    return map_samples(spread, numbers, shared=8000)


def test_a_batch_follows_the_memory_that_a_sample_needs():
    run, numbers = jax.jit(spread_out), np.ones(4096)
    assert largest(run, numbers[:512]) == 1000
    for memory, size in (2**28, 2048), (2**20, 8), (1, 1):
        with batching.within(Capacity(memory=memory)):
            assert largest(run, numbers[: 2 * size]) == 1000 * size


@pytest.mark.parametrize("outer", [2, 16, 256])
def test_batches_inside_a_batch_share_its_room(outer):
    inner = jax.jit(spread_out)
    with batching.within(Capacity(samples=256)):
        assert largest(inner, np.ones(256)) == 256_000
        assert largest(lambda rows: map_samples(inner, rows), np.ones((outer, 256))) == 256_000
        with batching.sharing(outer):
            assert batching.batch_size(1) == 256 // outer


def test_steps_in_blocks_end_where_single_steps_do_with_fewer_waits():
    def halved(x):
        return in_blocks(lambda x: x > 1, lambda x: jnp.where(x > 1, x / 2, x), x)

    x = np.array([0.5, 3, 5000])
    with as_accelerator():
        np.testing.assert_array_equal(jax.vmap(halved)(x), [0.5, 3 / 4, 5000 / 2**13])
    assert count(jax.vmap(halved), x).open_steps == 3


@pytest.mark.parametrize("samples", [1, 3, 64, 65, 200])
def test_an_accelerator_pads_at_most_twofold_and_copies_no_result(samples, monkeypatch):
    sizes, x = [], jnp.arange(2.0 * samples).reshape(samples, 2)

    def doubled(chunk, _):
        sizes.append(len(chunk))
        return 2 * chunk

    monkeypatch.delattr(np, "concatenate")
    with as_accelerator(64):
        found = parallel.in_chunks(doubled, x, False)
    monkeypatch.undo()
    np.testing.assert_array_equal(found, 2 * x)
    assert len(set(sizes)) == 1 and sum(sizes) < 2 * samples


def awkward(rows, columns):
    """Plain, graded, of rank one, with a zero column, zero, and near the limits of float32."""
    rng, count = np.random.default_rng(0), min(rows, columns)
    plain = rng.normal(size=(rows, columns))
    left, _, right = np.linalg.svd(plain, full_matrices=False)
    graded, single = left * np.logspace(0, -9, count) @ right, np.ones_like(plain)
    holed = plain * (np.arange(columns) != 1)
    return np.float32([plain, graded, single, holed, 0 * plain, 1e-25 * plain, 1e25 * plain])


def assert_orthonormal(columns):
    products = columns.mT @ columns
    assert np.abs(products - np.eye(products.shape[-1])).max() < 5e-6


@pytest.mark.parametrize("shape", [(60, 5), (3, 4)])
def test_the_basis_is_orthonormal_and_spans_the_columns_in_order(shape):
    matrices = awkward(*shape)
    bases = np.float64(jax.jit(jax.vmap(reflected_basis))(matrices))
    assert_orthonormal(bases)
    errors = np.abs(bases @ np.triu(bases.mT @ matrices) - matrices).max(axis=(1, 2))
    assert np.all(errors <= 5e-6 * np.abs(matrices).max(axis=(1, 2)))


@pytest.mark.parametrize(
    ("svd", "shape"), [(spectral.svd, (35, 50)), (spectral.svd, (4, 50)), (jacobi_svd, (3, 2))]
)
def test_the_svd_of_a_batch_is_as_accurate_as_float32_allows(svd, shape):
    matrices = awkward(*shape)
    with as_accelerator():
        left, values, right = map(np.float64, jax.jit(jax.vmap(svd))(matrices))
    expected = np.linalg.svd(np.float64(matrices), compute_uv=False)
    assert_orthonormal(left)
    assert_orthonormal(right.mT)
    assert np.all(np.abs(values - expected) <= 2e-6 * expected[:, :1])
    errors = np.abs(left * values[:, None] @ right - matrices).max(axis=(1, 2))
    assert np.all(errors <= 2e-6 * expected[:, 0])


def test_large_decompositions_are_portable_in_a_loop():
    def decomposed(matrix):
        return spectral.svd(matrix[:40]), spectral.eigh(matrix), spectral.narrowed(matrix[:3])

    assert_portable(lambda matrices: map_samples(decomposed, matrices), np.ones((8, 300, 300)))
