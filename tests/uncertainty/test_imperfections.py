"""Intervals and flags where the data break the model as an instrument would. All simulated."""

import jax
import numpy as np
import pytest

import jaxchem as jc
from bench.flags.laboratory import laboratory, signals

simulated = jax.jit(laboratory, static_argnames=("kind", "standards"))


def results(method, repeats, preprocess=(), **dials):
    """The errors, and the predictions as one."""
    errors, found = [], []
    for key in map(jax.random.key, range(repeats)):
        data = simulated(key, **dials)
        model = jc.calibrate(method, data.X_cal, data.Y_cal, preprocess=preprocess, shifts=False)
        found.append(jc.predict(model, data.X, max_interferents=2))
        errors.append(found[-1].concentrations - data.Y)
    return np.concatenate(errors), jax.tree.map(lambda *parts: np.concatenate(parts), *found)


@pytest.mark.slow
@pytest.mark.parametrize(
    "dials",
    [{"proportional": 1.0}, {"correlated": 1.0}, {"interferent": 0.01}, {"background": 0.2}],
)
def test_intervals_cover_and_nothing_is_flagged(dials):
    errors, found = results(jc.BLLS(), 40, **dials)
    assert 0.9 <= np.mean(np.abs(errors) < 1.96 * found.std) <= 0.985
    assert not found.status.any() and found.interferents.max() == 1


def test_noise_that_grows_widens_a_large_result_but_not_its_detection_limit():
    data = simulated(jax.random.key(0), proportional=0.99, interferent=0.0)
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal, shifts=False)
    X = np.tensordot(np.linspace(0.1, 1, 10), signals("matrix")[0], 0)
    found = jc.predict(model, X, max_interferents=2)
    noise = 1 / found.analytical_sensitivity[:, 0]
    assert noise[-1] > 4 * noise[0] and found.lod[4, 0] < 1.2 * found.lod[0, 0]


@pytest.mark.slow
def test_correlated_noise_is_carried_through_a_derivative():
    derivative = jc.preprocess.SavitzkyGolay(5, 2, 1)
    errors, found = results(jc.BLLS(), 40, derivative, correlated=1.0)
    assert 0.9 <= np.mean(np.abs(errors) < 1.96 * found.std) <= 0.99


def test_a_minor_analyte_near_the_noise_is_imprecise_but_not_flagged():
    errors, found = results(jc.BLLS(), 10, ratio=1000.0, noise=0.12, interferent=30.0)
    assert not found.status.any() and np.median(found.std[:, 1]) > 0.03
    assert np.mean(np.abs(errors) < 1.96 * found.std) > 0.9


def test_a_negative_interferent_is_flagged_but_a_lower_baseline_is_not():
    data, (first, _, other) = simulated(jax.random.key(0), interferent=0.0), signals("matrix")
    model, X = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal, shifts=False), np.array(data.X)
    X[0] -= 0.2 * np.roll(first, (3, -3), (0, 1))
    X[1] -= 0.2
    X[2] += other
    found = jc.predict(model, X, max_interferents=2)
    assert found.status.tolist() == [jc.Status.AMBIGUOUS] + [0] * 9
    assert "negative under the analytes" in found.reason(0)


def test_an_interferent_that_mimics_one_analyte_leaves_the_other_sound():
    data, (first, _, other) = simulated(jax.random.key(0), interferent=0.0), signals("matrix")
    model = jc.calibrate(jc.BLLS(), data.X_cal, data.Y_cal, shifts=False)
    mimic = np.outer(first[:, 8], other[5])  # elutes with the first
    found = jc.predict(model, data.X + mimic[None], max_interferents=2)
    assert (found.status == jc.Status.AMBIGUOUS).all()
    sound = np.asarray(found.analyte_status) == 0
    assert not sound[:, 0].any() and sound[:, 1].mean() > 0.5
    assert np.abs(found.concentrations - data.Y)[sound].max() < 0.02


@pytest.mark.slow
def test_pls_invents_no_interferent_beyond_the_range():
    errors, found = results(jc.UPLS(2), 5, beyond=30.0, interferent=0.0)
    assert not found.interferents.any() and not found.status.any() and np.abs(errors).max() < 0.15


@pytest.mark.slow
def test_standards_of_several_species_are_not_taken_to_move():
    data = jc.simulate.drinks(samples=8)
    found = jc.predict(jc.calibrate(jc.UPLS(), data.X_cal, data.Y_cal[:, 0]), data.X)
    assert not found.status.any()
    np.testing.assert_allclose(found.concentrations[:, 0], data.Y[:, 0], atol=0.3)
