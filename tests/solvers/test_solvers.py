"""The public parts, against SciPy and finite differences, under each transformation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradient, assert_portable, mixture, names, peaks, with_gaps
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxchem as jc
from jaxchem import solvers

D, C, S = mixture()
NN = jc.NonNegative()
PRECISIONS = st.sampled_from([(np.float64, 1e-9), (np.float32, 2e-3)])


def by_scipy(A, B):
    return np.array([optimize.nnls(A[b == b], b[b == b])[0] for b in B.T]).T


@pytest.mark.parametrize("k", [3, 7, 12])
@given(st.integers(0, 1000), PRECISIONS, st.floats(-6, 6))
def test_nnls_is_scipys(k, seed, precision, power):
    (dtype, within), rng = precision, np.random.default_rng(seed)
    A, B = rng.random((40, k)), rng.normal(0.3, 1, (40, 50))
    x = solvers.nnls(dtype(A * 10**power), dtype(B))
    assert x.dtype == dtype
    np.testing.assert_allclose(x * 10**power, by_scipy(A, B), atol=within)


def test_nnls_with_gaps_one_column_at_a_time_and_differentiated():
    gappy = with_gaps(D.T)
    each = jax.jit(jax.vmap(solvers.nnls, (None, 1), 1))(S.T, gappy)
    np.testing.assert_allclose(each, by_scipy(S.T, gappy), atol=1e-10)
    assert_gradient(solvers.nnls, S.T, gappy, step=1e-7)
    assert np.isnan(jax.jit(solvers.nnls)(S.T, np.full(40, np.inf))).all()


@given(st.integers(0, 1000), PRECISIONS)
def test_a_sweep_is_scipys_twice(seed, precision):
    (dtype, within), start = precision, S + 0.3 * np.random.default_rng(seed).random(S.shape)
    sweep, rows = solvers.als_step(dtype(D), dtype(start)), by_scipy(start.T, D.T).T
    assert sweep.status == 0 and sweep.spectra.dtype == dtype
    np.testing.assert_allclose(sweep.concentrations, rows, atol=within)
    np.testing.assert_allclose(sweep.spectra, by_scipy(rows, D), atol=within)


def swept(data, spectra, sweeps, **rules):
    def step(spectra, _):
        sweep = solvers.als_step(data, spectra, **rules)
        return sweep.spectra, sweep.concentrations

    spectra, rows = jax.lax.scan(step, jnp.asarray(spectra), length=sweeps)
    return rows[-1], spectra


def test_a_loop_of_sweeps_is_the_textbook_fit_and_its_derivative_unrolls():
    rules, data = {"on_concentrations": [NN, jc.Unimodal()]}, with_gaps(D)
    fit = jc.mcr_als(data, spectra=S + 0.2, max_iter=3, tol=0, accelerate=False, **rules)
    loop = jax.jit(lambda data, start: swept(data, start, 3, **rules))
    np.testing.assert_allclose(loop(data, S + 0.2)[1], fit.spectra, atol=1e-10)
    assert_gradient(loop, data, S + 0.2, step=1e-7)


@pytest.mark.slow
def test_a_penalised_fit_is_a_fixed_point_of_the_sweep():
    def rules(strength):
        return {"on_concentrations": [NN, jc.Sparse(0.01)], "on_spectra": [NN, jc.Smooth(strength)]}

    fit = jc.mcr_als(D, 3, tol=1e-15, **rules(1.0))
    sweep = jax.jit(lambda start, strength: solvers.als_step(D, start, **rules(strength)).spectra)
    np.testing.assert_allclose(sweep(fit.spectra, np.float64(1)), fit.spectra, atol=1e-6)
    assert_gradient(sweep, S + 0.2, np.float64(1), step=1e-7)


TIME = np.linspace(0, 5, 40)
START = {"rate": 3.0, "ends": np.array([1.0, 0])}


def decay(parameters, signal):
    height, floor = parameters["ends"]
    return floor + height * jnp.exp(-parameters["rate"] * TIME.astype(signal.dtype)) - signal


def measured_decay(seed):
    return 0.2 + 2 * np.exp(-0.7 * TIME) + np.random.default_rng(seed).normal(0, 0.05, 40)


@given(st.integers(0, 1000), PRECISIONS, st.floats(-4, 4))
def test_gauss_newton_is_scipys_least_squares(seed, precision, power):
    (dtype, within), signal, unit = precision, measured_decay(seed), 10**power
    expected = optimize.least_squares(
        lambda x: x[1] + x[0] * np.exp(-x[2] * TIME) - signal,
        [1, 0, 1],
        xtol=1e-15,
        ftol=1e-15,
        gtol=1e-15,
    ).x
    start = {"rate": 3.0, "ends": dtype(START["ends"] * unit)}
    fit = solvers.gauss_newton(decay, start, dtype(signal * unit))
    assert fit.status == 0 and fit.parameters["rate"].dtype == dtype
    ours = [*fit.parameters["ends"] / unit, fit.parameters["rate"]]
    np.testing.assert_allclose(ours, expected, atol=max(within, 1e-6))


def test_gauss_newton_is_differentiated_in_its_arguments_and_in_a_closure():
    def by_argument(signal):
        return solvers.gauss_newton(decay, START, signal).parameters

    def by_closure(signal):
        return solvers.gauss_newton(lambda x: decay(x, signal), START).parameters

    signals = np.array([measured_decay(seed) for seed in range(3)])
    assert_gradient(jax.jit(jax.vmap(by_argument)), signals)
    assert_gradient(by_closure, signals[0])
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(by_closure))(signals[0])["rate"],
        jax.jacrev(by_argument)(signals[0])["rate"],
        atol=1e-9,
    )


def test_gauss_newton_says_how_it_failed():
    signal = measured_decay(0)
    fits = (
        solvers.gauss_newton(decay, START, signal, max_iter=2),
        solvers.gauss_newton(decay, START, signal * np.nan),
        solvers.gauss_newton(lambda x: x[0] + x[1] - signal, np.zeros(2)),
    )
    assert names([fit.status for fit in fits]) == ["MAX_ITER", "NOT_FINITE", "AMBIGUOUS"]


def second_order(seed):
    """Two analytes of full rank, as measured ones are, and two interferents."""
    rng = np.random.default_rng(seed)
    rows, columns = peaks(24, [0.3, 0.6, 0.45, 0.8], 0.1), peaks(20, [0.3, 0.7, 0.5, 0.1], 0.12)
    pure = rows[:, :, None] * columns[:, None]
    signals, amounts = pure[:2] + rng.normal(0, 0.01, (2, 24, 20)), rng.uniform(0.2, 2, 4)
    clean = np.tensordot(amounts, np.concatenate([signals, pure[2:]]), 1)
    return signals, clean + rng.normal(0, 0.005, clean.shape), amounts[:2]


@given(st.integers(0, 1000), PRECISIONS, st.floats(-4, 4))
def test_rbl_is_scipys_minimum_of_the_trailing_singular_values(seed, precision, power):
    (signals, sample, true), (dtype, within), unit = second_order(seed), precision, 10**power

    def left(amounts):
        u, s, vt = np.linalg.svd(sample - np.tensordot(amounts, signals, 1), full_matrices=False)
        return ((u[:, 2:] * s[2:]) @ vt[2:]).ravel()

    best = optimize.least_squares(left, true, xtol=1e-14, ftol=1e-14)
    fit = solvers.rbl(dtype(signals), dtype(sample * unit), interferents=2)
    assert fit.status == 0 and fit.amounts.dtype == dtype
    np.testing.assert_allclose(fit.amounts / unit, best.x, atol=max(within, 1e-5))
    residual = sample - np.tensordot(fit.amounts / unit, signals, 1) - fit.interferents / unit
    np.testing.assert_allclose(residual.ravel(), best.fun, atol=max(within, 1e-5))


@pytest.mark.slow
def test_rbl_under_each_transformation_and_with_gaps():
    (signals, sample, true), options = second_order(0), {"interferents": 2}
    assert_gradient(
        lambda *given: solvers.rbl(*given, **options).amounts, signals, sample, within=1e-3
    )
    both = np.array([with_gaps(sample), sample * np.inf])
    fits = jax.jit(jax.vmap(lambda x: solvers.rbl(signals, x, **options)))(both)
    np.testing.assert_allclose(fits.amounts[0], true, atol=0.01)
    assert names(fits.status) == ["CONVERGED", "NOT_FINITE"]


def test_rbl_flags_too_few_interferents_and_signals_that_are_alike():
    signals, sample, _ = second_order(0)
    fits = solvers.rbl(signals, sample), solvers.rbl(signals[[0, 0]], sample, interferents=2)
    assert names([fit.status for fit in fits]) == ["UNEXPLAINED", "AMBIGUOUS"]


def test_rtl_is_exact_on_a_cube_without_noise():
    pure = np.einsum("ni,nj,nk->nijk", *(peaks(n, [0.3, 0.7, 0.5], 0.15) for n in (10, 9, 8)))
    fit = solvers.rbl(pure[:2], np.tensordot([0.5, 2, 3], pure, 1))
    np.testing.assert_allclose(fit.amounts, [0.5, 2], atol=1e-8)
    np.testing.assert_allclose(fit.interferents, 3 * pure[2], atol=1e-8)


def test_each_part_lowers_for_accelerators():
    assert_portable(solvers.nnls, S.T, D.T)
    assert_portable(solvers.als_step, D, S)
    assert_portable(
        lambda *a: solvers.gauss_newton(decay, {"rate": 1, "ends": a[0]}, a[1]), [1, 0], TIME
    )
    assert_portable(solvers.rbl, *second_order(0)[:2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: solvers.nnls(S, D), r"A must be \(rows, k\)"),
        (lambda: solvers.nnls(with_gaps(S.T), D.T), "A holds NaN"),
        (lambda: solvers.als_step(D, S.T), r"spectra must be \(components, channels\)"),
        (lambda: solvers.gauss_newton(decay, {}), "no parameter"),
        (lambda: solvers.rbl(S, S[0]), "must be a matrix or a cube"),
        (lambda: solvers.rbl(D[None], D, interferents=30), "is more than samples of shape"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
