"""Standard addition, against the textbook's line and simulated truth."""

import jax
import numpy as np
import pytest
from helpers import peaks
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress

import jaxchem as jc
from bench.flags.detectors import spiked


def errors_and_deviations(method, samples, **options):
    sets = (spiked(seed, **options) for seed in range(samples))
    results = [(jax.device_get(jc.standard_addition(method, X, a)), true) for X, a, true in sets]
    assert np.mean([found.status for found, _ in results]) < 0.05
    return np.array(
        [(found.concentrations[0] - true, found.std[0]) for found, true in results]
    ).swapaxes(0, 1)


@given(st.integers(0, 1000))
def test_without_interferents_it_is_the_textbooks_line(seed):
    rng, added = np.random.default_rng(seed), np.array([0, 0.3, 0.5, 1, 1.2])
    signal = np.outer(*peaks(32, [0.4, 0.6], 0.1))[:, ::2]
    X = (0.5 + added[:, None, None]) * signal + rng.normal(0, 0.002, (5, 32, 16))
    line = linregress(added, np.tensordot(X, signal, 2))
    result = line.intercept / line.slope
    leverage = 1 / 5 + (result + added.mean()) ** 2 / (5 * added.var())
    deviation = 0.002 / np.linalg.norm(signal) * leverage**0.5
    found = jc.standard_addition(jc.BLLS(), X, added)
    assert abs(found.concentrations[0, 0] - result) < 0.2 * deviation
    assert 0.9 * deviation < found.std[0, 0] and found.interferents[0] == 0


@pytest.mark.parametrize(
    "method",
    [
        jc.BLLS(),
        *(pytest.param(m, marks=pytest.mark.slow) for m in (jc.UPLS(), jc.PARAFAC(), jc.MCR())),
    ],
    ids=repr,
)
def test_beside_an_interferent_it_is_unbiased_and_its_interval_holds(method):
    errors, std = errors_and_deviations(method, 150)
    assert abs(errors.mean()) < 3 * errors.std() / 150**0.5 and errors.std() < 0.01
    assert np.mean(np.abs(errors) < 1.96 * std) >= 0.9 and np.median(std) < 1.6 * errors.std()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"analytes": 2}, {"shape": (16, 12, 10)}], ids=str)
def test_two_analytes_and_cubes(options):
    errors, std = errors_and_deviations(jc.BLLS(), 30, **options)
    assert np.abs(errors).max() < 0.015 and np.mean(np.abs(errors) < 1.96 * std) >= 0.9


def test_dilution_by_the_spike_is_allowed_for_and_a_bad_addition_is_flagged():
    X, added, true = spiked(0)
    dilution = np.array([1, 1.05, 1.1, 1.15, 1.2])
    diluted = X / dilution[:, None, None], added / dilution[:, None]
    found, plain = (
        jc.standard_addition(jc.BLLS(), *diluted, dilution=dilution),
        jc.standard_addition(jc.BLLS(), X, added),
    )
    np.testing.assert_allclose(found.concentrations, plain.concentrations, atol=1e-9)
    wrong = jc.standard_addition(jc.BLLS(), X, added[[0, 3, 2, 1, 4]])
    assert wrong.status[0] != 0 and abs(plain.concentrations[0] - true) < 0.01


@pytest.mark.parametrize(
    ("added", "options", "cause"),
    [
        ([0, 1], {}, "at least 2 additions"),
        ([[0, 0], [1, 2], [2, 4], [3, 6]], {}, "collinear"),
        ([[0, 0], [1, 0], [2, 0], [3, 0]], {}, "no addition of analyte 1"),
        ([1, 2, 3], {}, "zero for the first run"),
        ([0, 1, 2], {"dilution": 0.5}, "dilution must be one factor of at least 1"),
    ],
)
def test_bad_additions_name_their_cause(added, options, cause):
    with pytest.raises(ValueError, match=cause):
        jc.standard_addition(jc.BLLS(), spiked(0)[0][: len(added)], added, **options)
