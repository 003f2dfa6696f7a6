"""Faults that the signal shows, and that a fit alone would take for something else. Simulated."""

import jax
import numpy as np
import pytest
from helpers import names, peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from bench.datasets import olive_oils
from bench.scorecard.measured import analysed
from bench.scorecard.scores import scores
from jaxchem.separation.rivals.weights import Rivals, equally_likely, spread

TIMES, CHANNELS, SAMPLES = 56, 28, 24
LEVELS = np.random.default_rng(0).uniform(0.05, 1, (9, 2))
SPECTRA = peaks(CHANNELS, [0.2, 0.7, 0.45], 0.13) + 0.4 * peaks(CHANNELS, [0.6, 0.1, 0.9], 0.1)


def products(centres, width, spectra=SPECTRA):
    return np.einsum("kt,kc->ktc", peaks(TIMES, centres, width), spectra[: len(centres)])


def experiment(of_standards, of_samples, third=(0.3, 1), noise=0.003, seed=1, fault=None):
    """Two analytes, and in the samples a third compound. `fault` acts before the noise."""
    rng = np.random.default_rng(seed)
    amounts = rng.uniform([0.15, 0.15, third[0]], [1, 1, third[1]], (SAMPLES, 3))
    X_cal, X = np.tensordot(LEVELS, of_standards[:2], 1), np.tensordot(amounts, of_samples, 1)
    X = X if fault is None else fault(X, rng)
    X_cal, X = (x + noise * rng.normal(size=x.shape) for x in (X_cal, X))
    return X_cal, LEVELS, X, amounts[:, :2]


def figures(method, data, **options):
    return scores([analysed(method, *data, **options)], 0.03)


@given(st.lists(st.tuples(st.floats(-5, 30), st.floats(-1, 1)), min_size=3, max_size=3))
def test_the_spread_is_that_of_bayesian_model_averaging(rivals):
    log_odds, moves = np.array([*rivals, (0, 0.1)]).T
    posterior = np.exp(log_odds) / (1 + np.exp(log_odds).sum())
    found = spread(Rivals(log_odds, moves[:, None]))
    np.testing.assert_allclose(found, np.sqrt(posterior @ moves**2), rtol=1e-9)


def test_variants_of_a_rival_count_once_and_unlikely_ones_not_at_all():
    many = equally_likely(np.zeros((3, 4)), np.full((3, 4, 1), 0.2))
    assert spread(many) == pytest.approx(0.2 / 2**0.5)
    assert spread(Rivals(np.array([-3, -np.inf]), np.array([[1], [np.nan]]))) == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.BLLS(), jc.UPLS()])
def test_an_inner_filter_is_flagged_and_named(method):
    def absorbed(X, rng):
        absorbance = np.exp(-np.arange(TIMES)[:, None] / 20) + np.exp(-np.arange(CHANNELS) / 14)
        return X * 10 ** (-rng.uniform(0.05, 0.12, (len(X), 1, 1)) * absorbance)

    pure = products([0.3, 0.5, 0.75], 0.12)
    found, Y = analysed(method, *experiment(pure, pure, fault=absorbed))
    assert np.median(found.concentrations / Y) < 0.95
    assert scores([(found, Y)], 0.03)["unwarned"] <= 5
    assert sum("inner filter" in found.reason(i) for i in range(SAMPLES)) > SAMPLES / 2
    clean = figures(method, experiment(pure, pure))
    assert clean["right"] == 100 and clean["false"] == 0


@pytest.mark.slow
def test_an_isomer_as_a_shoulder_does_not_pass_for_analyte():
    pure = products([0.4, 0.65, 0.46], 0.045, SPECTRA[[0, 1, 0]])
    found, Y = analysed(jc.BLLS(), *experiment(pure, pure, third=(0.15, 0.45)))
    error = np.abs(found.concentrations - Y)
    assert np.all((error < np.maximum(3 * found.std, 0.03)) | (found.analyte_status != 0))
    assert error[:, 1].max() < 0.01 and np.mean(found.analyte_status[:, 1] != 0) <= 0.1
    assert any("isomer" in found.reason(i) for i in range(SAMPLES))


