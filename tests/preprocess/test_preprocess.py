import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from scipy.spatial.distance import cdist
from sklearn.cross_decomposition import PLSRegression

import jaxchem as jc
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


def test_autoscaled_pls_is_that_of_scikit_learn():
    data = jax.device_get(jc.simulate.antioxidant())
    X_cal, X = (np.pad(x, ((0, 0), (0, 1)), constant_values=0.3) for x in (data.X_cal, data.X))
    model = jc.calibrate(jc.UPLS(3), X_cal, data.Y_cal[:, 0], preprocess=jc.preprocess.Autoscale())
    expected = PLSRegression(3, scale=True).fit(data.X_cal, data.Y_cal[:, 0]).predict(data.X)
    np.testing.assert_allclose(jc.predict(model, X).concentrations[:, 0], expected, rtol=1e-7)


def test_emsc_leaves_the_reference_and_the_analytes_whatever_else_was_added():
    rng, place = np.random.default_rng(0), np.linspace(0, 1, 50)
    reference, analyte, water = np.exp(-(((place - np.c_[[0.3, 0.5, 0.7]]) / 0.08) ** 2))
    clean = reference + rng.uniform(size=(6, 1)) * analyte
    X = rng.uniform(0.5, 2, (6, 1)) * clean + rng.normal(size=(6, 4)) @ [
        *np.vander(place, 3).T,
        water,
    ]
    X[2, 10:14] = clean[2, 10:14] = clean[5] = np.nan
    X[5] = 1 + place
    step = jc.preprocess.EMSC(reference, analytes=analyte, interferents=water)
    np.testing.assert_allclose(step(X), clean, atol=1e-9)
    with pytest.raises(ValueError, match="EMSC analytes must be"):
        jc.preprocess.EMSC(analytes=analyte[1:])(X)
