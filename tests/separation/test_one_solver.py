"""What the solver promises: its size, one program for any number of samples, and any units."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxchem as jc
from bench.interferents import with_gaps
from bench.runs import Faults, dyes, runs
from bench.scorecard.speed import operations


def analysed(data, method=None, signal=1.0, amount=1.0, dtype=np.float64):
    X_cal, X = (dtype(signal * x) for x in (data.X_cal, data.X))
    return jc.predict(jc.calibrate(method or jc.BLLS(), X_cal, amount * data.Y_cal), X)


@pytest.fixture(scope="module")
def program_size():
    jax.clear_caches()  # traces that earlier tests left change which functions the program shares
    data = runs(0, Faults(), samples=40, channels=40)
    model = jc.calibrate(jc.BLLS(), data.X_cal[:, :60], data.Y_cal)
    return operations(jc.predict, model, data.X[:, :60])


@pytest.mark.parametrize(
    "most",
    [
        pytest.param(
            8000, marks=pytest.mark.xfail(strict=True, reason="rivals and gaps add 2,000")
        ),
        10_000,
    ],
)
def test_the_whole_default_prediction_is_a_small_program(most, program_size):
    assert 1000 < program_size <= most


@pytest.mark.slow
@pytest.mark.parametrize("faults", [Faults(), Faults(shift=2)], ids=["still", "late"])
def test_another_number_of_samples_compiles_nothing_and_changes_nothing(faults, compilations):
    data = runs(0, faults, samples=200)
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal)
    first = np.asarray(jc.predict(model, data.X[:40]).concentrations)
    compilations.clear()
    for count in 1, 7, 33, 200:
        results = np.asarray(jc.predict(model, data.X[:count]).concentrations)
        np.testing.assert_allclose(results[:40], first[:count], atol=1e-12)
        np.testing.assert_allclose(results, data.Y[:count], atol=0.01)
    assert not compilations


@pytest.mark.slow
def test_an_empty_sample_compiles_no_fit_of_moving_peaks(compilations):
    data = runs(0, Faults())
    model, X = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal), np.array(data.X[:2])
    X[0, 0, 0] = np.nan
    jc.predict(model, X)
    compilations.clear()
    X[0] = np.nan
    assert jc.predict(model, X).status.tolist() == [jc.Status.NOT_FINITE, 0] and not compilations


@settings(max_examples=20)
@given(
    st.integers(0, 1000),
    st.sampled_from([Faults(), Faults(shift=-1.5, wider=0.1), Faults(jitter=1, own=0.3)]),
    st.sampled_from([(1e3, 1), (1e-6, 1), (1, 1e3), (1, 1e-6)]),
)
@pytest.mark.slow
def test_units_move_no_result_and_change_no_flag(seed, faults, units):
    data = runs(seed, faults)
    plain, scaled = analysed(data), analysed(data, None, *units)
    apart = np.abs(np.asarray(scaled.concentrations) / units[1] - plain.concentrations)
    assert (apart < 0.05 * plain.std).all()
    np.testing.assert_array_equal(scaled.status, plain.status)


@pytest.mark.slow
def test_a_strong_background_is_no_movement_in_either_precision_or_with_gaps(optimised):
    data = dyes(0, 500)
    double, single = (analysed(data, jc.BLLS(2), dtype=kind) for kind in (np.float64, np.float32))
    assert not double.status.any() and not double.shifts.any() and not single.shifts.any()
    # One background has a second term as large as the noise's own, so rounding decides whether it
    # is counted.
    borderline = np.asarray(double.interferents != single.interferents)
    assert borderline.sum() <= 1
    double, single = np.asarray(double.concentrations), np.asarray(single.concentrations)
    np.testing.assert_allclose([double, single], [data.Y, data.Y], atol=0.4)
    np.testing.assert_allclose(double[~borderline], data.Y[~borderline], atol=0.3)
    np.testing.assert_allclose(single[~borderline], double[~borderline], atol=0.02)
    gappy = analysed(data._replace(X=with_gaps(data.X[:100], "band")), jc.BLLS(2))
    assert not gappy.status.any() and gappy.interferents.max() == 2
    np.testing.assert_allclose(gappy.concentrations, data.Y[:100], atol=0.4)


def test_samples_far_above_the_standards_get_no_interferent_for_it():
    data = runs(0, Faults())
    clean = runs(0, Faults(), noise=0).X
    results = analysed(data._replace(X=data.X + 4 * clean))
    assert results.interferents.tolist() == [0, 1] * 10 and not results.status.any()
    np.testing.assert_allclose(results.concentrations, 5 * data.Y, atol=0.02)


@pytest.mark.slow
def test_with_gaps_the_result_and_its_error_are_those_of_the_measured_cells():
    """Against Gauss-Newton in all the unknowns, with a dense Jacobian."""
    data, rng = runs(2, Faults(), samples=2, channels=12), np.random.default_rng(0)
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal, shifts=False)
    x = np.where(seen := rng.random(data.X[1].shape) > 0.25, data.X[1], np.nan)
    ours = jc.predict(model, x[None], interferents=1)
    signals = np.einsum("ta,ca->atc", *model.fit.profiles)
    amounts = data.Y[1].copy()
    left, values, right = np.linalg.svd(data.X[1] - np.tensordot(amounts, signals, 1))
    profile, spectrum = values[0] * left[:, 0], right[0]
    for _ in range(10):
        slopes = [*signals, *np.einsum("it,c->itc", np.eye(64), spectrum)]
        slopes += [*np.einsum("t,ic->itc", profile, np.eye(12))]
        inverse = np.linalg.pinv(np.array(slopes)[:, seen].T, 1e-10)
        residual = x - np.tensordot(amounts, signals, 1) - np.outer(profile, spectrum)
        step = np.split(inverse @ residual[seen], [2, 66])
        amounts, profile, spectrum = amounts + step[0], profile + step[1], spectrum + step[2]
    assert (np.abs(ours.concentrations[0] - amounts) < 0.25 * ours.std[0]).all()
    expected = 1 / np.linalg.norm(inverse[:2], axis=1)
    np.testing.assert_allclose(ours.sensitivity[0], expected, rtol=0.02)
