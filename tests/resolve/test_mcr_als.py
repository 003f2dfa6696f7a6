import jax
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_portable, mixture, names, peaks
from pymcr.mcr import McrAR

import jaxchem as jc

D, C, S = mixture()
START = S + 0.2 * np.random.default_rng(1).random(S.shape)


def lack_of_fit(data, fit):
    left = data - np.asarray(fit.concentrations @ fit.spectra)
    return 100 * np.sqrt(np.nansum(left**2) / np.nansum(data**2))


@pytest.mark.parametrize("steps", [1, 15])
def test_textbook_steps_are_those_of_pymcr(steps):
    off = dict.fromkeys(["tol_increase", "tol_n_increase", "tol_err_change", "tol_n_above_min"])
    peer = McrAR(c_regr="NNLS", st_regr="NNLS", max_iter=steps, **off)
    peer.fit(D, ST=START)
    options = {"tol": 0, "accelerate": False, "max_iter": steps}
    fit = jc.mcr_als(D, spectra=START, **options)
    assert fit.iterations == steps and names(fit.status) == ["MAX_ITER"]
    np.testing.assert_allclose(fit.concentrations, peer.C_, atol=1e-11)
    np.testing.assert_allclose(fit.spectra, peer.ST_, atol=1e-11)
    turned = jc.mcr_als(D.T, concentrations=START.T, **options)
    np.testing.assert_allclose(turned.spectra, peer.C_.T, atol=1e-11)


def test_recovers_the_truth_in_a_fixed_order_and_scale():
    fit = jc.mcr_als(C * [1, 3, 2] @ S + D - C @ S, 3)
    assert "status=CONVERGED" in repr(fit)
    assert (jc.merit.similarity(fit.spectra, S[[1, 2, 0]]) > 0.999).all()
    np.testing.assert_allclose(np.linalg.norm(fit.spectra, axis=1), 1)


def test_extrapolation_is_faster_and_never_raises_the_loss():
    plain = jc.mcr_als(D, spectra=START, accelerate=False, max_iter=50_000)
    fast = jc.mcr_als(D, spectra=START)
    assert fast.iterations < plain.iterations / 3
    assert fast.lack_of_fit <= plain.lack_of_fit * (1 + 1e-6)
    path = [jc.mcr_als(D, spectra=START, max_iter=n) for n in range(1, 80)]
    assert (np.diff([fit.lack_of_fit for fit in path]) < 1e-10).all()
    for fit in (path[0], path[40], fast):
        np.testing.assert_allclose(fit.lack_of_fit, lack_of_fit(D, fit), rtol=1e-10)


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_units_do_not_matter(scale):
    fit, scaled = jc.mcr_als(D, 3), jc.mcr_als(D * scale, 3)
    assert scaled.iterations == fit.iterations
    np.testing.assert_allclose(scaled.concentrations / scale, fit.concentrations, atol=1e-12)


def test_float32_gives_the_same_fit():
    fit, single = (jc.mcr_als(D.astype(t), spectra=START) for t in (np.float64, np.float32))
    assert single.spectra.dtype == single.lack_of_fit.dtype == np.float32 and single.status == 0
    np.testing.assert_allclose(single.lack_of_fit, fit.lack_of_fit, rtol=1e-3)
    assert (jc.merit.similarity(single.spectra, fit.spectra) > 0.9999).all()


def test_zero_weight_equals_missing_and_inputs_stay_as_they_were():
    hidden = np.random.default_rng(2).random(D.shape) < 0.2
    gaps, spoiled, weights = np.where(hidden, np.nan, D), np.where(hidden, 99, D), 1.0 * ~hidden
    inputs = gaps, spoiled, weights, START
    copies = [x.copy() for x in inputs]
    missing = jc.mcr_als(gaps, spectra=START)
    weighted = jc.mcr_als(spoiled, spectra=START, weights=weights)
    np.testing.assert_allclose(weighted.spectra, missing.spectra, atol=1e-9)
    np.testing.assert_allclose(missing.lack_of_fit, lack_of_fit(gaps, missing), rtol=1e-10)
    assert np.abs(missing.concentrations @ missing.spectra - C @ S)[hidden].max() < 0.02
    for given, copy in zip(inputs, copies, strict=True):
        np.testing.assert_array_equal(given, copy)


