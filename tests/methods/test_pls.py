import jax
import numpy as np
import pytest
import scipy.stats
from helpers import assert_portable, names, peaks
from sklearn.cross_decomposition import PLSRegression
from sklearn.model_selection import LeaveOneOut, PredefinedSplit, cross_val_predict

import jaxchem as jc

rng = np.random.default_rng(0)
AMOUNTS = rng.random((30, 4))
SIGNALS = AMOUNTS @ peaks(50, [0.3, 0.45, 0.55, 0.7], 0.1) + rng.normal(0, 0.01, (30, 50))
X, Y, TEST, TRUE = SIGNALS[:20], AMOUNTS[:20, :2], SIGNALS[20:], AMOUNTS[20:, :2]


def peer(components):
    return PLSRegression(components, scale=False)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_agrees_with_scikit_learn(dtype, tol):
    model = jc.calibrate(jc.UPLS([2, 9]), X.astype(dtype), Y)
    found = jc.predict(model, TEST.astype(dtype)).concentrations
    assert found.dtype == dtype
    for j, count in enumerate([2, 9]):
        np.testing.assert_allclose(found[:, j], peer(count).fit(X, Y[:, j]).predict(TEST), atol=tol)


def test_uncentred_at_full_rank_is_least_squares():
    found = jc.predict(jc.calibrate(jc.UPLS(20, center=False), X, Y), TEST).concentrations
    np.testing.assert_allclose(found, TEST @ np.linalg.pinv(X) @ Y, atol=1e-8)


def test_components_beyond_the_rank_add_nothing():
    clean = AMOUNTS @ peaks(50, [0.3, 0.45, 0.55, 0.7], 0.1)
    model = jc.calibrate(jc.UPLS([2, 9]), clean[:20], Y)
    found = jc.predict(model, clean[20:])
    assert model.fit.components.tolist() == [2, 4]
    np.testing.assert_allclose(found.concentrations[:, 1], TRUE[:, 1], atol=1e-10)


def test_haaland_thomas_choice_from_scikit_learns_leave_one_out():
    fit = jax.jit(lambda X, Y: jc.calibrate(jc.UPLS(), X, Y))(X, Y).fit
    for j, y in enumerate(Y.T):
        found = [cross_val_predict(peer(a), X, y, cv=LeaveOneOut()) for a in range(1, 19)]
        press = np.sum((found - y) ** 2, axis=1)
        np.testing.assert_allclose(fit.rmsecv[j], np.sqrt(press / 20), rtol=1e-6)
        good = press / press.min() < scipy.stats.f.ppf(0.75, 20, 20)
        assert fit.components[j] == np.argmax(good) + 1


@pytest.mark.parametrize("folds", [None, 3, list("aabbbccccc") * 2])
def test_cross_validation_agrees_with_scikit_learn(folds):
    labels = np.arange(20) % (folds or 20) if np.ndim(folds) == 0 else list(map(ord, folds))
    expected = cross_val_predict(peer(3), X, Y[:, 0], cv=PredefinedSplit(labels))
    result = jc.cross_validate(jc.UPLS(3), X, Y[:, 0], folds=folds)
    np.testing.assert_allclose(result.concentrations[:, 0], expected, atol=1e-10)
    np.testing.assert_allclose(result.rmsecv, jc.merit.rmsep(Y[:, 0], expected))


def test_preprocessing_is_fitted_on_the_standards_of_each_fold():
    result = jc.cross_validate(jc.UPLS(3), X, Y[:, 0], folds=2, preprocess=[jc.preprocess.MSC()])
    step = jc.preprocess.MSC(X[1::2].mean(axis=0))
    expected = peer(3).fit(step(X[1::2]), Y[1::2, 0]).predict(step(X[::2]))
    np.testing.assert_allclose(result.concentrations[::2, 0], expected, atol=1e-10)


def test_missing_references_and_channels_are_left_out():
    gaps, unknown = X.copy(), Y.copy()
    gaps[:, 20:25], unknown[:4, 0] = np.nan, np.nan
    found = jc.predict(jc.calibrate(jc.UPLS(4), gaps, unknown), TEST).concentrations
    kept = ~np.isnan(gaps[0])
    expected = peer(4).fit(X[4:, kept], Y[4:, 0]).predict(TEST[:, kept])
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-10)


def test_scattered_missing_cells_cost_little():
    gaps = np.where(np.random.default_rng(1).random(SIGNALS.shape) < 0.1, np.nan, SIGNALS)
    found = jc.predict(jc.calibrate(jc.UPLS(4), gaps[:20], Y), gaps[20:])
    complete = jc.predict(jc.calibrate(jc.UPLS(4), X, Y), TEST).concentrations
    assert set(names(found.status)) == {"CONVERGED"}
    assert (jc.merit.rmsep(TRUE, found.concentrations) < 1.7 * jc.merit.rmsep(TRUE, complete)).all()


def test_lowers_for_accelerators():
    steps = [jc.preprocess.MSC(), jc.preprocess.SavitzkyGolay(5)]
    assert_portable(
        lambda X, Y: jc.predict(jc.calibrate(jc.UPLS(), X, Y, preprocess=steps), X), X, Y
    )


@pytest.mark.slow
def test_cubes_are_solved_on_the_few_profiles_of_the_loadings():
    data = jc.simulate.oils(samples=6)
    model = jc.calibrate(jc.UPLS(), data.X_cal, data.Y_cal[:, 0])
    calibrated = model.fit._signals
    signals, frames = calibrated.signals[0], [frame[0] for frame in calibrated.frames]
    assert max(frame.shape[1] for frame in frames) <= 6
    projectors = [frame @ frame.T for frame in frames]
    rebuilt = np.einsum("kabc,ad,be,cf->kdef", signals, *projectors, optimize=True)
    np.testing.assert_allclose(rebuilt, signals, atol=1e-12 * np.abs(signals).max())
    whole = model._replace(fit=model.fit._replace(_signals=calibrated._replace(frames=None)))
    found, expected = (jc.predict(each, data.X, shifts=False) for each in (model, whole))
    assert np.all(np.abs(found.concentrations - expected.concentrations) < 0.02 * expected.std)
