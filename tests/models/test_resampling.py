"""The bootstrap and the likelihood, against repeated experiments and closed forms."""

import jax
import numpy as np
import pytest
import scipy.stats
from helpers import mixture, with_gaps

import jaxchem as jc

_, C, S = mixture()
PH = np.linspace(2, 8, 30)
TRUE = jc.AcidBase([4.0, 6.0], PH)
CLEAN = np.asarray(TRUE.profiles() @ S)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "proportional", "correlated"])
def test_bootstrap_intervals_of_a_hard_model_hold_the_truth(kind, optimised):
    held, widths, errors = [], [], []
    for key in map(jax.random.key, range(150)):
        data = CLEAN + 0.01 * jc.simulate.unit_noise(key, jax.numpy.asarray(CLEAN), kind)
        fit = jc.fit_hard_model(data, TRUE, bootstrap=200, key=key)
        lower, upper = fit.intervals["pka"]
        held.append((lower < TRUE.pka) & (TRUE.pka < upper))
        widths.append(upper - lower)
        errors.append(fit.model.pka - TRUE.pka)
    assert 0.91 < np.mean(held) < 0.99
    np.testing.assert_allclose(np.mean(widths, 0), 3.92 * np.std(errors, 0), rtol=0.25)


@pytest.mark.slow
def test_bootstrap_intervals_of_a_unique_resolution_hold_the_truth():
    rules = [jc.Known(np.where(np.arange(30)[:, None] % 4 == 1, C, np.nan))]
    held = []
    for seed in range(20):
        data = with_gaps(mixture(seed)[0])
        fit = jc.mcr_als(data, spectra=S, on_concentrations=rules, on_spectra=[], bootstrap=200)
        (low, high), (lowest, highest) = fit.intervals["concentrations"], fit.intervals["spectra"]
        free = np.arange(30) % 4 != 1
        held.append(
            [np.mean(((low < C) & (high > C))[free]), np.mean((lowest < S) & (highest > S))]
        )
    np.testing.assert_allclose(np.mean(held, axis=0), 0.95, atol=0.035)


@pytest.mark.slow
def test_the_bootstrap_of_an_image_keeps_its_maps_and_its_mask():
    cube = mixture()[0].reshape(5, 6, 40).copy()
    cube[0, 0] = np.nan
    fit = jc.mcr_als(cube, 3, image=True, bootstrap=50, confidence=0.9)
    lower, upper = fit.intervals["concentrations"]
    assert np.array_equal(np.isnan(lower), np.isnan(fit.concentrations))
    assert np.nanmax(np.abs(np.stack([lower, upper]) - fit.concentrations[None])) < 0.06


@pytest.mark.slow
def test_more_starts_leave_a_local_minimum_and_keep_a_good_fit_as_it_is():
    data, options = mixture()[0], {"on_concentrations": [jc.NonNegative(), jc.Unimodal()]}
    trapped, freed = (
        jc.mcr_als(data, spectra=S[[0, 0, 0]] * [[1], [0], [0]], starts=n, **options)
        for n in (1, 6)
    )
    usual, again = (jc.mcr_als(data, 3, starts=n) for n in (1, 6))
    assert trapped.lack_of_fit > 10 and freed.lack_of_fit < 1.1 * usual.lack_of_fit
    assert again.agreeing_starts > 1 and usual.agreeing_starts is None
    np.testing.assert_allclose(again.spectra, usual.spectra, atol=1e-9)


@pytest.mark.parametrize(
    "bad", [{"bootstrap": 5}, {"bootstrap": True}, {"confidence": 95}, {"starts": 0}]
)
def test_bad_input_names_the_argument(bad):
    for fit, second in (jc.mcr_als, 3), (jc.fit_hard_model, TRUE):
        with pytest.raises((TypeError, ValueError), match=f"^{next(iter(bad))} must"):
            fit(CLEAN, second, **bad)


def test_the_likelihood_with_known_spectra_is_the_normal_density_of_the_measured_cells():
    data = with_gaps(np.random.default_rng(0).normal(CLEAN, 0.01))
    expected = np.nansum(scipy.stats.norm.logpdf(data, CLEAN, 0.02))
    assert jc.log_likelihood(data, TRUE, 0.02, spectra=S) == pytest.approx(expected)
    with pytest.raises(ValueError, match="noise must be"):
        jc.log_likelihood(data, TRUE, -1)


@pytest.mark.slow
def test_the_likelihood_peaks_at_the_fit_and_the_true_noise_with_the_textbooks_curvature():
    data = np.random.default_rng(0).normal(CLEAN, 0.01)
    fit = jc.fit_hard_model(data, TRUE)

    def density(pka, noise):
        return jc.log_likelihood(data, jc.AcidBase(pka, PH), noise)

    noises = np.linspace(0.008, 0.012, 81)
    best = noises[np.argmax(jax.vmap(density, (None, 0))(fit.model.pka, noises))]
    assert best == pytest.approx(0.01, rel=0.04)
    covariance = np.linalg.inv(-jax.hessian(density)(fit.model.pka, best))
    np.testing.assert_allclose(np.diag(covariance) ** 0.5, fit.errors["pka"], rtol=0.05)
    assert np.abs(covariance @ jax.grad(density)(fit.model.pka, best)).max() < 1e-6
