import jax
import numpy as np
import pytest
from helpers import assert_portable
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from jaxchem.preprocess.windows import elution_windows

pp = jc.preprocess
POINTS, CENTRES = np.arange(3000), np.linspace(100, 2900, 24) + 30 * np.sin(np.arange(24) ** 2)


def trace(centres, heights, width=5):
    return heights @ np.exp(-0.5 * ((POINTS - np.asarray(centres)[:, None]) / width) ** 2)


def test_folding_by_a_whole_and_a_fractional_period():
    np.testing.assert_array_equal(pp.Fold(2, 2.5)(np.arange(12.0)), np.arange(10).reshape(2, 5))
    area = lambda edges: np.diff(np.sin(edges / 9))  # noqa: E731
    folded = pp.Fold(4, 25.3)(area(np.arange(1001)))
    np.testing.assert_array_equal(
        pp.Fold(1, 2.5).apply([range(10)])[0], pp.Fold(1, 2.5)(np.arange(10.0))
    )
    assert folded.shape == (9, 101)
    np.testing.assert_allclose(folded.ravel(), area(np.arange(910) * 101.2 / 101), atol=1e-4)


def test_excluded_times_come_back_as_gaps():
    images = np.random.default_rng(0).random((2, 10, 4))
    step = pp.Unfold(6, [(0, 12), (30, 40)]).fit(images)
    kept = [2, 3, 4, 7, 8, 9]
    np.testing.assert_array_equal(step.apply(images), images[:, kept].reshape(2, -1))
    refolded = np.asarray(step.refold(step.apply(images)))
    np.testing.assert_array_equal(refolded[:, kept], images[:, kept])
    assert np.isnan(refolded[:, [0, 1, 5, 6]]).all()


def test_baseline_leaves_peaks_and_no_offset():
    peaks, noise = (
        trace(CENTRES, np.linspace(0.5, 50, 24)),
        np.random.default_rng(0).normal(0, 0.01, 3000),
    )
    left = pp.Baseline(200)(peaks + noise + 3 + (POINTS / 3000) ** 2) - peaks - noise
    assert abs(left.mean()) < 0.002 and np.abs(left).max() < 0.01


@given(st.integers(0, 10_000), st.integers(-9, 9))
def test_drift_is_found_finer_than_a_point_despite_large_foreign_peaks(seed, power):
    rng = np.random.default_rng(seed)
    drift = np.polyval(rng.uniform(-7, 7, 3), np.linspace(-1, 1, 24))
    own, foreign = (
        trace(CENTRES + drift, rng.uniform(0.3, 3, 24)),
        trace(rng.uniform(99, 2900, 4), np.full(4, 99)),
    )
    sample = (own + foreign + rng.normal(0, 0.003, 3000))[None] * 10.0**power
    shifts = pp.find_shifts(sample, trace(CENTRES, np.ones(24)))
    errors = np.abs(np.interp(CENTRES, POINTS, shifts.values[0]) - drift)
    assert np.median(errors) < 0.1 and np.sort(errors)[-5] < 0.5
    # The same shifts move other data, and keep each peak's area.
    moved = np.asarray(shifts.apply(np.stack([own, 2 * own], axis=1)[None]))[0]
    edges = np.r_[0, (CENTRES[1:] + CENTRES[:-1]) / 2].astype(int)
    np.testing.assert_allclose(
        np.add.reduceat(moved[:, 1], edges), 2 * np.add.reduceat(own, edges), rtol=1e-3
    )


def test_baseline_bridges_a_gap():
    gap = np.where((POINTS >= 400) & (POINTS < 600), np.nan, 2.0)
    np.testing.assert_allclose(pp.Baseline(200)(gap), gap - 2, atol=1e-12)


def test_one_narrow_peak_is_followed_and_a_failure_shows():
    X = np.stack([trace([1500 + shift], np.ones(1), 1.2) for shift in (0, 22, 60)])
    with pytest.warns(UserWarning, match="Run 1 is about 60 points late"):
        shifts = pp.find_shifts(X[1:], X[0])
    assert shifts.matched.tolist() == [1, 0] and abs(shifts.values[0, 1500] - 22) < 0.1


def test_a_run_with_no_peaks_and_one_in_float32():
    reference = trace(CENTRES, np.ones(24))
    X = np.stack([np.zeros(3000), trace(CENTRES + 12.4, np.ones(24)), np.full(3000, np.nan)])
    aligned = jax.jit(pp.align)(X.astype(np.float32), reference)
    assert aligned.dtype == np.float32 and (aligned[0] == 0).all() and np.isnan(aligned[2]).all()
    np.testing.assert_allclose(aligned[1], reference, atol=0.005)


