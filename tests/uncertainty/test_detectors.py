"""Saturation, noisier samples, mild non-linearity and few noisy standards. All simulated."""

import jax
import numpy as np
import pytest
from helpers import names, peaks
from sklearn.cross_decomposition import PLSRegression

import jaxchem as jc
from bench.flags import detectors
from bench.scorecard.measured import analysed
from bench.scorecard.scores import scores
from jaxchem.calibration.saturation import without_ceiling
from jaxchem.core.status import Evidence, sentence
from jaxchem.methods.pls import _shrinkage


@pytest.mark.slow
@pytest.mark.parametrize("fault", detectors.FAULTS)
def test_each_fault_that_the_signal_shows(fault, optimised):
    sets = (detectors.FAULTS[fault](seed)[:4] for seed in range(10))
    figures = scores([analysed(jc.BLLS(), *data) for data in sets], 0.03)
    assert figures["right"] >= 95 and figures["unwarned"] <= 1
    assert figures["false"] <= 15 and figures["covered"] >= 88


@pytest.mark.slow
def test_noisier_samples_get_their_own_count_and_a_larger_std():
    quiet, loud = (analysed(jc.BLLS(), *detectors.noisier(0, by)[:4])[0] for by in (1, 10))
    assert loud.interferents.tolist() == [0, 1] * 10 and not loud.status.any()
    assert 7 < np.median(loud.std / quiet.std) < 10


def test_a_noisier_spectrum_is_not_flagged_but_a_band_or_a_spike_in_it_is():
    rng, pure = np.random.default_rng(0), peaks(200, [0.4, 0.8], 0.05)
    levels = np.linspace(0.1, 1, 8)
    model = jc.calibrate(
        jc.UPLS(1), np.outer(levels, pure[0]) + rng.normal(0, 0.001, (8, 200)), levels
    )
    X = 0.5 * pure[0] + rng.normal(0, 0.01, (3, 200)) + [[0], [0.2], [0]] * pure[1]
    X[2, 20] += 1
    assert names(jc.predict(model, X).status) == ["CONVERGED", "UNEXPLAINED", "UNEXPLAINED"]


@pytest.mark.slow
def test_saturated_cells_are_counted_and_left_out_as_missing_ones_are():
    X_cal, Y_cal, X, _, _ = detectors.saturated(0)
    model, clipped = jc.calibrate(jc.BLLS(), X_cal, Y_cal), X.max() == X
    counts = clipped.sum(axis=(1, 2)) * (clipped.sum(axis=(1, 2)) >= 4)
    found, masked = (
        jc.predict(model, x)
        for x in (X, np.where(clipped & (counts > 0)[:, None, None], np.nan, X))
    )
    assert found.saturated.tolist() == counts.tolist() and counts.max() > 50
    np.testing.assert_array_equal(found.concentrations, masked.concentrations)
    np.testing.assert_array_equal(jax.jit(without_ceiling)(X)[1], counts)
    assert jc.predict(model, np.minimum(1e4 * X[1:2], X.max())).status[0] != 0


def test_rounding_and_symmetry_are_no_ceiling():
    peak = np.outer(*peaks(40, [0.5, 0.5], 0.2))
    rounded = (peak + np.random.default_rng(0).normal(0, 0.01, (200, 40, 40))).round(2)
    assert np.count_nonzero(without_ceiling(rounded)[1]) <= 2
    assert not without_ceiling(np.array([peak.round(12), 0 * peak]))[1].any()


@pytest.mark.parametrize("method", [jc.UPLS(2), jc.UPLS()], ids=repr)
@pytest.mark.slow
def test_the_intervals_of_pls_know_of_its_shrinkage(method):
    sets = [detectors.few_noisy_standards(seed) for seed in range(40)]
    figures = scores([analysed(method, *data, shifts=False) for data in sets], 0.1)
    assert 90 <= figures["covered"] <= 99 and figures["false"] < 15


@pytest.mark.slow
def test_the_shrinkage_leaves_the_cross_validated_error_by_each_standards_leverage():
    X, Y, *_ = detectors.few_noisy_standards(0, noise=0.02)
    Y = Y + np.random.default_rng(0).normal(0, 0.05, Y.shape)  # an error that is no shrinkage
    fit = jc.calibrate(jc.UPLS(), X, Y, shifts=False).fit
    for analyte, count in enumerate(fit.components.tolist()):
        scores = PLSRegression(count, scale=False).fit(X.reshape(8, -1), Y[:, analyte]).x_scores_
        scores /= np.linalg.norm(scores, axis=0)
        scores *= np.sign(Y[:, analyte] @ scores)
        left_out = scores @ _shrinkage(fit)[analyte, :count] / (7 / 8 - np.sum(scores**2, axis=1))
        variance = fit.rmsecv[analyte, count - 1] ** 2 - np.mean(left_out**2)
        expected = np.sqrt(variance / (1 + (count + 1) / 8))
        assert fit._precision.scatter[analyte] == pytest.approx(expected)


def test_no_reason_prints_a_vast_figure():
    reason = sentence(jc.Status.UNEXPLAINED, Evidence(2.5e10, np.zeros(1), 0.0), 0)
    assert "over 1,000 times the limit" in reason


@pytest.mark.parametrize("centre", [0.5, 0.52, 14 / 29])
def test_a_plateau_along_one_mode_is_no_ceiling_unless_it_is_clipped(centre):
    rise = 1 - np.exp(-np.arange(60) / 4)
    true = np.outer(rise, peaks(30, [centre], 0.1)[0])
    X = np.array([true, np.minimum(true, 0.7)]) + np.random.default_rng(0).normal(0, 5e-4, (60, 30))
    for find in without_ceiling, jax.jit(without_ceiling):
        left, counts = find(X, 5e-4)
        assert counts[0] == 0 and not np.isnan(left[0]).any()
        assert abs(counts[1] - np.count_nonzero(true > 0.7)) <= 5
        assert not find(X[:, :, 15], 5e-4)[1].any()


@pytest.mark.parametrize("find", [without_ceiling, jax.jit(without_ceiling)], ids=["host", "jit"])
def test_a_ceiling_over_most_cells_is_no_baseline(find):
    broad, narrow = (np.outer(*peaks(40, [0.5, 0.5], width)) for width in (0.25, 0.05))
    clipped, baselines = np.minimum(6 * broad, 1), [0 * broad, 1 + 0 * broad, -narrow, 5 - narrow]
    X = np.random.default_rng(0).normal([clipped, *baselines], 0.002)
    at_ceiling, counts = np.sum(clipped == 1), np.asarray(find(X, 0.002)[1])
    assert at_ceiling > clipped.size / 2 and counts[0] == pytest.approx(at_ceiling, rel=0.05)
    assert not counts[1:].any()