def test_row_weights_equal_scaling_the_rows():
    root = np.random.default_rng(3).uniform(0.3, 3, (30, 1))
    options = {"spectra": START, "tol": 0, "accelerate": False, "max_iter": 10}
    weighted, scaled = jc.mcr_als(D, weights=root**2, **options), jc.mcr_als(D * root, **options)
    np.testing.assert_allclose(weighted.concentrations * root, scaled.concentrations, atol=1e-10)
    np.testing.assert_allclose(weighted.lack_of_fit, scaled.lack_of_fit)


def test_pca_fits_the_reproduced_data_but_reports_on_the_given():
    u, s, vt = np.linalg.svd(D, full_matrices=False)
    options = {"spectra": START, "tol": 0, "accelerate": False, "max_iter": 10}
    fit = jc.mcr_als(D, pca=True, **options)
    reproduced = jc.mcr_als(u[:, :3] * s[:3] @ vt[:3], **options)
    np.testing.assert_allclose(fit.spectra, reproduced.spectra, atol=1e-10)
    np.testing.assert_allclose(fit.lack_of_fit, lack_of_fit(D, fit))


def test_multisets_by_rows_and_columns_equal_the_joined_matrix():
    gap = D.copy()
    gap[22:, 31:] = np.nan
    fit = jc.mcr_als([[D[:22, :31], D[:22, 31:]], [D[22:, :31], None]], spectra=START)
    np.testing.assert_allclose(fit.spectra, jc.mcr_als(gap, spectra=START).spectra, atol=1e-12)
    assert [c.shape for c in fit.concentrations_by_submatrix] == [(22, 3), (8, 3)]
    assert [s.shape for s in fit.spectra_by_submatrix] == [(3, 31), (3, 9)]


def test_blank_rows_and_hopeless_starts():
    blank = D.copy()
    blank[4] = 0
    fit = jc.mcr_als(blank, 3)
    assert fit.status == 0 and (fit.concentrations[4] == 0).all()
    blank[4] = np.nan
    fit = jc.mcr_als(blank, spectra=START)
    assert names(fit.status) == ["UNDETERMINED"]
    np.testing.assert_array_equal(np.isnan(fit.concentrations).any(axis=1), np.arange(30) == 4)
    for fit in (jc.mcr_als(D, spectra=-START), jc.mcr_als(0 * D, 3)):
        assert names(fit.status) == ["COLLAPSED"] and np.isfinite(fit.spectra).all()


@pytest.mark.parametrize("width", [0.06, 0.12])
def test_many_components_take_the_textbook_steps(width):
    rng = np.random.default_rng(0)
    spectra = peaks(60, np.linspace(0.1, 0.9, 10), width)
    data = rng.random((40, 10)) @ spectra + 0.01 * rng.normal(size=(40, 60))
    spectra = start = spectra + 0.1 * rng.random(spectra.shape)
    for _ in range(5):
        amounts = np.stack([scipy.optimize.nnls(spectra.T, row)[0] for row in data])
        spectra = np.stack([scipy.optimize.nnls(amounts, column)[0] for column in data.T], axis=1)
    fit = jc.mcr_als(data, spectra=start, tol=0, accelerate=False, max_iter=5)
    np.testing.assert_allclose(fit.spectra, spectra, atol=1e-9)


def test_spare_and_duplicate_components_are_flagged():
    assert names(jc.mcr_als(C[:, :1] @ S[:1], 3).status) == ["COLLAPSED"]
    assert names(jc.mcr_als(D, spectra=START[[0, 0, 1]]).status) == ["COLLAPSED"]


