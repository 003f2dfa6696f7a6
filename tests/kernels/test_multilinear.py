"""The compression of a sample, and the cost of a residual in which interferents may stand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from jaxchem_kernels.algebra import tucker
from jaxchem_kernels.algebra.small import cholesky_qr, solve, whitening
from jaxchem_kernels.multilinear.compression import compressed
from jaxchem_kernels.multilinear.jacobians import Corner, Products
from jaxchem_kernels.multilinear.missing import left_by_sweeps
from jaxchem_kernels.multilinear.objective import cost, iterated_terms, no_guess
from jaxchem_kernels.solvers.gauss_newton import least_squares

SHAPES = [(24, 17), (20, 5, 16)]
priced = jax.jit(cost, static_argnums=2)


def low_rank(rng, shape, rank=2):
    bases = tuple(np.linalg.qr(rng.normal(size=(points, rank)))[0] for points in shape)
    model = tucker.Tucker(10 * rng.normal(size=(rank,) * len(shape)), bases)
    return jax.tree.map(jnp.asarray, model)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_core_holds_all_of_a_sample_without_noise(shape):
    rng = np.random.default_rng(0)
    known, other = low_rank(rng, shape), low_rank(rng, shape)
    x = tucker.compose(*known) + tucker.compose(*other)
    core, bases = compressed(x, known.bases, [3] * len(shape))
    assert core.shape == (5,) * len(shape)
    restored = tucker.contract(core, [None if basis is None else basis.T for basis in bases])
    np.testing.assert_allclose(restored, x, atol=1e-10)


@given(st.integers(0, 10_000))
def test_small_systems_in_a_batch_agree_with_lapack_and_so_do_their_derivatives(seed):
    rows, changes = np.random.default_rng(seed).normal(size=(2, 3, 2, 4, 9))

    def ours(rows):
        return whitening(rows @ rows.T), cholesky_qr(rows), solve(rows @ rows.T, rows)

    def lapack(rows):
        factor = jnp.linalg.inv(jnp.linalg.cholesky(rows @ rows.T))
        return factor, factor @ rows, jnp.linalg.solve(rows @ rows.T, rows)

    found, expected = (jax.jvp(jax.vmap(jax.vmap(f)), (rows,), (changes,)) for f in (ours, lapack))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


@pytest.mark.parametrize("softness", [None, 0.5])
@pytest.mark.parametrize("shape", SHAPES)
def test_turns_from_a_guess_reach_the_decomposition_with_either_jacobian(shape, softness):
    rng, ranks, cutoff = np.random.default_rng(3), (4,) * len(shape), jnp.asarray(3.0)
    residual = tucker.compose(*low_rank(rng, shape)) + rng.normal(0, 0.02, shape)
    terms = Products(*(rng.normal(size=size) for size in ((3, 5), (5, shape[0]), (5, *shape[1:]))))
    dense = Corner(np.einsum("pm,mi,m...->pi...", *terms))
    expected, guess = priced(residual, dense, ranks, cutoff, softness), no_guess(residual, ranks)
    for _ in range(12):
        guess = (at := priced(residual, terms, ranks, cutoff, softness, guess=guess)).guess
    for found, exact in zip(at[:3], expected[:3], strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-7, atol=1e-7)


@given(st.integers(0, 10_000), st.sampled_from([0.0, 0.3, 1.0]))
def test_the_cost_of_a_matrix_is_that_of_its_singular_values_with_its_gradient(seed, softness):
    rng, cutoff = np.random.default_rng(seed), 1.5
    residual = tucker.compose(*low_rank(rng, SHAPES[0])) + rng.normal(0, 0.1, SHAPES[0])
    signals = rng.normal(size=(3, *SHAPES[0]))

    def expected(amounts):
        squares = jnp.linalg.svdvals(residual - jnp.tensordot(amounts, signals, 1)) ** 2
        beyond = cutoff * (1 + softness * 4 * (1 - (cutoff / squares) ** 0.25))
        return jnp.sum(jnp.where(squares > cutoff, beyond, squares))

    at = priced(residual, Corner(signals), (4, 4), jnp.asarray(cutoff), jnp.asarray(softness))
    loss, slope = jax.value_and_grad(expected)(np.zeros(3))
    np.testing.assert_allclose(at.loss, loss, rtol=1e-10)
    np.testing.assert_allclose(-2 * at.gradient, slope, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_curvature_is_what_no_change_of_the_interferents_can_make(shape):
    rng = np.random.default_rng(1)
    model, signals = low_rank(rng, shape), rng.normal(size=(3, *shape))
    parts = jax.tree.leaves(jax.jacfwd(lambda m: tucker.compose(*m).ravel())(model))
    jacobian = np.hstack([part.reshape(signals[0].size, -1) for part in parts])
    beside = signals.reshape(3, -1) @ scipy.linalg.null_space(jacobian.T, 1e-10)
    at = priced(tucker.compose(*model), Corner(signals), (4,) * len(shape), *jnp.array([1e-6, 0]))
    assert at.details.ranks.tolist() == [2] * len(shape)
    np.testing.assert_allclose(at.curvature, beside @ beside.T, atol=1e-8)
    np.testing.assert_allclose(*(tucker.compose(*m) for m in (at.details.model, model)), atol=1e-9)


def test_a_term_that_lives_in_the_gaps_alone_dies_out():
    model, seen = low_rank(np.random.default_rng(2), SHAPES[0]), np.ones(SHAPES[0], bool)
    seen[3:7, 2:6], true = False, tucker.compose(*model)
    left, values, right = np.linalg.svd(true + 0.1 * ~seen)
    wrong = tucker.Tucker(np.diag(values[:3]), (left[:, :3], right[:3].T))
    residual = (true - tucker.compose(*wrong))[None]
    kept, shrunk = (left_by_sweeps(wrong, residual, seen, 1e-4, own).flat for own in (False, True))
    assert np.abs(shrunk).max() < 0.01 < np.abs(kept).max()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("gap", ["slices", "band"])
def test_sweeps_leave_what_least_squares_on_the_measured_cells_leaves(shape, gap):
    rng = np.random.default_rng(3)
    model, signals = low_rank(rng, shape), rng.normal(size=(3, *shape))
    rows, columns, *_ = np.indices(shape)
    seen = (rows != columns) if gap == "band" else (rows != 2) & (columns != 1)
    parts = jax.tree.leaves(jax.jacfwd(lambda m: tucker.compose(*m)[seen])(model))
    jacobian = np.hstack([part.reshape(seen.sum(), -1) for part in parts])
    beside = scipy.linalg.null_space(jacobian.T, 1e-10)
    arrays = np.concatenate([0 * signals[:1], signals])
    left, expected = left_by_sweeps(model, arrays, seen, 1e-12, False), signals[:, seen] @ beside
    np.testing.assert_allclose(left.flat[1:, seen.ravel()], expected @ beside.T, atol=0.02)
    np.testing.assert_allclose(left.products[1:, 1:], expected @ expected.T, atol=0.02)


def test_gauss_newton_reaches_scipys_minimum_on_a_bound():
    time = np.linspace(0, 4, 30)
    data = 2 * np.exp(-1.3 * time) - 0.2 + np.random.default_rng(0).normal(0, 0.01, 30)

    def residual(x):
        return x[0] * jnp.exp(-x[1] * time) + x[2] - data

    start, lower, upper = np.array([1, 5, 1.0]), np.zeros(3), np.full(3, 9.0)
    best = least_squares(residual, start, lower, upper, jnp.sum(data**2))
    peer = scipy.optimize.least_squares(residual, start, bounds=(lower, upper), ftol=1e-14)
    assert best.converged and best.x[2] == 0
    np.testing.assert_allclose(best.x, peer.x, atol=1e-5)


@pytest.mark.parametrize("angle", [0.7, 1.5])
def test_two_turns_part_close_terms_from_a_guess_that_mixes_them(angle):
    rng, values = np.random.default_rng(0), np.array([100, 1.2, 1, 0.1])
    rows, columns = (np.linalg.qr(rng.normal(size=(points, 4)))[0] for points in (12, 9))
    cos, sin = np.cos(angle), np.sin(angle)
    guess = columns @ scipy.linalg.block_diag(1, [[cos, -sin], [sin, cos]], 1)
    found = iterated_terms(rows @ np.diag(values) @ columns.T, guess, 2)
    np.testing.assert_allclose(found.energies, values**2, rtol=0.01)
