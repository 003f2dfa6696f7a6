import jax
import numpy as np
import pytest
from helpers import assert_gradient, assert_portable, is_unimodal, names, peaks, with_gaps

import jaxchem as jc

RNG = np.random.default_rng(0)
S = peaks(20, [0.2, 0.5, 0.8], 0.12)
AMOUNTS = RNG.uniform(0.5, 1.5, (6, 3)) * [4, 2, 1]
PROFILES = [
    np.exp(-0.5 * ((np.arange(36 + i)[:, None] - np.array([10, 15, 20]) - 1.3 * i) / 2.5) ** 2)
    for i in range(6)
]
RUNS = [
    profiles * amounts @ S + RNG.normal(0, 0.003, (len(profiles), 20))
    for profiles, amounts in zip(PROFILES, AMOUNTS, strict=True)
]
FREE_PROFILES = {0: [jc.NonNegative()], 2: [jc.NonNegative()]}


def assert_sound(fit, runs, within=1e-3):
    fit = jax.device_get(fit)
    assert fit.status == 0
    np.testing.assert_allclose(fit.spectra, S / np.linalg.norm(S, axis=1, keepdims=True), atol=0.01)
    np.testing.assert_allclose(fit.amounts / fit.amounts[0], AMOUNTS / AMOUNTS[0], rtol=0.03)
    assert np.ptp([p.T @ p for p in fit.profiles], axis=0).max() < within
    fitted = np.vstack(
        [p * a @ fit.spectra for p, a in zip(fit.profiles, fit.amounts, strict=True)]
    )
    share = np.nansum((np.vstack(runs) - fitted) ** 2) / np.nansum(np.vstack(runs) ** 2)
    assert fit.lack_of_fit == pytest.approx(100 * np.sqrt(share), rel=1e-3)


def test_moving_peaks_in_runs_of_unequal_length_with_gaps_in_any_units():
    for unit in 1, 1e-9:
        runs = [unit * with_gaps(run, 0.1) for run in RUNS]
        fit = jc.parafac2(runs, 3)
        assert_sound(fit, runs)
        assert min(np.min(x) for x in (fit.amounts, fit.spectra, *fit.profiles)) >= 0
    runs[2][15], runs[0][:, 7] = np.nan, np.nan
    fit = jc.parafac2(runs, 3)
    assert names(fit.status) == ["UNDETERMINED"] and np.isnan(fit.profiles[2][15]).all()
    assert np.isfinite(fit.spectra).all() and np.isfinite(np.delete(fit.amounts, 2, 0)).all()


@pytest.mark.slow
def test_float32_no_constraints_and_unimodal_profiles():
    assert_sound(jc.parafac2([run.astype(np.float32) for run in RUNS], 3), RUNS, 1e-2)
    assert_sound(jc.parafac2(RUNS, 3, constraints=[]), RUNS, 1e-12)
    rules = FREE_PROFILES | {1: [jc.NonNegative(), jc.Unimodal()]}
    assert_sound(fit := jc.parafac2(RUNS, 3, constraints=rules), RUNS)
    assert all(is_unimodal(profile) for run in fit.profiles for profile in np.array(run).T)


@pytest.mark.slow
def test_measured_runs_fit_as_well_as_in_tensorly(measured):
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import parafac2_to_slices

    X = measured("tea-hplc-dad")["X"]
    peer = parafac2_to_slices(parafac2(list(X), 4, nn_modes=[0, 2], init="svd", random_state=0))
    fit = jc.parafac2(X, 4, constraints=FREE_PROFILES)
    assert fit.status == 0 and fit.lack_of_fit <= 100 * np.linalg.norm(X - peer) / np.linalg.norm(X)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [FREE_PROFILES, [jc.NonNegative()]])
def test_gradient_and_accelerators(constraints):
    def fitted(cube):
        fit = jc.parafac2(cube, 2, constraints=constraints, tol=1e-18)
        return fit.amounts, fit.spectra

    rng = np.random.default_rng(1)
    cube = np.array(
        [p[4:28:2, ::2] * a[::2] @ S[::2, ::3] for p, a in zip(PROFILES, AMOUNTS, strict=True)]
    )
    cube = cube[:4] + rng.normal(0, 0.01, cube[:4].shape)
    assert_gradient(fitted, cube, step=1e-4, within=1e-2)
    assert_portable(lambda x: jc.parafac2(x, 2, constraints=constraints, starts=2), cube)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.parafac2(RUNS[0], 2), "list of two or more"),
        (lambda: jc.parafac2([RUNS[0], RUNS[1][:, 1:]], 2), r"matrices\[1\] has 19 channels"),
        (lambda: jc.parafac2([RUNS[0], RUNS[1][:2]], 3), "shortest run has 2 rows"),
        (lambda: jc.parafac2(RUNS, 2, constraints=[jc.Closure()]), "cannot hold Closure"),
        (lambda: jc.parafac2(RUNS, 2, constraints={3: []}), "no mode 3"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_missing_scans_leave_an_amount_open_only_where_they_may_hide_a_peak():
    runs = np.stack([np.pad(r, ((0, 41 - len(r)), (0, 0)), constant_values=np.nan) for r in RUNS])
    runs[2, 33] = np.nan
    fit = jc.parafac2(runs, 3)
    assert fit.status == 0 and np.isnan(fit.profiles[2][33]).all()
    np.testing.assert_allclose(fit.amounts, jc.parafac2(RUNS, 3).amounts, rtol=2e-3)
    runs[2, 17] = np.nan
    fit = jc.parafac2(runs, 3)
    assert np.isnan(fit.amounts).any(axis=1).tolist() == [False, False, True, False, False, False]
