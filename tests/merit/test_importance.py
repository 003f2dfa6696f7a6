"""What a PLS model uses, against the definitions on scikit-learn's model."""

import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression

import jaxchem as jc


def test_regression_vip_and_selectivity_ratio():
    rng = np.random.default_rng(0)
    Y = rng.random((20, 3))
    X = Y @ rng.random((3, 30)) + rng.normal(0, 0.05, (20, 30))
    Y, step = Y[:, :2], jc.preprocess.Crop([(5, 30)])
    Y[4, 1] = np.nan
    model = jc.calibrate(jc.UPLS((3, 2)), X, Y, preprocess=step)
    found = jc.merit.importance(model, X, Y)
    for analyte, count in enumerate((3, 2)):
        known = ~np.isnan(Y[:, analyte])
        x = X[known, 5:] - X[known, 5:].mean(axis=0)
        peer = PLSRegression(count, scale=False).fit(x, Y[known, analyte])
        explained = peer.y_loadings_[0] ** 2 * np.sum(peer.x_scores_**2, axis=0)
        vip = np.sqrt(25 * peer.x_weights_**2 @ explained / explained.sum())
        t = x @ peer.coef_[0]
        along = np.outer(t, t @ x / (t @ t))
        ratio = np.sum(along**2, axis=0) / np.sum((x - along) ** 2, axis=0)
        np.testing.assert_allclose([own[analyte] for own in found], [peer.coef_[0], vip, ratio])
    with pytest.raises(ValueError, match="must be the standards"):
        jc.merit.importance(model, X[:10], Y[:10])


@pytest.mark.slow
def test_matrices_with_masked_cells_point_to_the_simulated_analyte():
    rng = np.random.default_rng(0)
    y, X = rng.random(12), rng.normal(0, 0.01, (12, 6, 5))
    X[:, 2, 3] += y
    X[:, 0, 0] = np.nan
    found = jc.merit.importance(jc.calibrate(jc.NPLS(1), X, y, shifts=False), X, y)
    assert np.nanmean(found.vip**2) == pytest.approx(1)
    for values in found:
        assert np.isnan(values[0, 0, 0]) and np.nanargmax(values[0]) == 2 * 5 + 3
