"""Inputs that invite a wrong concentration. Each must give the right one, or a flag."""

import numpy as np
import pytest
from helpers import names, peaks

import jaxchem as jc

S = np.vstack([peaks(60, [0.2], 0.05), peaks(60, [0.6, 0.75], 0.1)])
NN = jc.NonNegative()


def spectra(seed, standards=12):
    rng = np.random.default_rng(seed)
    C = rng.uniform(0.1, 1, (standards + 20, 3))
    X = C @ S + 1e-3 * rng.normal(size=(len(C), 60))
    return X[:standards], C[:standards], X[standards:], C[standards:]


LEVELS, ANALYTE = np.linspace(0.2, 1, 6), np.outer(peaks(24, [0.25], 0.09), peaks(20, [0.3], 0.13))
MATRICES = LEVELS[:, None, None] * ANALYTE + np.random.default_rng(0).normal(0, 1e-3, (6, 24, 20))


@pytest.mark.parametrize("method", [jc.MCR(3), jc.UPLS(3)], ids=["MCR", "UPLS"])
@pytest.mark.slow
def test_a_sample_without_the_analytes_band_is_flagged(method):
    X, C, test, _ = spectra(0)
    test[:10, :25] = np.nan
    found = jc.predict(jc.calibrate(method, X, C[:, 0]), test)
    assert found.status[:10].all() and not found.status[10:].any()


def test_a_row_without_a_components_band_has_no_value_for_it():
    X = spectra(0)[0]
    X[3, :25] = np.nan
    fit = jc.mcr_als(X, spectra=S, on_spectra=[jc.Known(S)])
    assert names(fit.status) == ["UNDETERMINED"]
    assert np.argwhere(np.isnan(fit.concentrations)).tolist() == [[3, 0]]


@pytest.mark.parametrize("method", [jc.MCR(3), jc.UPLS(3)], ids=["MCR", "UPLS"])
@pytest.mark.parametrize("gap", ["band", "saturated"])
@pytest.mark.slow
def test_gaps_in_the_standards_do_not_bias_complete_samples(method, gap):
    for seed in range(10):
        X, C, test, true = spectra(seed)
        X[np.s_[0, :25] if gap == "band" else X > 0.95] = np.nan
        found = jc.predict(jc.calibrate(method, X, C[:, 0]), test)
        np.testing.assert_allclose(found.concentrations[:, 0], true[:, 0], atol=0.01)


def test_samples_without_references_do_no_harm():
    for seed in range(20):
        X, C, test, true = spectra(seed)
        C[4:] = np.nan
        found = jc.predict(jc.calibrate(jc.MCR(3), X, C[:, 1]), test)
        np.testing.assert_allclose(found.concentrations[:, 0], true[:, 1], atol=0.03)
    with pytest.raises(ValueError, match="has 4 references, but 5 components"):
        jc.calibrate(jc.MCR(5), X, C[:, 1])


def test_few_known_values_find_their_component():
    for seed in range(40):
        X, C, _, _ = spectra(seed, 30)
        known = np.where(np.arange(30) < 5, C[:, 1], np.nan)
        fit = jc.mcr_als(X, 3, on_concentrations=[NN, jc.Known(known, components=[0])])
        np.testing.assert_allclose(fit.concentrations[:, 0], C[:, 1], atol=0.03)
    cube = np.einsum("ir,rj,rk->ijk", C[:10], S, peaks(15, [0.3, 0.5, 0.7], 0.15))
    for true in C[:10].T:
        known = jc.Known(np.where(np.arange(10) < 4, true, np.nan), components=[0])
        fit = jc.parafac(cube, 3, constraints={0: [NN, known], 1: NN, 2: NN})
        np.testing.assert_allclose(fit.factors[0][:, 0], true, atol=1e-3)


@pytest.mark.parametrize("method", [jc.BLLS(), jc.PARAFAC(1)], ids=["BLLS", "PARAFAC"])
def test_standards_that_contradict_a_line_through_zero(method):
    assert jc.calibrate(method, MATRICES, LEVELS).status == 0
    assert names(jc.calibrate(method, MATRICES, LEVELS[::-1]).status) == ["UNCALIBRATED"]
    model = jc.calibrate(method, MATRICES + 0.3 * ANALYTE, LEVELS)
    if isinstance(method, jc.PARAFAC):
        assert names(model.status) == ["UNCALIBRATED"]
    else:  # it is a background to BLLS
        found = jc.predict(model, MATRICES + 0.3 * ANALYTE, interferents=0)
        np.testing.assert_allclose(found.concentrations.ravel(), np.ravel(LEVELS), rtol=0.02)


@pytest.mark.parametrize("method", [jc.UPLS(), jc.UPLS(3), jc.MCR(3)], ids=repr)
def test_references_in_the_wrong_order(method):
    X, C, test, _ = spectra(0)
    assert jc.predict(jc.calibrate(method, X, C[::-1, 1]), test).status.all()


def test_a_scale_fixed_twice_is_a_contradiction():
    with pytest.raises(ValueError, match="nothing can carry its size"):
        jc.parafac(MATRICES, 1, constraints=[jc.Normalized()])
    with pytest.raises(ValueError, match="nothing can carry its size"):
        jc.mcr_als(MATRICES[0], 1, on_concentrations=jc.Closure(), on_spectra=jc.Normalized())


def test_tiny_units_in_float32():
    X, C, test, true = spectra(0)
    model = jc.calibrate(jc.UPLS(3), np.float32(1e-10 * X), 1e-9 * C[:, 1])
    found = jc.predict(model, np.float32(1e-10 * test))
    np.testing.assert_allclose(1e9 * found.concentrations[:, 0], true[:, 1], atol=0.005)


def test_replicates_stay_together_in_nested_cross_validation():
    X, C, _, _ = spectra(0)
    pairs = np.arange(12) // 2
    references = [None, *C[1:, 1]]  # None marks an unknown, as NaN does
    nested = jc.cross_validate(jc.UPLS(folds=pairs), X, references, folds=pairs)
    alone = jc.predict(jc.calibrate(jc.UPLS(folds=pairs[:10]), X[:10], references[:10]), X[10:])
    np.testing.assert_allclose(nested.concentrations[10:], alone.concentrations, atol=1e-9)
