"""Calibration transfer, judged by scikit-learn's PLS on the reference instrument."""

import jax
import numpy as np
import pytest
from helpers import assert_portable
from sklearn.cross_decomposition import PLSRegression

import jaxchem as jc
from jaxchem.preprocess import Transfer

# The better of the mean difference and of rank 1, for moisture, oil, protein and starch.
BEST = {"X_mp5": [0.3099, 0.0762, 0.1351, 0.3479], "X_mp6": [0.3411, 0.0755, 0.1562, 0.3619]}


def judge(X_cal, Y_cal, Y, components):
    models = [PLSRegression(components, scale=False).fit(X_cal, y) for y in Y_cal.T]
    return lambda X: jc.merit.rmsep(Y, np.column_stack([m.predict(np.asarray(X)) for m in models]))


def test_corn_on_two_other_instruments(measured):
    data = measured("corn-nir")
    test, rows, reference = data["is_test"], data["transfer_rows"], data["X_m5"]
    error = judge(reference[~test], data["Y"][~test], data["Y"][test], 10)
    for name, best in BEST.items():
        step = Transfer(data[name][rows], reference[rows])
        assert np.all(error(step(data[name][test])) < 1.1 * np.array(best))


def instrument(amounts, shift, seed):
    """Simulated overlapping bands, on a baseline that differs from sample to sample."""
    x, centres = np.arange(120.0) + shift, np.array([[35], [48], [60], [75], [84]])
    bands = np.vstack([np.exp(-(((x[None] - centres) / 9) ** 2)), np.ones(120)])
    return amounts @ bands + np.random.default_rng(seed).normal(0, 3e-4, (len(amounts), 120))


@pytest.mark.parametrize(
    ("dtype", "scale"), [(np.float64, 1e6), pytest.param(np.float32, 1e-3, marks=pytest.mark.slow)]
)
def test_a_simulated_wavelength_shift_needs_more_than_an_offset(dtype, scale):
    Y = np.random.default_rng(0).random((80, 6))
    reference, other = ((scale * instrument(Y, s, s)).astype(dtype) for s in (0, 2))
    error = judge(reference[:40], Y[:40, :5], Y[40:, :5], 6)
    step, offset = (Transfer(other[:10], reference[:10], rank=rank) for rank in (None, 0))
    found = step(other[40:])
    assert step.rank > 1 and found.dtype == dtype
    assert np.all(error(found) < np.minimum(0.002, error(offset(other[40:])) / 10))


@pytest.mark.parametrize("scatter", [0.05, 0.3])
def test_the_rank_suits_the_calibration_beneath_scatter_that_differs_at_random(scatter):
    """With much of it, any rank above zero makes the results five times worse."""
    rng = np.random.default_rng(1)
    Y = rng.random((80, 6))
    again = Y + [0, 0, 0, 0, 0, scatter] * rng.normal(size=Y.shape)
    reference, other = instrument(Y, 0, 0), instrument(again, 1, 1) * np.linspace(0.9, 1.1, 120)
    error = judge(reference[:40], Y[:40, :5], Y[40:, :5], 6)
    steps = (Transfer(other[:10], reference[:10], rank=rank) for rank in (None, *range(7)))
    chosen, *others = (error(step(other[40:])).mean() for step in steps)
    assert chosen < 1.3 * min(others) < max(others)


def test_it_lowers_for_accelerators_with_many_transfer_samples():
    X = instrument(np.random.default_rng(0).random((40, 6)), 0, 0)
    assert_portable(lambda other, reference: Transfer(other, reference)(other), X, X)


def test_a_given_rank_is_the_regression_of_each_window():
    rng = np.random.default_rng(0)
    other, reference, X = rng.random((3, 8, 12))
    step, centred = Transfer(other, reference, window=5, rank=2), other - other.mean(axis=0)
    x, difference = X - other.mean(axis=0), reference - reference.mean(axis=0) - centred
    for j, found in enumerate(np.asarray(step(X)).T):
        window = slice(max(j - 2, 0), j + 3)
        U, s, V = np.linalg.svd(centred[:, window], full_matrices=False)
        b = V[:2].T @ (U[:, :2].T @ difference[:, j] / s[:2])
        np.testing.assert_allclose(found, reference[:, j].mean() + x[:, j] + x[:, window] @ b)
    X[0, 0] = np.nan
    assert np.argwhere(np.isnan(step(X))).tolist() == [[0, 0], [0, 1], [0, 2]]


def test_transfer_samples_that_do_not_pair_are_refused():
    X = np.ones((4, 9))
    for make, message in [
        (lambda: Transfer(X[:3], X), "X_other must be as X_reference"),
        (lambda: Transfer(X, X, rank=4), "more than the 3"),
        (lambda: Transfer(X, X, window=4), "odd window"),
        (lambda: Transfer(X[:1], X[:1])(X[:, :5]), "spectra of 9 channels"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


@pytest.mark.slow
def test_it_is_saved_with_a_model_and_compiles(tmp_path):
    Y = np.random.default_rng(0).random((30, 6))
    reference, other = (instrument(Y, shift, shift) for shift in (0, 2))
    step = Transfer(other[:10], reference[:10])
    jc.save(jc.calibrate(jc.UPLS(6), other[:25], Y[:25, 0], preprocess=step), tmp_path / "a.jcm")
    found = jc.predict(jc.load(tmp_path / "a.jcm"), other[25:])
    np.testing.assert_allclose(found.concentrations[:, 0], Y[25:, 0], atol=0.003)
    traced = jax.jit(lambda a, b: Transfer(a, b)(other))(other[:10], reference[:10])
    np.testing.assert_allclose(traced, step(other), atol=1e-9)