def test_measured_shifts(measured):
    X = measured("gcxgc-shifted")["X"]
    shifts = pp.find_shifts(X, X[0], max_shift=8)
    aligned, peaks = np.asarray(shifts.apply(X)), np.diff(X[0], axis=0, prepend=X[0, :1]) ** 2
    found = np.tensordot(shifts.values, peaks / peaks.sum(), 2)
    expected = [[0, 0], [0, 0], [-1, 0], [-1, 2], [-1, 3], [0, 0], [0, 0]]
    assert (np.abs(found - expected) < [0.6, 1]).all()
    before, after = (np.corrcoef(x.reshape(7, -1))[0, 2:5] for x in (X, aligned))
    assert (after > before + 0.03).all()
    np.testing.assert_allclose(aligned.sum(axis=(1, 2)), X.sum(axis=(1, 2)), rtol=0.01)


def test_measured_cultures_and_blanks_separate(measured):
    data = measured("gcxgc-fungus")
    fit = jc.mcr_als(pp.Unfold()(data["X"]), 2)
    share = np.asarray(fit.concentrations[:, 0] / fit.concentrations.sum(axis=1))
    culture = data["group"] == "Myl"
    assert fit.status == 0 and abs(share[culture][:, None] - share[~culture]).min() > 0.7


def quantify(data, align):
    steps = [pp.Fold(6, 100), pp.Baseline(), *align, pp.Unfold(6, [(0, 210), (612, 864)])]
    model = jc.calibrate(jc.MCR(), data.X_cal, data.Y_cal, pure=data.pure, preprocess=steps)
    return model, jc.predict(model, data.X, present=data.present)


@pytest.mark.slow
def test_a_whole_oil_at_the_real_size(optimised):
    data = jc.simulate.perfumes(1)
    assert data.X.shape == (10, 378_000)
    model, found = quantify(data, [pp.Align(max_shift=(0, 25))])
    error = jc.merit.rmsep(data.Y, found.concentrations)
    assert error <= 0.2 and jc.merit.rmspd(data.Y, found.concentrations) <= 3.6
    unaligned = quantify(data, [])[1]
    assert jc.merit.rmsep(data.Y, unaligned.concentrations) > 3 * error
    assert model.status == 0 and unaligned.status.all()
    # The resolved oil keeps the drift of the standard that the others were aligned to.
    unfold, true = model.preprocess[-1], data.spectra[0].reshape(630, 600)
    resolved = np.nan_to_num(unfold.refold(model.fit.resolution.spectra[:1]))
    moved = pp.align(resolved, true, (0, 25))
    assert jc.merit.similarity(*unfold.apply(np.vstack([moved, true[None]]))) >= 0.99
    denied = jc.predict(model, data.X, present=np.zeros((10, 2)))
    np.testing.assert_array_equal(denied.status[:7] != 0, data.present[:7].any(axis=1))


@pytest.mark.slow
def test_shifting_peaks_defeat_the_published_parafac_but_not_mcr():
    data = jc.simulate.lc_dad(0)
    for method in jc.MCR(), jc.MCR(2, unimodal=True):
        found = jc.predict(jc.calibrate(method, data.X_cal, data.Y_cal), data.X)
        assert (found.interferents == 1).all() and np.mean(found.status == 0) > 0.8
        np.testing.assert_allclose(found.concentrations, data.Y, rtol=0.05)
    model = jc.calibrate(jc.PARAFAC(2), data.X_cal, data.Y_cal, shifts=False)
    found = jc.predict(model, data.X[:6], interferents=1)
    assert np.median(np.abs(found.concentrations / data.Y[:6] - 1)) > 0.05 and found.status.all()


@pytest.mark.slow
def test_an_interferent_buried_under_the_analyte_is_flagged():
    data = jc.simulate.lc_dad(0)
    model = jc.calibrate(jc.MCR(), data.X_cal, data.Y_cal)
    apex = np.argmax(data.X_cal[0].sum(axis=1))
    for i, (offset, width) in enumerate([(0, 2), (0, 3.5), (1, 3.5), (2, 3.5), (3, 3.5)]):
        buried = np.outer(
            np.exp(-0.5 * ((np.arange(80) - apex - offset) / width) ** 2), data.spectra[2]
        )
        data = data._replace(X=data.X.at[i].set(data.X_cal[0] + buried))
    found = jc.predict(model, data.X.at[5, 40].set(np.nan))
    assert ((found.status[:5] != 0) | (np.abs(found.concentrations[:5, 0] - 1) < 0.05)).all()
    assert np.isnan(found.concentrations[5]).all() and np.mean(found.status[6:] == 0) > 0.8


