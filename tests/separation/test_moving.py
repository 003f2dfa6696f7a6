"""Peaks that move or widen, and baselines that drift, on simulated and measured runs."""

import jax
import numpy as np
import pytest
from helpers import assert_gradient, names, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxchem_kernels.signals import warp

import jaxchem as jc
from bench.accuracy.moving import FAULTS, shares
from bench.datasets import Aldehydes, cropped_aldehydes
from bench.runs import Faults, runs
from jaxchem.separation import separate

MOVING = Faults(jitter=1, shift=1.5, wider=0.12, drift=0.02)


def analysed(data, method=None, change=lambda X: X, **options):
    model = jc.calibrate(method or jc.BLLS(), change(data.X_cal), data.Y_cal, **options)
    return jc.predict(model, change(data.X))


def assert_right(found, data, within=0.02):
    assert not found.status.any()
    np.testing.assert_allclose(found.concentrations, data.Y, atol=within)


def gaussian(centre, width):
    return np.exp(-0.5 * ((np.arange(80) - centre) / width) ** 2) / width


@given(st.floats(1.5, 4), st.floats(-3, 3), st.floats(-0.2, 0.2))
def test_a_warped_gaussian_is_the_gaussian_of_that_place_and_width(width, shift, widening):
    profile = gaussian(40.3, width)[None]
    centre, found = warp.centre_and_width(profile**2)
    np.testing.assert_allclose([centre[0], found[0]], [40.3, width], rtol=1e-3)
    curves = warp.curves(profile, np.array([40.3]), np.array([width]), profile.size)
    moved = warp.warped(curves, np.array([[shift, widening, 0, 0]]))[0][0]
    expected = gaussian(40.3 + shift * width, width * np.exp(widening))
    np.testing.assert_allclose(moved, expected, atol=1e-4 / width)


def test_every_change_keeps_the_area_and_has_its_derivative():
    profile, change = gaussian(38, 3)[None], np.array([[0.7, 0.1, 0.08, -0.1]])
    curves = warp.curves(profile, np.array([38.0]), np.array([3.0]), profile.size)
    moved, slopes = warp.warped(curves, change)
    assert moved.sum() == pytest.approx(profile.sum(), rel=1e-5)
    expected = jax.jacfwd(lambda change: warp.warped(curves, change)[0])(change)
    np.testing.assert_allclose(slopes[:, 0], expected[0, :, 0].T, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_leaves_results_right_and_unflagged(name, optimised):
    right, silent, alarms, covered = shares(jc.BLLS(), FAULTS[name], range(10))
    assert right >= 95 and silent <= 1 and alarms <= 5 and covered >= 85


@pytest.mark.parametrize("method", [jc.UPLS(), jc.NPLS(), jc.PARAFAC()], ids=repr)
@pytest.mark.slow
def test_the_other_methods_share_the_mechanism(method):
    data = runs(0, MOVING)
    found = analysed(data, method)
    assert_right(found, data)
    assert np.mean(found.interferents == np.arange(20) % 2) >= 0.9
    np.testing.assert_allclose(found.shifts[::2], data.shifts[::2], atol=0.3)


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(-10, 10), st.integers(-8, 8))
@pytest.mark.slow
def test_any_shift_in_any_units_is_measured(seed, shift, power):
    data = runs(seed, Faults(shift=shift))
    found = analysed(data, change=lambda X: X * 10.0**power)
    np.testing.assert_allclose(found.concentrations[::2], data.Y[::2], atol=0.005)
    np.testing.assert_allclose(found.shifts[::2], shift, atol=0.05)


def test_still_peaks_give_the_published_results_beside_ones_that_move():
    still, late = runs(0, Faults()), runs(0, Faults(shift=2))
    published = analysed(still, shifts=False)
    X = np.concatenate([still.X[:10], late.X[10:]])
    model = jc.calibrate(jc.BLLS(), still.X_cal, still.Y_cal)
    found = jc.predict(model, X)
    for name in "concentrations", "std", "interferents", "shifts":
        ours, expected = getattr(found, name)[:10], getattr(published, name)[:10]
        np.testing.assert_allclose(ours, expected, rtol=1e-11)  # two programs may round differently
    assert_right(found, still)
    assert (found.std[10:] > published.std[10:]).mean() > 0.8
    assert (jc.predict(model, X, shifts=False).interferents[10:] > 1).all()
    with pytest.raises(ValueError, match='"auto" or False'):
        jc.predict(model, X, shifts="yes")


@pytest.mark.slow
def test_a_background_like_the_analytes_is_not_fitted_as_a_change(monkeypatch):
    data = jc.simulate.drinks(samples=24)
    model = jc.calibrate(jc.BLLS(2), data.X_cal, data.Y_cal)
    monkeypatch.delattr(separate, "frames_in_motion")
    found = jc.predict(model, data.X)
    assert (found.interferents == 2).all() and not found.status.any()


