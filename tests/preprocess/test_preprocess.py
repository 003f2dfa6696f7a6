import numpy as np
import pytest
import scipy.signal
import scipy.stats
from scipy.spatial.distance import cdist

from jaxchem import preprocess as pp

X = np.random.default_rng(0).random((12, 31)) + np.sin(np.arange(31))


@pytest.mark.parametrize("shape", [(11, 2, 1), (5, 2, 0), (9, 4, 2), (31, 5, 3), (1, 0, 0)])
def test_savitzky_golay_agrees_with_scipy(shape):
    expected = scipy.signal.savgol_filter(X, *shape)
    np.testing.assert_allclose(pp.SavitzkyGolay(*shape)(X), expected, atol=1e-9)


def test_savitzky_golay_on_another_axis_and_around_a_gap():
    cube = X.reshape(2, 6, 31)
    expected = scipy.signal.savgol_filter(cube, 5, 2, 1, axis=1)
    np.testing.assert_allclose(pp.SavitzkyGolay(5, 2, 1, axis=1)(cube), expected, atol=1e-12)
    smoothed = pp.SavitzkyGolay(5)(np.where(np.arange(31) == 15, np.nan, X[0]))
    assert np.flatnonzero(np.isnan(smoothed)).tolist() == [13, 14, 15, 16, 17]


def test_snv_offset_and_centring():
    gaps = np.where(X > 1.8, np.nan, X)
    np.testing.assert_allclose(pp.SNV()(gaps), scipy.stats.zscore(gaps, 1, 1, "omit"))
    assert np.isnan(pp.SNV()(np.full(9, 0.1))).all()
    np.testing.assert_allclose(pp.Offset()(gaps), gaps - np.nanmin(gaps, 1, keepdims=True))
    np.testing.assert_allclose(pp.Offset((3, 6))(X), X - X[:, 3:6].mean(1, keepdims=True))
    np.testing.assert_allclose(pp.Center().fit(X[:5]).apply(X[5:]), X[5:] - X[:5].mean(axis=0))


def test_msc_regresses_on_the_standards_mean():
    lines = [np.polyfit(X[:5].mean(axis=0), x, 1) for x in X[5:]]
    expected = [(x - a) / b for x, (b, a) in zip(X[5:], lines, strict=True)]
    np.testing.assert_allclose(pp.MSC().fit(X[:5]).apply(X[5:]), expected)
    assert np.isnan(pp.MSC(X[0])(np.zeros(31))).all()


def test_kennard_stone_follows_the_definition():
    distance = cdist(X, X)
    chosen = sorted(np.unravel_index(distance.argmax(), distance.shape))
    while len(chosen) < 8:
        chosen.append(distance[chosen].min(axis=0).argmax())
    found = pp.kennard_stone(X, 8).tolist()
    assert sorted(found[:2]) + found[2:] == chosen
    assert sorted(pp.kennard_stone(np.ones((4, 3)), 4).tolist()) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.SavitzkyGolay(4), "odd window"),
        (lambda: pp.SavitzkyGolay(5, 2, 3), "derivative ≤ order"),
        (lambda: pp.SavitzkyGolay(33)(X), "longer than the 31 channels"),
        (lambda: pp.SavitzkyGolay(5, axis=-2)(X), "no signal axis"),
        (lambda: pp.MSC().apply(X), "not fitted"),
        (lambda: pp.Offset((30, 40))(X), "no range"),
        (lambda: pp.kennard_stone(X, 13), "cannot choose 13"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_scatter_lies_where_physics_puts_it():
    emission = np.arange(300, 851)
    masked = pp.MaskScatter(emission, [350], rayleigh=1, raman=1, axes=(1, 0))(np.ones((1, 1, 551)))
    # Water's Raman band is at 397 nm when excited at 350 nm.
    assert emission[np.isnan(masked[0, 0])].tolist() == [
        349,
        350,
        351,
        397,
        398,
        699,
        700,
        701,
        794,
        795,
    ]