@pytest.mark.slow
def test_measured_isomers_by_species(measured):
    data = measured("fia-hba")
    model = jc.calibrate(
        jc.MCR(6, species=2, time_axis=1), data["X_standards"], data["Y_standards"]
    )
    assert jc.merit.relative_error(data["Y"], jc.predict(model, data["X"]).concentrations).max() < 7


@pytest.mark.slow
def test_lowers_for_accelerators():
    steps, data = [pp.Fold(3, 20.1), pp.Baseline(), pp.Align(max_shift=5)], jc.simulate.lc_dad(0)

    def run(traces, X, Y):
        for step in steps:
            traces = step(traces)
        return traces, jc.predict(jc.calibrate(jc.MCR(2, unimodal=True), X, Y), X)

    assert_portable(run, np.ones((2, 3000)), data.X_cal, data.Y_cal)


ONES = np.ones((3, 40, 30))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.align(ONES, ONES[0].T), r"\(3, 40, 30\) and \(30, 40\)"),
        (lambda: pp.align(ONES, ONES[0], 25), "less than half"),
        (lambda: pp.Fold(6, 100)(ONES[0]), "with 600 or more"),
        (lambda: pp.Fold(0, 100), "must be positive"),
        (lambda: pp.Unfold(6, [(9, 3)]), r"\(from, to\)"),
        (lambda: pp.Unfold(6, [(0, 999)])(ONES), "covers the whole run"),
        (lambda: pp.Unfold().refold(ONES), "not fitted"),
        (lambda: jc.calibrate(jc.MCR(), ONES, [1, 2, 3], pure=ONES), r"add preprocess.Unfold\(\)"),
        (lambda: jc.calibrate(jc.MCR(species=2), ONES[0, :3], [1, 2, 3]), "need a matrix"),
        (lambda: jc.calibrate(jc.BLLS(), ONES, [1, 2, 3], pure=ONES), "no use for pure"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_drift_beyond_the_reach_gets_a_warning_and_other_compounds_do_not():
    def trace(centres):
        return np.exp(-0.5 * ((np.arange(600.0)[:, None] - np.array([centres])) / 4) ** 2).sum(
            axis=1
        )

    places = np.array([80, 150, 290, 340, 470])
    with pytest.warns(
        UserWarning, match="1 of 2 runs drift beyond max_shift.* Run 1 is about 40 points"
    ):
        jc.preprocess.align([trace(places + 10), trace(places + 40)], trace(places))
    jc.preprocess.align([trace([220]), trace(places[:1] + 5)], trace(places))


@pytest.mark.parametrize("offsets", [(0, 2), (0, 3), (0, 1, 3), (0, 1, 4, 5), (0, 2, 5)])
def test_spikes_among_each_others_neighbours_are_replaced(offsets):
    rng, time = np.random.default_rng(0), np.arange(80)
    clean = np.exp(-0.5 * ((time - 50) / 1.5) ** 2) + time / 100 + rng.normal(0, 1e-3, (3, 80))
    spiked = clean.copy()
    for row, first in enumerate([1, 20, 72]):
        spiked[row, first + np.array(offsets)] += rng.uniform(0.3, 3, len(offsets))
    np.testing.assert_allclose(jc.preprocess.Despike()(spiked), clean, atol=0.01)


@pytest.mark.parametrize("ratio", [10, 100, 1000])
def test_a_resolved_peak_far_smaller_than_its_moving_neighbour_is_kept(ratio):
    Y, time = np.c_[[1, 2, 4, 6, 8, 10], [6, 10, 1, 8, 2, 4]], np.arange(1000)
    for rng in map(np.random.default_rng, range(10)):
        places = np.array([400, 490])[None, :, None] + rng.normal(0, 1, (6, 1, 1))
        X = np.einsum("na,nat->nt", Y * [ratio, 1], np.exp(-0.5 * ((time - places) / 6) ** 2))
        spans = elution_windows(X + rng.normal(-time / 50, 0.02, X.shape), Y)
        if spans or ratio < 1000:  # with none, the whole run is kept
            assert 300 < spans[0][0] < 380 and 510 < spans[-1][1] < 600
