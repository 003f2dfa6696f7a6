"""Rotational ambiguity, against the limits of Lawton and Sylvestre."""

import itertools

import jax
import numpy as np
import pytest
from helpers import assert_portable, mixture, names, peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc

C, S = peaks(30, [0.35, 0.6], 0.15).T, peaks(40, [0.3, 0.7], 0.2)


def shares(C, S):
    return np.linalg.norm(C, axis=0) * np.linalg.norm(S, axis=1) / np.linalg.norm(C @ S)


@given(st.integers(0, 10_000), st.integers(-2, 2))
def test_two_components_reach_the_analytic_limits(seed, power):
    rng = np.random.default_rng(seed)
    rows = C + rng.uniform(0, 0.2, (1, 2))
    spectra = (S + rng.uniform(0, 0.2, (2, 1))) * [[1], [10.0**power]]
    # Each spectrum lies between the point where it touches zero and the purest row.
    limits = [
        (-np.min(spectra[i] / spectra[1 - i]), np.min(rows[:, 1 - i] / rows[:, i])) for i in (0, 1)
    ]
    turns = [np.array([[1, a], [b, 1]]) for a, b in itertools.product(*limits)]
    corners = np.array([shares(rows @ np.linalg.inv(T), T @ spectra) for T in turns])
    bands = jc.feasible_bands(jc.mcr_als(rows @ spectra, spectra=spectra))
    assert bands.status == 0
    np.testing.assert_allclose(bands.contributions, [corners.min(0), corners.max(0)], rtol=1e-3)
    for end, corner in enumerate([corners[:, 0].argmin(), corners[:, 0].argmax()]):
        assert jc.merit.similarity(bands.spectra[end, 0], (turns[corner] @ spectra)[0]) > 0.99999


def test_bands_shrink_to_a_unique_solution():
    rows, spectra = np.maximum(C - 0.1, 0), np.maximum(S - 0.1, 0)
    for noise, width in (0, 1e-4), (0.003, 0.02):
        data = rows @ spectra + np.random.default_rng(0).normal(0, noise, (30, 40))
        fit = jc.mcr_als(data, spectra=spectra)
        bands = jc.feasible_bands(fit)
        assert np.abs(bands.spectra - fit.spectra[None]).max() < width
        assert np.abs(bands.concentrations - fit.concentrations[None]).max() < width


@pytest.mark.slow
def test_three_components_under_closure_hold_the_truth():
    data, rows, spectra = mixture(noise=1e-3)
    data, spectra = data + 0.1 * rows.sum(1, keepdims=True), spectra + 0.1
    rules = [jc.NonNegative(), jc.Closure(rows.sum(1))]
    bands = jc.feasible_bands(jc.mcr_als(data, 3, on_concentrations=rules))
    least, most = np.sort(bands.contributions, axis=1)
    true = np.sort(shares(rows, spectra))
    assert bands.status == 0 and (least < true - 0.01).all() and (true + 0.01 < most).all()
    assert bands.spectra.min() > -0.005


def test_no_constraint_leaves_no_bound():
    fit = jc.mcr_als(C @ S, spectra=S, on_concentrations=[], on_spectra=[])
    assert names(jc.feasible_bands(fit).status) == ["AMBIGUOUS"]
    with pytest.raises(TypeError, match="result of mcr_als"):
        jc.feasible_bands(C)


@pytest.mark.slow
def test_a_predictions_range_is_the_analytic_one_and_enters_its_error():
    rng, levels = np.random.default_rng(0), np.array([0.4, 0.7, 1])
    rows, spectra = np.maximum(C - 0.1, 0), S + np.array([[0], [0.2]])
    X = levels[:, None, None] * np.outer(rows[:, 0], spectra[0]) + rng.normal(0, 1e-4, (3, 30, 40))
    sample = rows * [0.5, 1] @ spectra + rng.normal(0, 1e-4, (30, 40))
    found = jc.predict(jc.calibrate(jc.MCR(1), X, levels), sample[None], interferents=1)
    most = 0.5 + np.min(spectra[1] / spectra[0]) * rows[:, 1].sum() / rows[:, 0].sum()
    np.testing.assert_allclose(found.feasible_range[0, 0], [0.5, most], atol=0.003)
    assert most > 0.7 and found.std[0, 0] > (most - 0.5) / 12**0.5


def test_lowers_for_accelerators():
    with jax.enable_x64(False):  # optax keeps its own scalars in the widest type
        assert_portable(lambda data: jc.feasible_bands(jc.mcr_als(data, 2)), C @ S)
