import jax
import numpy as np
import pytest
from helpers import mixture, peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc

D, C, S = mixture()


def test_simplisma_picks_the_channels_of_the_determinant_rule():
    mean, spread = D.mean(axis=0), D.std(axis=0)
    offset = 0.05 * mean.max()
    scaled = D / np.hypot(mean, spread + offset)
    chosen = []
    for _ in range(3):
        weight = [
            np.linalg.det(scaled[:, [*chosen, j]].T @ scaled[:, [*chosen, j]]) for j in range(40)
        ]
        chosen.append(np.argmax(weight * spread / (np.abs(mean) + offset)))
    expected = np.linalg.lstsq(D[:, chosen], D)[0]
    np.testing.assert_allclose(jc.simplisma(D, 3), expected, atol=1e-9)
    assert (np.corrcoef(expected, S)[:3, 3:].max(axis=0) > 0.98).all()


def test_efa_equals_the_singular_values_of_growing_windows():
    def windows(data):
        return np.array([np.r_[np.linalg.svd(data[: i + 1])[1], 0, 0][:3] for i in range(30)])

    expected = np.minimum(windows(D), windows(D[::-1])[::-1, ::-1])
    np.testing.assert_allclose(jc.efa(D, 3), expected, atol=1e-7)


def test_purest_rows_finds_pure_samples_among_mixtures():
    amounts = np.vstack([np.random.default_rng(0).uniform(0.3, 1, (20, 3)), np.eye(3), np.zeros(3)])
    found = np.asarray(jc.purest_rows(amounts @ S, 3))
    np.testing.assert_allclose(found[np.argsort(found.argmax(axis=1))], S)


@pytest.mark.parametrize("shape", [(30, 40), (7, 200), (200, 12)])
@given(st.integers(0, 999), st.integers(1, 5), st.sampled_from([0, 1e-3]), st.integers(-9, 9))
def test_rank_is_found_at_any_scale(shape, seed, rank, noise, power):
    rng = np.random.default_rng(seed)
    data = rng.random((shape[0], rank)) @ peaks(shape[1], np.linspace(0.1, 0.9, rank), 0.1)
    assert jc.estimate_rank((data + noise * rng.normal(size=shape)) * 10.0**power) == rank


def test_rank_with_missing_cells():
    assert (
        jc.estimate_rank(np.where(np.random.default_rng(0).random(D.shape) < 0.1, np.nan, D)) == 3
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_minor_compound_counts_and_a_leaning_peak_of_its_size_does_not(seed):
    rng, (time, channel) = np.random.default_rng(seed), np.ogrid[:60, :50]

    def compound(apex, colour):
        return np.exp(-0.5 * ((time - apex) / 5) ** 2 - 0.5 * ((channel - colour) / 8) ** 2)

    main = compound(20, 12) + 0.7 * compound(38, 25) + rng.normal(0, 2e-4, (60, 50))
    for wave in range(3, 22):  # the smooth misfit of measured runs
        phases = rng.uniform(0, 6, 2)
        ripple = np.cos(wave * time / 9 + phases[0]) * np.cos(wave * channel / 14 + phases[1])
        main += 0.0015 * 0.8 ** (wave - 3) * ripple
    minor = main + 0.055 * compound(29, 38)
    leaning = main + 0.09 * compound(20, 12) * (time - 20) / 5 * (channel - 12) / 8
    for data, rank in (minor, 3), (leaning, 2):
        values = np.linalg.svd(data, compute_uv=False)
        assert 0.02 < values[2] / values[0] < 0.035
        assert jc.estimate_rank(data) == jax.jit(jc.estimate_rank)(data) == rank
