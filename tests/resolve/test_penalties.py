"""Penalties against a general optimiser on their stated objective, and `Monotonic`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_gradient, assert_portable, mixture, names, peaks, with_gaps
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression, minimize

import jaxchem as jc

D, C, S = mixture(noise=0.01)
NN, EXACT = jc.NonNegative(), {"tol": 1e-15, "max_iter": 20_000}


def penalised(data, sparse=0.01, smooth=1.0, **options):
    rules = {"on_concentrations": [NN, jc.Sparse(sparse)], "on_spectra": [NN, jc.Smooth(smooth)]}
    return jc.mcr_als(data, 3, **rules, **options)


def objective(factors, data, sparse, smooth):
    """As the manual states it, with the first mode sparse and the last smooth."""
    letters, seen = "ijk"[: data.ndim], ~np.isnan(data)
    fitted = jnp.einsum(",".join(f"{letter}n" for letter in letters) + f"->{letters}", *factors)
    lengths = [jnp.linalg.norm(factor, axis=0, keepdims=True) for factor in factors]
    whole, total = jnp.prod(jnp.stack(lengths), axis=0), np.nansum(data**2)
    first, last = (
        factors[mode] * whole / lengths[mode] / np.sqrt(total / seen.mean() / data.shape[mode])
        for mode in (0, -1)
    )
    return (
        jnp.sum((seen * (np.nan_to_num(data) - fitted)) ** 2) / total / 2
        + sparse * jnp.sum(first) / len(first)
        + smooth * jnp.sum(jnp.diff(last, 2, axis=0) ** 2) / 2 / len(last)
    )


def least_objective(start, *problem):
    flat, unravel = jax.flatten_util.ravel_pytree([jnp.asarray(factor) for factor in start])
    both = jax.jit(jax.value_and_grad(lambda x: 1e3 * objective(unravel(x), *problem)))
    options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 20_000, "maxfun": 50_000}
    best = minimize(
        lambda x: jax.device_get(both(x)),
        flat,
        jac=True,
        bounds=[(0, None)] * flat.size,
        options=options,
    )
    return best.fun / 1e3, unravel(best.x)


@pytest.mark.parametrize("data", [D, with_gaps(D)], ids=["complete", "gaps"])
def test_mcr_als_reaches_the_minimum_of_the_stated_objective(data):
    fit = penalised(data, **EXACT)
    least, (rows, columns) = least_objective([C, S.T], data, 0.01, 1.0)
    assert objective([fit.concentrations, fit.spectra.T], data, 0.01, 1.0) < least * (1 + 1e-8)
    np.testing.assert_allclose(fit.concentrations @ fit.spectra, rows @ columns.T, atol=1e-4)
    assert fit.status == 0 and fit.spectra.min() >= 0 and (fit.concentrations == 0).mean() > 0.4


def test_parafac_reaches_it_too():
    true = [C[::2], peaks(6, [0.1, 0.4, 0.9], 0.3).T, S.T]
    cube = np.einsum("in,jn,kn->ijk", *true) + np.random.default_rng(0).normal(0, 0.02, (15, 6, 40))
    rules = {0: [NN, jc.Sparse(0.02)], 1: [NN], 2: [NN, jc.Smooth(2.0)]}
    fit = jc.parafac(cube, 3, constraints=rules, starts=2, history=True, **EXACT)
    least = least_objective(true, cube, 0.02, 2.0)[0]
    assert fit.status == 0 and objective(fit.factors, cube, 0.02, 2.0) < least * (1 + 1e-8)
    left = cube - np.einsum("in,jn,kn->ijk", *fit.factors)
    lack_of_fit = 100 * np.linalg.norm(left) / np.linalg.norm(cube)
    np.testing.assert_allclose([fit.lack_of_fit, fit.history[-1]], lack_of_fit, rtol=1e-6)


@given(st.floats(-6, 6), st.sampled_from([np.float64, np.float32]))
def test_a_strength_does_not_depend_on_units_or_precision(power, dtype):
    plain, scaled = penalised(D), penalised(dtype(D * 10**power))
    assert scaled.status == 0 and scaled.spectra.dtype == dtype
    np.testing.assert_allclose(scaled.spectra, plain.spectra, atol=2e-3)
    np.testing.assert_allclose(scaled.lack_of_fit, plain.lack_of_fit, rtol=5e-3)


def test_smoothing_costs_little_fit_and_no_strength_costs_none():
    plain, none, some = jc.mcr_als(D, 3), penalised(D, 0.0, 0.0), penalised(D, 0.0, 0.2)
    assert none.status == 0 and none.lack_of_fit == pytest.approx(
        float(plain.lack_of_fit), rel=1e-3
    )
    assert some.lack_of_fit < 1.05 * plain.lack_of_fit
    errors = [np.linalg.norm(fit.concentrations @ fit.spectra - C @ S) for fit in (some, plain)]
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.slow
def test_the_derivative_in_the_data_and_in_each_strength():
    def resolved(data, sparse, smooth):
        fit = penalised(data, sparse, smooth, **EXACT)
        return fit.concentrations, fit.spectra, fit.lack_of_fit

    assert_gradient(resolved, D, np.float64(0.01), np.float64(1.0), step=1e-6, within=1e-3)


class Lasso(jc.Penalty):
    strength: float

    def prox(self, profiles, step):
        return jnp.sign(profiles) * jnp.maximum(jnp.abs(profiles) - step * self.strength, 0)


def test_a_users_penalty_needs_only_its_prox_and_other_constraints_still_hold():
    known = jc.Known(C[:, 1], components=[1])
    fits = [
        jc.mcr_als(D, spectra=S, on_concentrations=[kind(0.01, components=[0, 2]), known], **EXACT)
        for kind in (Lasso, jc.Sparse)
    ]
    np.testing.assert_allclose(*(fit.concentrations @ fit.spectra for fit in fits), atol=1e-5)
    np.testing.assert_array_equal(fits[0].concentrations[:, 1], C[:, 1])
    assert fits[0].status == 0 and (fits[0].concentrations[:, ::2] == 0).mean() > 0.3


def test_smoothing_does_not_cross_from_one_submatrix_to_the_next():
    lines = [np.linspace(*ends, 10)[:, None] * S[:1] for ends in ((1, 2), (5, 3))]
    fit = jc.mcr_als(lines, 1, on_concentrations=[jc.Smooth(1e4)])
    assert fit.lack_of_fit < 1e-4


@given(st.floats(-8, 6), st.sampled_from([(np.float64, 1e-8), (np.float32, 1e-3)]))
def test_the_smoother_is_whittakers(power, precision):
    bends, (dtype, within) = np.diff(np.eye(30), 2, axis=0), precision
    expected = np.linalg.solve(np.eye(30) + 10**power * bends.T @ bends, D)
    np.testing.assert_allclose(_smoothed(10**power, dtype(D)), expected, atol=within)


_smoothed = jax.jit(lambda strength, profiles: jc.Smooth(strength).prox(profiles, 1))


def test_a_penalised_fit_lowers_for_accelerators():
    assert_portable(lambda data: penalised(data).spectra, D)


def test_the_history_is_the_lack_of_fit_of_each_shorter_fit():
    options = {"spectra": S + 0.3, "tol": 0}
    fit = jc.mcr_als(D, max_iter=12, history=True, **options)
    each = [jc.mcr_als(D, max_iter=sweeps, **options) for sweeps in range(1, 13)]
    np.testing.assert_allclose(fit.history, [one.lack_of_fit for one in each], rtol=1e-9)
    padded = jax.jit(lambda data: jc.mcr_als(data, 3, max_iter=500, history=True))(D)
    assert np.isfinite(padded.history).sum() == padded.iterations < 500 and each[0].history is None


@given(st.integers(0, 1000))
def test_monotonic_is_isotonic_regression_in_the_better_direction(seed):
    values = np.random.default_rng(seed).normal(size=12)
    rising, falling = (isotonic_regression(values, increasing=up).x for up in (True, False))
    better = min(rising, falling, key=lambda fitted: np.linalg.norm(fitted - values))
    for direction, expected in ("rising", rising), ("falling", falling), ("either", better):
        np.testing.assert_allclose(
            _projected(jc.Monotonic(direction), values), expected, atol=1e-12
        )


_projected = jax.jit(lambda rule, values: rule.project(values))


def test_monotonic_holds_on_a_reaction():
    first, second = np.exp(-np.outer([1, 0.4], np.linspace(0, 8, 30)))
    between = (second - first) / 0.6
    true = np.column_stack([first, between, 1 - first - between])
    rules = [NN, jc.Monotonic("falling", components=[0]), jc.Monotonic("rising", components=[2])]
    fit = jc.mcr_als(true @ S + (D - C @ S), spectra=S, on_concentrations=rules)
    steps = np.diff(fit.concentrations, axis=0)
    assert names(fit.status) == ["CONVERGED"] and steps[:, 0].max() <= 0 <= steps[:, 2].min()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jc.Smooth(-1), "Smooth strength must be one number, zero or more"),
        (lambda: jc.Sparse([1, 2]), "Sparse strength must be one number"),
        (lambda: jc.Monotonic("up"), '"rising", "falling" or "either"'),
        (lambda: jc.MCR(on_spectra=[jc.Smooth(1)]), "MCR takes no penalty"),
        (lambda: jc.parafac2([D, D], 2, constraints=[jc.Smooth(1)]), "cannot hold Smooth"),
        (lambda: jc.mcr_als(D, 3, on_spectra=[jc.Penalty()]), "must define prox"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises((ValueError, NotImplementedError), match=cause):
        call()
