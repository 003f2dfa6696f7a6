"""Bad standards are named, and good ones are not."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from bench.datasets import Aldehydes, cropped_aldehydes, dorrit
from bench.flags.laboratory import METHODS, faulty, laboratory
from bench.flags.standards import named, wrong_vial

simulated = jax.jit(laboratory, static_argnames=("kind", "standards"))
KEY = jax.random.key(3)
BAD = int(faulty(KEY, 12)[0])


def spectra(**dials):
    data = jax.device_get(simulated(KEY, kind="spectrum", **dials))
    return np.array(data.X_cal), np.array(data.Y_cal), data


def flagged(model):
    return np.flatnonzero(model.standards.status).tolist()


def test_left_out_values_and_leverage_are_those_of_least_squares():
    X, Y, _ = spectra(noise=1e-5, preparation=0.01)
    standards = jc.calibrate(jc.UPLS(2), X, Y).standards
    refitted = jc.cross_validate(jc.UPLS(2), X, Y).concentrations
    np.testing.assert_allclose(standards.concentrations, refitted, atol=0.006)
    np.testing.assert_allclose(standards.leverage, np.diag(Y @ np.linalg.pinv(Y)), atol=0.02)
    np.testing.assert_allclose(np.median(standards.residual), 1e-5, rtol=0.3)


@given(st.integers(2, 11), st.floats(12, 100), st.floats(1, 30))
def test_an_undiluted_stock_is_named_alone_though_it_saturates(row, factor, ceiling):
    X, Y, _ = spectra()
    X[row] = np.minimum(factor * X[row] / X[row].max(), 11 + ceiling) * X.max()
    assert flagged(jc.calibrate(jc.UPLS(2), X, Y)) == [row]


@pytest.mark.parametrize("level", [-83, -100.1])
def test_a_blank_far_from_the_other_standards_is_sound_where_its_signal_is_the_largest(level):
    """As after centring, or where the analyte bleaches a dye."""
    Y = np.array([0, 90, 92, 94, 95, 96, 98, 100.0])
    X = np.outer(level + Y, np.linspace(1, 2, 20)) + np.random.default_rng(0).normal(
        0, 0.01, (8, 20)
    )
    assert flagged(jc.calibrate(jc.UPLS(1), X, Y)) == []


@given(
    st.integers(2, 11), st.integers(0, 1), st.sampled_from([0.1, 0.5, 1.5, 10]), st.integers(-6, 6)
)
def test_any_typo_is_named_alone_in_any_units(row, analyte, factor, power):
    X, true, _ = spectra()
    Y = true.copy()
    Y[row, analyte] *= factor
    model = jc.calibrate(jc.UPLS(2), X * 10.0**power, Y / 10.0**power)
    assert flagged(model) == [row]
    found = model.standards.concentrations[row] * 10.0**power
    np.testing.assert_allclose(found, true[row], atol=0.01)


def test_a_typo_flags_only_its_analyte_and_nothing_is_dropped_unasked():
    X, Y, data = spectra()
    Y[0, 0] = 1.2
    kept, dropped = (jc.calibrate(jc.UPLS(2), X, Y, outliers=way) for way in ("flag", "drop"))
    assert flagged(kept) == flagged(dropped) == [0]
    assert (kept.status, dropped.status) == (jc.Status.OUTLIER, 0)
    assert "listed as 1.2 but reads" in repr(kept) and "standard 0 was dropped" in repr(dropped)
    found = jc.predict(kept, data.X)
    assert (found.analyte_status == np.array([[jc.Status.OUTLIER, 0]])).all()
    assert "standard 0 is an outlier" in found.reason(0) and found.reason(0, 1) == ""
    assert np.abs(found.concentrations - data.Y)[:, 0].max() > 0.02
    without = jc.calibrate(jc.UPLS(2), X[1:], Y[1:])
    np.testing.assert_allclose(dropped.fit.regression, without.fit.regression, atol=1e-12)

    validated = jc.cross_validate(jc.UPLS(2), X, Y, outliers="drop")
    assert np.flatnonzero(validated.status).tolist() == [0] and validated.rmsecv.max() < 0.003
    assert validated.concentrations[0, 0] == pytest.approx(1, abs=0.01)
    with pytest.raises(ValueError, match='"flag" or "drop"'):
        jc.calibrate(jc.UPLS(2), X, Y, outliers=True)
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda X: jc.calibrate(jc.UPLS(2), X, Y, outliers="drop"))(X)


def test_two_that_check_only_each_other_are_both_in_doubt_and_neither_is_dropped():
    pure = np.linalg.lstsq(*spectra(noise=0.0)[1::-1], rcond=None)[0]
    Y = np.column_stack([np.r_[0.5, 1, np.zeros(10)], np.r_[0, 0, np.linspace(0.1, 1, 10)]])
    X = Y @ pure + np.random.default_rng(0).normal(0, 1e-3, (12, 60))
    Y[0, 0] = 0.2
    status = jc.calibrate(jc.UPLS(2), X, Y, outliers="drop").standards.status
    assert jc.Status.OUTLIER not in status.tolist() and not status[2:].any()


def test_the_few_standards_of_a_weak_analyte_are_not_outvoted_by_those_without_it():
    pure = np.linalg.lstsq(*spectra(noise=0.0)[1::-1], rcond=None)[0]
    Y = np.column_stack([np.r_[0.1, 0.2, np.zeros(10)], np.r_[0, 0, np.linspace(1, 5, 10)]])
    X = Y @ pure + np.random.default_rng(0).normal(0, 1e-4, (12, 60))
    assert flagged(jc.calibrate(jc.UPLS(2), X, Y[:, 0])) == []


def test_a_noisy_standard_sets_no_limit_for_the_samples():
    X, Y, data = spectra(noisy=10.0)
    model, samples = jc.calibrate(jc.UPLS(2), X, Y), np.array(data.X)
    assert flagged(model) == [BAD] and "noise" in model.standards.reason(BAD)
    samples[0, 5:12] += 0.15
    found = jc.predict(model, samples)
    assert found.status.tolist() == [jc.Status.UNEXPLAINED] + [0] * 9
    assert "sample 0 is UNEXPLAINED: the model does not fit its signal, and leaves" in repr(found)


def test_the_influence_plot_names_the_outlier_above_its_line():
    X, Y, _ = spectra(spike=1.0)
    model = jc.calibrate(jc.UPLS(2), X, Y)
    assert "spike" in model.standards.reason(BAD)
    (label,) = jc.plot.influence(model, names=[f"${i}" for i in range(12)]).texts
    assert label.get_text() == f"${BAD}" and label.xy[1] > 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["BLLS", "MCR, spectra", "MCR, matrices", "Titration"])
def test_each_fault_is_named_and_dropping_it_mends_the_results(name):
    (false, *hits), errors = named(*METHODS[name], 12, range(8), shifts=False)
    assert false == 0 and np.mean(hits) >= 90 and errors.max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.1, 4, 10])
def test_a_wrong_vial_does_not_spoil_the_alignment_of_the_others(factor):
    def band(points, centre, width):
        return np.exp(-0.5 * ((np.arange(points) - centre[..., None]) / width) ** 2)

    Y = np.kron(np.eye(3), np.c_[[1, 0.75, 0.5, 0.25]])
    made, spectra = Y * np.where(np.arange(12) == 1, factor, 1)[:, None], np.array([8, 15, 22.0])
    for rng in map(np.random.default_rng, range(6)):
        peaks = band(60, np.array([20, 30, 40]) + rng.normal(0, 0.7, (12, 1)), 2.5)
        X = np.einsum("na,nat,ac->ntc", made, peaks, band(30, spectra, 5))
        standards = jc.calibrate(jc.BLLS(1), X + rng.normal(0, 1e-3, X.shape), Y).standards
        assert np.flatnonzero(standards.status).tolist() == [1]
        np.testing.assert_allclose(standards.concentrations, made, atol=0.02, rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.BLLS(), jc.MCR()], ids=["BLLS", "MCR"])
def test_the_measured_wrong_vial_is_named_alone(measured, method):
    data = measured("knoevenagel-hplc-dad")
    rows, error = wrong_vial(data, method)
    assert rows.tolist() == [2] and error < 0.02
    X, Y = cropped_aldehydes(data)[Aldehydes.standards], data["Y"][Aldehydes.standards]
    assert flagged(jc.calibrate(method, X, Y)) == []


@pytest.mark.slow
def test_measured_fluorophores_lose_only_rows_that_their_author_excluded(measured):
    data = measured("dorrit-eem")
    X, Y = dorrit({**data, "include_sample": np.ones(27, bool)})
    found = flagged(jc.calibrate(jc.BLLS(), X[:, ::3], Y, shifts=False))
    assert len(found) >= 2 and not data["include_sample"][found].any()
