"""Rows and columns with names are paired by them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from jaxchem.core.batch_lines import held_out

RNG, NAMES = np.random.default_rng(0), list("abcdefgh")
Y = pd.DataFrame(RNG.uniform(0.1, 1, (8, 2)), NAMES, ["A", "B"])
X = Y @ peaks(30, [0.4, 0.6], 0.1) + RNG.normal(0, 1e-3, (8, 30))
X.columns = np.arange(200.0, 230)


def regression(X, Y):
    return jc.calibrate(jc.UPLS(2), X, Y).fit.regression


@given(st.permutations(NAMES))
def test_the_order_of_named_rows_does_not_matter(order):
    expected = regression(X.to_numpy(), Y.to_numpy())
    np.testing.assert_array_equal(regression(X, Y.loc[order]), expected)
    np.testing.assert_array_equal(regression(xr.DataArray(X), xr.DataArray(Y.loc[order])), expected)
    np.testing.assert_array_equal(jc.merit.rmsep(Y, Y.loc[order, ["B", "A"]]), [0, 0])


def test_replicates_of_one_name_keep_their_order():
    names = list("aabbccdd")
    found = regression(X.set_axis(names), Y.set_axis(names).iloc[[6, 0, 2, 7, 4, 1, 5, 3]])
    np.testing.assert_array_equal(found, regression(X, Y))


@pytest.mark.parametrize(
    "first, second, cause",
    [(range(8), range(8)[::-1], "numbered differently"), (NAMES, list("abcdefgz"), "'z'")],
)
def test_numbers_and_other_names_are_paired_by_position_with_a_warning(first, second, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        found = regression(X.set_axis(first), Y.set_axis(second))
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(found, regression(X, Y))


def test_groups_share_a_fold():
    groups = pd.Series(list("ppqqrrss"), NAMES)
    assert held_out(2, 8, groups).astype(int).tolist() == [[1, 1, 0, 0] * 2, [0, 0, 1, 1] * 2]
    blanks = RNG.normal(0, 1e-3, (3, 30))
    found = jc.cross_validate(jc.UPLS(2), X, Y, groups=groups[::-1], blanks=blanks)
    alone = jc.predict(jc.calibrate(jc.UPLS(2), X[2:], Y[2:]), X[:2])
    np.testing.assert_allclose(found.concentrations[:2], alone.concentrations, atol=1e-10)
    assert found.analytes == ("A", "B")
    with pytest.raises(ValueError, match="4 groups are too few for 5 folds"):
        jc.cross_validate(jc.UPLS(2), X, Y, groups=groups, folds=5)


def test_cross_validation_takes_pure_runs():
    found = jc.cross_validate(jc.MCR(), X.to_numpy(), Y, pure=peaks(30, [0.4, 0.6], 0.1))
    assert not found.status.any() and found.rmsecv.max() < 0.003
