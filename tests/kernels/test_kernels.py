import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import is_unimodal, mixture
from hypothesis import given
from hypothesis import strategies as st
from jaxchem_kernels import batching, draws
from jaxchem_kernels.algebra import lowrank, small, tensor, tucker
from jaxchem_kernels.products import median
from jaxchem_kernels.solvers.follow import influence
from jaxchem_kernels.solvers.unimodal import unimodal
from jaxchem_kernels.student import widening
from scipy import stats
from scipy.optimize import isotonic_regression

project, solve_masked = jax.jit(unimodal), jax.jit(small.solve_masked, static_argnames="unroll")


@given(st.lists(st.integers(-4, 6), min_size=9, max_size=9), st.integers(0, 99), st.booleans())
def test_unimodal_is_the_best_of_every_split(values, seed, nonnegative):
    y, w = np.array(values, float), np.random.default_rng(seed).uniform(0.2, 3, 9)
    fits = [
        np.r_[
            isotonic_regression(y[:i], weights=w[:i]).x if i else [],
            isotonic_regression(y[i:], weights=w[i:], increasing=False).x,
        ].clip(0 if nonnegative else None)
        for i in range(9)
    ]
    found = project(np.stack([y[::-1], y]), np.stack([w[::-1], w]), np.full(2, nonnegative))
    for fit in (np.asarray(found[0])[::-1], np.asarray(found[1])):
        assert is_unimodal(fit)
        np.testing.assert_allclose(
            w @ (fit - y) ** 2, min(w @ (f - y) ** 2 for f in fits), atol=1e-9
        )


def test_vmap_takes_one_path_for_the_whole_batch():
    path = lambda x: batching.with_missing(lambda _, w: jnp.asarray(w is None), x, None)  # noqa: E731
    assert jax.vmap(path)(jnp.ones((2, 3))).all()
    assert not jax.vmap(path)(jnp.ones((2, 3)).at[1, 0].set(jnp.nan)).any()


def test_completion_recovers_hidden_cells_to_the_noise():
    data, C, S = mixture()
    hidden = np.random.default_rng(1).random(data.shape) < 0.15
    filled = np.asarray(lowrank.complete(jnp.where(hidden, jnp.nan, data)))
    np.testing.assert_array_equal(filled[~hidden], data[~hidden])
    assert np.std((filled - C @ S)[hidden]) < 2 * 0.003


@pytest.mark.parametrize("unroll", [True, False])
@given(st.integers(0, 2**31))
def test_masked_solves_fit_as_least_squares_does_with_a_dependent_column(unroll, seed):
    rng = np.random.default_rng(seed)
    a, b, free = rng.normal(size=(9, 5)), rng.normal(size=(9, 70)), rng.random((5, 70)) < 0.7
    a[:, 3] = 2 * a[:, 1]
    x = solve_masked((a.T @ a)[..., None], free, (a.T @ b)[:, None], unroll=unroll)[:, 0]
    best = [a * own @ np.linalg.lstsq(a * own, y)[0] for own, y in zip(free.T, b.T, strict=True)]
    np.testing.assert_allclose(a @ np.asarray(x), np.transpose(best), atol=1e-8)
    assert not np.asarray(x)[~free].any()


@pytest.mark.parametrize("once", [True, False])
def test_contractions_with_and_without_a_stored_transpose(once):
    rng = np.random.default_rng(0)
    array, factors = rng.normal(size=(3, 4, 5)), [rng.normal(size=(2, n)) for n in (3, 4, 5)]
    sums = "abc,kb,kc->ka", "abc,ka,kc->kb", "abc,ka,kb->kc"
    for mode, found in enumerate(tensor.contractions(tensor.split(array, once=once), factors)):
        others = factors[:mode] + factors[mode + 1 :]
        np.testing.assert_allclose(found, np.einsum(sums[mode], array, *others))


@pytest.mark.parametrize("rows", [6, 7])
def test_the_median_is_numpys_with_and_without_gaps(rows):
    x = np.random.default_rng(0).normal(size=(rows, 3))
    x[1, 0] = x[:2, 1] = np.nan
    np.testing.assert_allclose(median(x, axis=0), np.median(x, axis=0))
    np.testing.assert_allclose(median(x, axis=0, skip_nan=True), np.nanmedian(x, axis=0))
    np.testing.assert_allclose(median(x, skip_nan=True), np.nanmedian(x))


def test_flat_draws_are_those_of_jax():
    key = jax.random.key(3)
    np.testing.assert_array_equal(draws.normal(key, (2, 3)), jax.random.normal(key, (2, 3)))
    expected = jax.random.uniform(key, (2, 3), minval=1, maxval=4)
    np.testing.assert_array_equal(draws.uniform(key, (2, 3), 1, 4), expected)


@pytest.mark.parametrize("shape", [(7, 6), (6, 5, 4)])
def test_what_a_probe_of_the_residual_adds_is_its_part_outside_the_jacobian(shape):
    rng, ranks = np.random.default_rng(0), (2,) * len(shape)
    signals, probe = (jnp.asarray(rng.normal(size=s)) for s in [(2, *shape), (1, np.prod(shape))])
    bases = tuple(np.linalg.qr(rng.normal(size=(n, 2)))[0] for n in shape)
    model = jax.tree.map(jnp.asarray, tucker.Tucker(rng.normal(size=ranks), bases))
    parts = jax.tree.leaves(jax.jacfwd(lambda m: tucker.compose(*m).ravel())(model))
    jacobian = np.hstack([part.reshape(probe.size, -1) for part in parts])
    outside = scipy.linalg.null_space(jacobian.T, 1e-10)
    own = signals.reshape(2, -1) @ outside
    expected = np.sum((probe @ outside @ scipy.linalg.null_space(own)) ** 2)
    gradient = influence(signals, None, model, np.zeros((1, 2)), probe)
    np.testing.assert_allclose(np.sum(gradient**2), expected, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("z", "within"), [(0.67, 0.002), (1.96, 0.004), (3, 0.006), (4.5, 0.025)])
def test_students_quantiles_are_scipys(z, within, dtype):
    freedom = np.array([1, 1.5, 2, 3, 5, 8, 20, 100, 1e9, np.inf], dtype)
    expected = stats.t.isf(stats.norm.sf(z), freedom.astype(float))
    np.testing.assert_allclose(z * (found := widening(freedom, z)), expected, rtol=within)
    assert found.dtype == dtype
