"""The scikit-learn estimator: its checks, and searches that need more than X and y."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import estimator_checks_generator

import jaxchem as jc
from bench.coverage import CASES, LEVELS, NOISE, PH, signals
from jaxchem.sklearn import Calibrator

pytestmark = pytest.mark.filterwarnings("ignore:some predictions are flagged")

Y = np.vstack([LEVELS, LEVELS])
BATCH = np.repeat(["fresh", "aged"], 12)
X = (np.where(BATCH == "aged", 0.6, 1)[:, None] * Y) @ signals("spectrum")[:2]
X += np.random.default_rng(0).normal(0, NOISE, X.shape)
EVEN, ODD = np.arange(0, 24, 2), np.arange(1, 24, 2)
FOLDS = [(EVEN, ODD), (ODD, EVEN)]
CHECKS = list(estimator_checks_generator(Calibrator()))  # pytest deprecates generators


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "check"),
    [pytest.param(*pair, id=pair[1].func.__name__) for pair in CHECKS],
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
def test_each_fold_is_scored_with_its_own_batches(routing):
    expected = []
    for train, test in FOLDS:
        model = jc.calibrate(jc.MCR(2), X[train], Y[train], batch=BATCH[train])
        found = jc.predict(model, X[test], batch=BATCH[test], uncertainty=False)
        expected.append(r2_score(Y[test], found.concentrations))
    assert min(expected) > 0.99

    estimator = Calibrator(jc.MCR(2))
    for outer in estimator, make_pipeline(FunctionTransformer(), estimator):
        scores = cross_val_score(outer, X, Y, cv=FOLDS, params={"batch": BATCH})
        np.testing.assert_allclose(scores, expected)
    search = GridSearchCV(estimator, {"method__components": [2]}, cv=FOLDS, refit=False)
    assert search.fit(X, Y, batch=BATCH).best_score_ == pytest.approx(np.mean(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("routed", "scoring"), [(False, None), (False, "r2"), (True, "r2"), (True, ["r2"])]
)
def test_a_search_that_withholds_the_batches_stops_and_names_the_mend(routed, scoring):
    search = GridSearchCV(Calibrator(jc.MCR(2)), {}, cv=FOLDS, scoring=scoring, refit=False)
    with (
        sklearn.config_context(enable_metadata_routing=routed),
        pytest.raises(BaseException, match=r"without batch.*enable_metadata_routing.*scoring="),
    ):
        search.fit(X, Y, batch=BATCH)


@pytest.mark.slow
def test_batches_without_routing():
    estimator = Calibrator(jc.MCR(2)).fit(X[EVEN], Y[EVEN], batch=BATCH[EVEN])
    assert estimator.score(X[ODD], Y[ODD], batch=BATCH[ODD]) > 0.99
    with pytest.raises(ValueError, match="pass batch"):
        estimator.predict(X[ODD])
    with pytest.raises(BaseException, match=r"jaxchem\.cross_validate"):
        cross_val_predict(estimator, X, Y, cv=FOLDS, params={"batch": BATCH})

    def scorer(fitted, X, y):
        return r2_score(y, fitted.predict(X, batch=BATCH[X.index]))

    scores = cross_val_score(
        estimator, pd.DataFrame(X), Y, cv=FOLDS, params={"batch": BATCH}, scoring=scorer
    )
    assert scores.min() > 0.99


@pytest.mark.slow
def test_the_ph_is_routed_too(routing):
    runs = np.tensordot(Y, signals("titration")[:2], 1)
    runs += np.random.default_rng(0).normal(0, NOISE, runs.shape)
    estimator = Calibrator(CASES["Titration"][0], interferents=0)
    assert cross_val_score(estimator, runs, Y, cv=FOLDS, params={"ph": PH}).min() > 0.99


def test_the_score_skips_unknown_values_and_columns_are_matched_by_name():
    frame = pd.DataFrame(X[:12]).add_prefix("nm")
    estimator = Calibrator(jc.UPLS(2)).fit(frame, LEVELS)
    found = estimator.predict(frame)
    np.testing.assert_array_equal(estimator.predict(frame.iloc[:, ::-1].assign(more=1.0)), found)

    true, weights = LEVELS + np.random.default_rng(0).normal(0, 0.1, (12, 2)), np.arange(12.0)
    expected = r2_score(true, found, sample_weight=weights)
    assert estimator.score(frame, true, weights) == pytest.approx(expected)
    true[:3, 0] = np.nan
    each = r2_score(true[3:, 0], found[3:, 0]), r2_score(true[:, 1], found[:, 1])
    assert estimator.score(frame, true) == pytest.approx(np.mean(each))
    with pytest.raises(ValueError, match="no known value"):
        estimator.score(frame, true * np.nan)