def test_the_interferent_is_reported_where_it_eluted():
    data, clean = runs(2, Faults(shift=3)), runs(2, Faults(shift=3), noise=0)
    found = analysed(data)
    rows, columns = found.interferent_profiles
    rest = clean.X[1] - rows[1] @ found.interferent_core[1] @ columns[1].T
    assert np.linalg.svd(rest, compute_uv=False)[2] < 0.05 < np.linalg.svd(clean.X[1])[1][2]


@pytest.mark.slow
def test_another_compound_is_not_taken_for_a_change_of_shape():
    data, pure = runs(1, Faults(jitter=0.5)), runs(1, Faults(), noise=0).X_cal[4]
    isomer = 0.5 * np.roll(pure, -9, axis=0)  # the analyte's spectrum, at another time
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal)
    found = jc.predict(model, data.X + isomer)
    wrong = np.abs(found.concentrations - data.Y).max(axis=1) > 0.03
    assert found.status[wrong].all() and wrong.any()
    far = jc.predict(model, np.roll(data.X, 30, axis=1))
    assert far.status[np.abs(far.concentrations - data.Y).max(axis=1) > 0.03].all()


@pytest.mark.slow
def test_time_is_found_last_in_a_cube_in_float32():
    data = runs(0, MOVING, samples=4, channels=12)
    sides = np.array([1.0, 0.6, 0.3])

    def cubes(X):
        noise = np.random.default_rng(0).normal(0, 0.002, (len(X), 12, 3, 64))
        return np.float32(np.einsum("ntc,e->ncet", X, sides) + noise)

    clean = runs(0, MOVING, samples=4, channels=12, noise=0)
    found = analysed(clean, change=cubes)
    assert found.concentrations.dtype == np.float32
    assert_right(found, data)


@pytest.mark.slow
def test_missing_cells_are_left_out():
    def holed(X):
        X = np.where(X > 1.1, np.nan, with_gaps(X))  # the detector's limit, too
        X[:, :, 3] = X[-1, 30] = np.nan
        return X

    for seed in 0, 6, 8, 22:  # the time that is missing lies on a peak
        data = runs(seed, MOVING, samples=6)
        assert_right(analysed(data, change=holed), data)
    model = jc.calibrate(jc.BLLS(), holed(data.X_cal), data.Y_cal)
    assert names(jc.predict(model, np.nan * data.X).status) == ["NOT_FINITE"] * 6


@pytest.mark.slow
def test_a_compound_that_is_not_listed_moves_with_the_rest():
    data = runs(0, Faults(jitter=1.5))
    data = data._replace(Y_cal=data.Y_cal[:, :1], Y=data.Y[:, :1])
    assert_right(analysed(data, jc.UPLS()), data)


@pytest.mark.slow
def test_gradients_in_samples():
    data = runs(0, MOVING)
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal)
    assert_gradient(lambda X: jc.predict(model, X).concentrations, data.X[2:4], within=5e-3)


@pytest.mark.slow
def test_gradients_in_standards():
    data = runs(0, Faults(jitter=1))

    def spectra(X):
        return jc.calibrate(jc.BLLS(), X, data.Y_cal).fit.profiles[1]

    assert_gradient(spectra, data.X_cal, within=5e-3)


@pytest.mark.slow
def test_cross_validation_follows_the_peaks_in_each_fold():
    data = runs(0, Faults(jitter=1.5))
    found = jc.cross_validate(jc.BLLS(), data.X_cal, data.Y_cal, folds=2)
    assert (found.rmsecv < 0.005).all() and not found.status.any()


@pytest.mark.parametrize("method", [jc.BLLS, jc.UPLS, jc.NPLS, jc.PARAFAC, jc.MCR])
@pytest.mark.slow
def test_measured_aldehydes(measured, method):
    data, rows = measured("knoevenagel-hplc-dad"), Aldehydes
    X, Y = cropped_aldehydes(data), data["Y"]
    found = jc.predict(jc.calibrate(method(), X[rows.standards], Y[rows.standards]), X[rows.tests])
    assert np.sqrt(np.mean((found.concentrations - Y[rows.tests]) ** 2)) <= 0.02
    assert np.count_nonzero(found.status) <= 3


@pytest.mark.slow
def test_one_measured_aldehyde_beside_two_unknown(measured):
    data, rows = measured("knoevenagel-hplc-dad"), Aldehydes
    X, Y = cropped_aldehydes(data), data["Y"]
    for analyte, own in enumerate(rows.standards.reshape(3, 4)):
        found = jc.predict(jc.calibrate(jc.BLLS(), X[own], Y[own, analyte]), X[rows.reactions])
        assert jc.merit.rmsep(Y[rows.reactions, analyte], found.concentrations[:, 0]) <= 0.04
        assert not found.status.any()


def test_a_pure_measured_compound_is_one_component(measured):
    runs = cropped_aldehydes(measured("knoevenagel-hplc-dad"))[Aldehydes.standards]
    amino = measured("amino-eem")["X"]
    assert [jc.estimate_rank(x) for x in (*runs, *amino)] == [1] * 15 + [3, 3]
    assert jc.estimate_rank(list(runs)) == 3
