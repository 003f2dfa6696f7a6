"""Compounds with broad profiles that are much alike, where a small fault moves a result far.

All are simulated, with interferents in the samples alone.
"""

import numpy as np
import pytest
from helpers import peaks

import jaxchem as jc

pytestmark = pytest.mark.slow

TIMES, CHANNELS, NOISE = 56, 28, 0.001
LEVELS = np.random.default_rng(0).uniform(0.05, 1, (9, 2))
AMOUNTS = np.random.default_rng(1).uniform([0.15, 0.15, 1], [1, 1, 3], (24, 3))
CENTRES, time = np.array([0.25, 0.7, 0.5]), np.linspace(0, 1, TIMES)


def noisy(*arrays):
    rng = np.random.default_rng(2)
    return [x + NOISE * rng.normal(size=x.shape) for x in arrays]


def acids():
    """The standards and the samples, with each compound in two forms along a pH gradient."""
    base = 1 / (1 + np.exp((np.array([[0.4], [0.62], [0.5]]) - time) / 0.06))
    spectra = [peaks(CHANNELS, CENTRES + own, 0.15) for own in (0, 0.12)]
    pure = np.einsum("fkt,fkc->ktc", [1 - base, base], spectra)
    return np.tensordot(LEVELS, pure[:2], 1), np.tensordot(AMOUNTS, pure, 1)


def test_missing_scans_are_not_taken_for_interferents():
    X_cal, X = noisy(*acids())
    X[:, :3] = np.nan
    found = jc.predict(jc.calibrate(jc.BLLS(), X_cal, LEVELS), X)
    np.testing.assert_allclose(found.concentrations, AMOUNTS[:, :2], atol=0.01)
    assert np.all(found.interferents == 2) and not found.status.any()


def test_the_bend_below_a_ceiling_is_left_out():
    X_cal, X = acids()
    ceiling = 0.8 * X.max(axis=(1, 2), keepdims=True)
    X_cal, X = noisy(X_cal, X / (1 + (X / ceiling) ** 30) ** (1 / 30))
    found = jc.predict(jc.calibrate(jc.BLLS(), X_cal, LEVELS), X)
    seen = np.asarray(found.saturated > 0)
    assert seen.sum() >= 8 and not found.status[seen].any()
    np.testing.assert_allclose(found.concentrations[seen], AMOUNTS[seen, :2], atol=0.01)


@pytest.mark.parametrize("own", [0, 0.01])
def test_standards_get_shifts_of_their_own_only_where_they_have_them(own):
    rng, rates = np.random.default_rng(3), np.array([[14], [9]])
    late = rng.normal(0, 0.01, (9, 1, 1)) + rng.normal(0, own, (9, 2, 1))
    since = np.maximum(time - 0.1 - late, 0)
    profiles = (1 - np.exp(-rates * since)) ** 3 * np.exp(-0.15 * rates * since)
    spectra = peaks(CHANNELS, CENTRES[:2], 0.15)
    (X_cal,) = noisy(np.einsum("nk,nkt,kc->ntc", LEVELS, profiles, spectra))
    model = jc.calibrate(jc.BLLS(), X_cal, LEVELS)
    templates = model._motion.templates[0]
    assert model._motion.mode == 0 and (templates.own_shift > 1e-6) == (own > 0)
    true = spectra / np.linalg.norm(spectra, axis=1, keepdims=True)
    assert np.linalg.norm(templates.spectra - true) < (0.01 if own else 0.002)


def reactions(amounts, late):
    """Three analytes and two interferents that form after a lag and then decay, each run `late`."""
    rates, decays = np.array([[[24], [18], [8], [13], [5]], [[3], [2.2], [0.8], [1.5], [0]]])
    since = np.maximum(np.linspace(0, 1, 90) - 0.05 - late[:, None, None], 0)
    profiles = (1 - np.exp(-rates * since)) ** 2 * np.exp(-decays * since)
    spectra = np.vstack([peaks(40, [0.15, 0.5, 0.85], 0.1), peaks(40, [0.3, 0.7], 0.2)])
    return np.einsum("nk,nkt,kc->ntc", amounts, profiles, spectra)


def beside_reactions(jitter, noise):
    rng = np.random.default_rng(5)
    Y_cal, Y = rng.uniform(0.05, 1, (14, 3)), rng.uniform(0.2, 0.9, (96, 3))
    mixtures = np.pad(Y_cal, ((0, 0), (0, 2))), np.c_[Y, rng.uniform(0.4, 2, (96, 2))]
    X_cal, X = (reactions(each, rng.normal(0, jitter, len(each))) for each in mixtures)
    X_cal, X = (x + rng.normal(0, noise, x.shape) for x in (X_cal, X))
    return jc.calibrate(jc.BLLS(), X_cal, Y_cal), X, Y


def test_reactions_that_start_late_shift_as_a_whole(optimised):
    model, X, Y = beside_reactions(jitter=0.008, noise=0.003)
    found = jc.predict(model, X)
    assert np.mean(np.abs(found.concentrations - Y) < 3 * found.std) > 0.95
    assert np.mean(np.ptp(found.shifts, axis=1) < 0.1) > 0.9


def test_spikes_that_fill_the_count_of_interferents_seldom_flag_a_result():
    model, X, Y = beside_reactions(jitter=0, noise=0.004)
    X[:, [10, 40, 70], [5, 20, 33]] += [1, 2, 4]
    found = jc.predict(model, X)
    assert np.all(found.interferents == 5) and np.mean(found.status != 0) < 0.1
    assert np.mean(np.abs(found.concentrations - Y) < 3 * found.std) > 0.98