def test_thirty_components(optimised):
    rng = np.random.default_rng(0)
    data = (rng.random((80, 30)) ** 4) @ (rng.random((30, 90)) ** 4)
    assert jc.mcr_als(data, 30, max_iter=150).lack_of_fit < 1


def test_new_values_do_not_recompile(compilations):
    known = lambda v: [jc.NonNegative(), jc.Known(v, components=[0], submatrices=[0])]  # noqa: E731
    jc.mcr_als([D[:5], D[5:]], spectra=START, on_concentrations=known(0.0))
    assert compilations
    compilations.clear()
    jc.mcr_als([D[:5], 2 * D[5:]], spectra=S, on_concentrations=known(1), tol=0, max_iter=7)
    assert not compilations


def test_under_vmap_a_bad_matrix_spoils_only_itself():
    batch = np.stack([D, D, D])
    batch[1, 0, 0], batch[2, 3, 3] = np.inf, np.nan
    fits = jax.jit(jax.vmap(lambda data: jc.mcr_als(data, spectra=START)))(batch)
    assert names(fits.status) == ["CONVERGED", "NOT_FINITE", "CONVERGED"]
    np.testing.assert_allclose(fits.spectra[0], jc.mcr_als(D, spectra=START).spectra, atol=1e-4)


def test_lowers_for_accelerators():
    rules = [jc.NonNegative(), jc.Unimodal(), jc.Closure(components=[0, 1]), jc.Trilinear()]
    assert_portable(lambda a: jc.mcr_als([a, a], 3, on_concentrations=rules), D)


INFINITE = np.where(np.arange(40) == 7, np.inf, D)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": INFINITE}, r"data holds an infinity at index \(0, 7\)"),
        ({"data": D[0]}, r"must be \(rows, channels\)"),
        ({"data": D[None]}, r"pass list\(data\)"),
        ({"data": D + 0j}, "real numbers"),
        ({"data": [D, D[:, 1:]]}, r"data\[1\] has 39 channels"),
        ({"data": [[D, D[1:]]]}, r"data\[0\]\[1\] has 29 rows"),
        ({"components": 31}, "more than the data allow"),
        ({"components": 0}, "at least 1"),
        ({"components": 2.0}, "whole number"),
        ({"components": None}, "give the number of components"),
        ({"spectra": S.T}, r"spectra must be \(components, channels\) = \(3, 40\)"),
        ({"spectra": S * np.nan}, "spectra holds NaN"),
        ({"spectra": S, "concentrations": C}, "not both"),
        ({"weights": -np.ones_like(D)}, "zero or positive"),
        ({"weights": np.ones(40)}, "weights must have the data's shape"),
        ({"weights": np.ones_like(D), "pca": True}, "complete, unweighted"),
        ({"tol": -1}, "tol must be"),
        ({"on_spectra": [jc.NonNegative]}, r"write NonNegative\(\)"),
        ({"on_spectra": ["nonnegative"]}, "takes constraints"),
        ({"on_spectra": [jc.NonNegative(components=[3])]}, r"components \[3\], but there are 3"),
        ({"on_spectra": [jc.Known(S.T)]}, "Known values in on_spectra must be"),
        ({"on_spectra": [jc.Trilinear()]}, "two or more submatrices of one size"),
        ({"on_spectra": [lambda s: s[:1]]}, "must keep the shape"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jc.mcr_als(**{"data": D, "components": 3, **arguments})


def test_extrapolation_does_not_creep_away_from_a_measured_spectrum(measured):
    X = measured("amino-eem")["X"]
    pure = np.abs([np.linalg.svd(x)[2][0] for x in X[:3]])
    default, exhaustive = (jc.mcr_als(X[4], 3, tol=tol) for tol in (None, 1e-9))
    cosines = [np.max(fit.spectra @ pure.T, axis=0).min() for fit in (default, exhaustive)]
    assert default.status == 0 and cosines[0] > 0.985 > cosines[1]
    assert default.lack_of_fit < 1.001 * exhaustive.lack_of_fit