def test_peaks_that_all_widen_are_no_isomers():
    centres = [0.35, 0.6, 0.8]
    data = experiment(products(centres, 0.045), 0.9 * products(centres, 0.05))
    found = figures(jc.BLLS(), data)
    assert found["right"] == 100 and found["false"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("method", [jc.BLLS(), jc.UPLS(), jc.PARAFAC(), jc.MCR()])
def test_very_noisy_channels_get_less_weight(method, tmp_path):
    pure, level = products([0.3, 0.6, 0.8], 0.05), 1 + 40 * np.exp(-np.arange(CHANNELS)[::-1] / 1.5)
    X_cal, Y_cal, X, Y = experiment(pure, pure, noise=0.002 * level)
    model = jc.calibrate(method, X_cal, Y_cal)
    found = scores([(prediction := jc.predict(model, X), Y)], 0.03)
    assert found["right"] == 100 and found["false"] <= 10 and found["covered"] >= 88
    jc.save(model, tmp_path / "model")
    again = jc.predict(jc.load(tmp_path / "model"), X)
    np.testing.assert_array_equal(again.concentrations, prediction.concentrations)


def test_weights_reach_the_bound_of_weighted_least_squares_and_leave_profiles_as_measured():
    pure, level = products([0.3, 0.6, 0.8], 0.05), 1 + 40 * np.exp(-np.arange(CHANNELS) / 2)
    X_cal, Y_cal, X, Y = experiment(pure, pure, third=(0, 0), noise=0.002 * level)
    model = jc.calibrate(jc.BLLS(), X_cal, Y_cal)
    design = (pure[:2] / (0.002 * level)).reshape(2, -1)
    bound = np.sqrt(np.diag(np.linalg.inv(design @ design.T)))
    found = jc.predict(model, X)
    assert np.all(np.std(found.concentrations - Y, axis=0) < 1.4 * bound)
    spectra = np.abs(model.fit.profiles[1].T)
    assert np.all(np.diag(np.corrcoef(spectra, SPECTRA[:2])[:2, 2:]) > 0.995)


@pytest.mark.slow
def test_a_ceiling_under_noise_is_left_out():
    pure = products([0.35, 0.55, 0.75], 0.06)
    X_cal, Y_cal, X, Y = experiment(pure, pure, fault=lambda X, _: np.minimum(2.5 * X, 1.3))
    found, _ = analysed(jc.BLLS(), X_cal, Y_cal, X, Y)
    clipped = np.count_nonzero(X > 1.28, axis=(1, 2))
    assert np.all(np.abs(found.saturated - clipped)[clipped > 20] <= 5) and clipped.max() > 50
    result = scores([(found, 2.5 * Y)], 0.03)
    assert result["right"] == 100 and result["false"] <= 10


@pytest.mark.slow
def test_a_blank_beside_moving_peaks_reads_zero_and_its_limit_does_not_rise_with_the_analyte():
    rng = np.random.default_rng(2)

    def runs(amounts):
        late = rng.normal(0, 0.02, len(amounts))
        pure = np.array([products([0.4 + own, 0.58 + own], 0.06) for own in late])
        X = np.einsum("nk,nktc->ntc", amounts, pure)
        return X + rng.normal(0, 0.003, X.shape)

    model = jc.calibrate(jc.BLLS(), runs(LEVELS * [1, 0]), LEVELS[:, 0])
    blanks, full = (jc.predict(model, runs(np.tile([own, 1], (900, 1)))) for own in (0, 0.9))
    assert np.abs(blanks.concentrations).max() < 0.01
    assert np.median(full.lod) < 1.2 * np.median(blanks.lod)


@pytest.mark.slow
def test_mcr_flags_an_isomer_that_elutes_apart():
    pure = products([0.45, 0.7, 0.15], 0.045, SPECTRA[[0, 1, 0]])
    found, Y = analysed(jc.MCR(), *experiment(pure, pure, third=(0.15, 0.45)))
    error = np.abs(found.concentrations - Y)
    assert np.all((error < 2 * found.std)[:, 0] | (found.analyte_status[:, 0] != 0))
    assert error[:, 1].max() < 0.01 and not found.analyte_status[:, 1].any()


@pytest.mark.slow
def test_mcr_adds_what_the_end_of_the_run_cut_off():
    whole, cut = (products([0.4, late, 0.1], 0.05) for late in (0.78, 0.96))
    assert cut[1].sum() < 0.85 * whole[1].sum()
    found = figures(jc.MCR(), experiment(whole, cut, third=(0, 0)))
    assert found["right"] == 100 and found["covered"] >= 90


@pytest.mark.slow
def test_mcr_takes_spectra_of_both_signs():
    pure = products([0.35, 0.65, 0.5], 0.045, np.gradient(SPECTRA, axis=1) * 6)
    found = figures(jc.MCR(), experiment(pure, pure))
    assert found["right"] == 100 and found["false"] <= 10 and found["covered"] >= 88


@pytest.mark.slow
@pytest.mark.parametrize("apart", [-0.6, 0.45])
def test_a_titration_beside_a_small_acid_of_nearly_the_same_pka(apart):
    rng, ph = np.random.default_rng(3), np.linspace(3, 9, 28)
    forms = peaks(36, [0.3, 0.5, 0.37, 0.6], 0.11).reshape(2, 2, -1)
    pure = np.array([jc.AcidBase([6 + own], ph).profiles() for own in (0, apart)]) @ forms
    Y_cal, amounts = np.c_[[0.2, 0.5, 0.7, 1]], rng.uniform([0.1, 0.06], [1, 0.15], (30, 2))
    X_cal, X = Y_cal[..., None] * pure[0], np.tensordot(amounts, pure, 1)
    X_cal, X = (x + rng.normal(0, 0.004, x.shape) for x in (X_cal, X))
    found = jc.predict(jc.calibrate(jc.Titration([6]), X_cal, Y_cal, ph=ph), X, ph=ph)
    result = scores([(found, amounts[:, :1])], 0.03)
    assert result["right"] >= 95 and result["false"] <= 10 and result["covered"] >= 85


@pytest.mark.slow
def test_pls_beside_a_band_that_no_run_measured():
    pure = products([0.4, 0.55, 0.47], 0.05)
    X_cal, Y_cal, X, Y = experiment(pure, pure, third=(1, 3))
    band = np.abs(np.linspace(0, 1, TIMES)[:, None] - np.linspace(0, 1, CHANNELS) - 0.15) < 0.05
    found = figures(jc.UPLS(), (np.where(band, np.nan, X_cal), Y_cal, np.where(band, np.nan, X), Y))
    assert found["right"] == 100 and found["false"] == 0


def two_forms():
    acid = 1 / (1 + np.exp((np.arange(TIMES) - 25) / 4))
    forms = np.c_[acid, 1 - acid] @ peaks(CHANNELS, [0.3, 0.4], 0.13)
    return np.array([peaks(TIMES, [0.5], 0.2).T * forms, *products([0.5, 0.4, 0.7], 0.15)[1:]])


def test_blls_counts_each_analytes_species_unless_told():
    X_cal, Y_cal, X, Y = experiment(two_forms(), two_forms())
    model = jc.calibrate(jc.BLLS(), X_cal, Y_cal)
    assert model.method.species == (2, 1)
    np.testing.assert_allclose(jc.predict(model, X).concentrations, Y, atol=0.01)
    assert jc.calibrate(jc.BLLS(1), X_cal, Y_cal, shifts=False).method.species == (1, 1)


@pytest.mark.parametrize("noise", ["white", "counting", "smooth"])
def test_noise_is_no_species(noise):
    rng, X = np.random.default_rng(4), np.tensordot(LEVELS, products([0.3, 0.6], 0.05), 1)
    white = rng.normal(0, 0.02, X.shape)
    kinds = {"white": white, "counting": white * np.sqrt(10 * X), "smooth": white.cumsum(2) / 4}
    assert jc.calibrate(jc.BLLS(), X + kinds[noise], LEVELS, shifts=False).method.species == (1, 1)


@pytest.mark.slow
def test_under_jit_standards_with_more_species_than_one_are_flagged():
    status = jax.jit(lambda X: jc.calibrate(jc.BLLS(), X, LEVELS, shifts=False).status)
    found = [status(experiment(x, x)[0]) for x in (two_forms(), products([0.3, 0.5, 0.7], 0.1))]
    assert names(found) == ["UNCALIBRATED", "CONVERGED"]


@pytest.mark.slow
def test_a_brand_of_olive_oil_that_no_standard_held(measured):
    for brand, arrays in olive_oils(measured("olive-oil-eem")):
        found = scores([analysed(jc.UPLS(), *arrays)], 12)
        assert found["rms"] <= 12 and found["unwarned"] <= 5 and found["false"] <= 20, brand
