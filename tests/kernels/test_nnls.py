import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_portable, peaks
from hypothesis import given
from hypothesis import strategies as st
from jaxchem_kernels.algebra.nnls import Limits, nnls_gram, normal_equations

seeds = st.integers(0, 2**31)


@jax.jit
def nnls(a, b, nonnegative=True, fixed=None):
    """Minimise ‖a x − b‖ for each column of `b`, leaving out its NaN cells."""
    seen = ~jnp.isnan(b)
    gram, rhs = normal_equations(a.T, jnp.where(seen, b, 0), seen.astype(b.dtype))
    fixed = None if fixed is None else jnp.broadcast_to(fixed, rhs.shape).astype(rhs.dtype)
    return nnls_gram(gram, rhs, Limits(jnp.asarray(nonnegative), fixed))


@jax.jit
def nnls_shared(a, b, nonnegative=True, fixed=None):
    """The same for complete data, with one Gram matrix and a guess that is no help."""
    gram, rhs = normal_equations(a.T, b, None)
    return nnls_gram(gram, rhs, Limits(jnp.asarray(nonnegative), fixed), jnp.sin(rhs))


def by_scipy(a, b):
    return np.stack([scipy.optimize.nnls(a, column, maxiter=10_000)[0] for column in b.T], axis=1)


def excess(a, b, x, best):
    """The loss above the optimum, as a share of each column's sum of squares."""
    loss = lambda x: np.sum((a @ np.asarray(x, float) - b) ** 2, axis=0)  # noqa: E731
    return np.max((loss(x) - loss(best)) / np.sum(b**2, axis=0))


@pytest.mark.parametrize("nnls", [nnls, nnls_shared])
@pytest.mark.parametrize(("k", "columns"), [(1, 20), (4, 20), (6, 40), (10, 5), (30, 60)])
def test_agrees_with_scipy(nnls, k, columns):
    rng = np.random.default_rng(k)
    a, b = rng.normal(size=(50, k)), rng.normal(size=(50, columns))
    x, optimal = nnls(a, b)
    assert optimal.all()
    np.testing.assert_allclose(x, by_scipy(a, b), atol=1e-12)


@pytest.mark.parametrize(("dtype", "allowed"), [(np.float64, 1e-12), (np.float32, 1e-5)])
@pytest.mark.parametrize(("nnls", "k"), [(nnls, 4), (nnls, 10), (nnls_shared, 10)])
@given(seeds, st.sampled_from(["collinear", "copies", "wide", "zero", "units"]))
def test_reaches_the_minimum_of_hard_problems(nnls, k, dtype, allowed, seed, kind):
    rng, half = np.random.default_rng(seed), k // 2
    a = peaks(40, rng.random(k), 2.5 / k if kind == "collinear" else 0.05).T
    if kind == "copies":
        a[:, half:] = a[:, :half] @ rng.integers(0, 2, (half, half))
    elif kind == "wide":
        a = np.pad(rng.normal(size=(half + 1, k)), ((0, 39 - half), (0, 0)))
    elif kind == "zero":
        a[:, half] = 0
    b = a @ (rng.random((k, 25)) - 0.3) + 0.01 * rng.normal(size=(40, 25))
    units = 10.0 ** rng.integers(-6, 6, k) if kind == "units" else np.ones(k)
    x, optimal = nnls((a * units).astype(dtype), b.astype(dtype))
    assert x.dtype == dtype and (x >= 0).all() and optimal.all()
    assert excess(a, b, np.asarray(x) * units[:, None], by_scipy(a, b)) < allowed


@pytest.mark.parametrize(
    ("nnls", "k", "gaps"), [(nnls, 4, 0.2), (nnls, 6, 0.1), (nnls_shared, 10, 0)]
)
@given(seeds)
def test_free_fixed_and_missing_entries_agree_with_bounded_least_squares(nnls, k, gaps, seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(20, k)), rng.normal(size=(20, 20))
    b[rng.random(b.shape) < gaps] = np.nan
    bounded = rng.random((k, 20)) < 0.6
    fixed = np.where(rng.random((k, 20)) < 0.3, rng.random((k, 20)), np.nan)
    fixed[0] = np.nan
    x = np.asarray(nnls(a, b, bounded, fixed).x)
    for j in range(20):
        rows, free = ~np.isnan(b[:, j]), np.isnan(fixed[:, j])
        rest = (b[:, j] - a[:, ~free] @ fixed[~free, j])[rows]
        lower = np.where(bounded[free, j], 0, -np.inf)
        best = scipy.optimize.lsq_linear(a[rows][:, free], rest, (lower, np.inf), "bvls").x
        np.testing.assert_allclose(x[free, j], best, atol=1e-9)
        np.testing.assert_array_equal(x[~free, j], fixed[~free, j])


def test_many_unknowns_lower_for_accelerators():
    assert_portable(lambda a: nnls_shared(a[:, :10], a), np.ones((20, 40)))


@given(seeds)
def test_sums_give_the_best_of_all_active_sets(seed):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(9, 5)), 3 * rng.normal(size=9)
    members, totals = np.array([[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]], bool), rng.random(2)
    candidates = []
    for free in map(np.array, itertools.product([False, True], repeat=5)):
        if members[:, free].any(axis=1).all():
            rows, part = members[:, free] * 1.0, a[:, free]
            system = np.block([[part.T @ part, rows.T], [rows, np.zeros((2, 2))]])
            x = np.zeros(5)
            x[free] = np.linalg.solve(system, np.r_[part.T @ b, totals])[:-2]
            candidates += [x] if (x >= 0).all() else []
    best = min(candidates, key=lambda x: np.sum((a @ x - b) ** 2))
    limits = Limits(np.array(True), None, members[..., None], totals[:, None])
    found = nnls_gram(a.T @ a, (a.T @ b)[:, None], limits, rng.normal(size=(5, 1)))
    np.testing.assert_allclose(found.x[:, 0], best, atol=1e-10)


@given(st.integers(0, 10_000))
def test_sparse_mixtures_of_overlapping_bands_from_a_guess_agree_with_scipy(seed):
    rng, k = np.random.default_rng(seed), 16
    bands = np.exp(-0.5 * ((np.linspace(0, 1, 60)[:, None] - np.linspace(0, 1, k)) / 0.08) ** 2)
    amounts = rng.random((k, 80)) * (rng.random((k, 80)) < np.where(np.arange(80) < 5, 0.9, 0.15))
    data = bands @ amounts + rng.normal(0, 1e-3, (60, 80))
    found = nnls_gram(bands.T @ bands, bands.T @ data, Limits(np.True_), np.roll(amounts, 1, 0))
    expected = [scipy.optimize.nnls(bands, column)[0] for column in data.T]
    assert found.optimal.all()
    np.testing.assert_allclose(found.x.T, expected, atol=1e-7)
