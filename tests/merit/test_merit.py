import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxchem import merit

# Predictions as printed by de Godoy et al. (Table 3) and for yellow sunset (colorants, Table 1).
OIL = np.array([[8, 12, 5, 4, 5, 5, 8, 4, 6, 5], [7.3, 11.4, 5.5, 3.7, 4.4, 5, 7.9, 4.3, 6.2, 4.6]])
DYE = np.array([[4, 8, 8, 8, 4, 4, 8, 8, 6, 6], [3.8, 7.5, 7.5, 7.5, 3.7, 3.7, 7.5, 7.8, 5.9, 5.8]])


def test_published_tables():
    assert merit.rmsep(*OIL) == pytest.approx(0.430, abs=5e-4)
    assert merit.rmspd(*OIL) == pytest.approx(7.31, abs=5e-3)
    assert merit.recovery(*DYE) == pytest.approx(94.75, abs=5e-3)
    # Lozano et al., Table 2: chlorophyll a by PARAFAC.
    true, found = [0.4, 0.8, 1.2, 1.4, 0.6, 0.9, 1], [0.3, 0.35, 0.98, 1.44, 0.3, 0.49, 0.72]
    assert merit.rep(true, found, mean=1) == pytest.approx(29.3, abs=0.05)


def test_closed_forms():
    true, found = np.array([[0.0, 3, 4], [1, 3, 7]])
    assert merit.bias(true, found) == pytest.approx(-4 / 3)
    assert merit.sep(true, found) == pytest.approx((7 / 3) ** 0.5)
    assert merit.rmsec(true, found, 2) == pytest.approx(10**0.5)
    assert merit.relative_error(true, found[:, None]) == pytest.approx(20 * 10**0.5)
    assert merit.recovery(true, found) == pytest.approx(137.5)
    both = np.stack([OIL, DYE], axis=-1)
    expected = [scipy.stats.pearsonr(*table)[0] ** 2 for table in (OIL, DYE)]
    np.testing.assert_allclose(merit.r_squared(*both), expected)


def test_a_failed_sample_is_not_dropped_and_shapes_must_match():
    assert np.isnan(merit.rmsep([1, 2], [1, np.nan]))
    with pytest.raises(ValueError, match=r"\(3,\) and \(3, 2\)"):
        merit.rmsep(np.ones(3), np.ones((3, 2)))


def test_ejcr_rejects_one_unbiased_method_in_twenty():
    true = np.tile(np.linspace(1, 5, 7)[:, None], 20_000)
    region = merit.ejcr(true, true + np.random.default_rng(0).normal(0, 0.1, true.shape))
    assert region.critical[0] == pytest.approx(scipy.stats.f.ppf(0.95, 2, 5))
    assert region.contains_ideal.mean() == pytest.approx(0.95, abs=0.005)
    biased, line = merit.ejcr(*DYE), scipy.stats.linregress(*DYE)
    assert not biased.contains_ideal
    np.testing.assert_allclose([biased.slope, biased.intercept], [line.slope, line.intercept])


@given(st.integers(0, 10_000))
def test_components_are_matched_as_scipy_matches_them(seed):
    rng = np.random.default_rng(seed)
    true, found = ([rng.normal(size=(k, points)) for points in (6, 5)] for k in (3, 4))
    cosines = [1 - cdist(*pair, "cosine") for pair in zip(true, found, strict=True)]
    congruences = np.abs(np.prod(cosines, axis=0))
    best = linear_sum_assignment(congruences, maximize=True)
    matched = merit.match(true, found)
    assert matched.order.tolist() == best[1].tolist()
    np.testing.assert_allclose(matched.congruence, congruences[best])


def test_matching_leaves_out_gaps_and_refuses_profiles_in_columns():
    true = np.array([[1.0, 0, 2], [0, 1, 5]])
    matched = merit.match(true, [[0, -3, np.nan], [2, 0, np.nan]])
    assert matched.order.tolist() == [1, 0] and np.allclose(matched.congruence, 1)
    with pytest.raises(ValueError, match="transpose"):
        merit.match(true, true.T)
