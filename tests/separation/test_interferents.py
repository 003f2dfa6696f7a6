"""RBL, RTL and the methods that use them, on small simulated arrays."""

import jax
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_portable, names, peaks
from hypothesis import given
from hypothesis import strategies as st
from tensorly.regression import CP_PLSR

import jaxchem as jc

ROWS, COLUMNS = peaks(30, [0.35, 0.55, 0.2, 0.7], 0.1), peaks(20, [0.4, 0.6, 0.7, 0.25], 0.12)
PURE = np.einsum("ki,kj->kij", ROWS, COLUMNS)
rng = np.random.default_rng(0)
Y = rng.uniform(0.1, 1, (10, 2))
AMOUNTS = rng.uniform(0.2, 1, (6, 4)) * np.repeat(np.tri(3, 4, 1), 2, axis=0)
COUNTS, TRUE = [0, 0, 1, 1, 2, 2], AMOUNTS[:, :2]
X, TEST = (
    np.tensordot(a, PURE[: a.shape[1]], 1) + rng.normal(0, 0.002, (len(a), 30, 20))
    for a in (Y, AMOUNTS)
)
METHODS = {"BLLS": jc.BLLS(), "UPLS": jc.UPLS(), "NPLS": jc.NPLS(2), "PARAFAC": jc.PARAFAC()}


@pytest.fixture(scope="module")
def blls():
    return jc.calibrate(jc.BLLS(), X, Y)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_counts_and_removes_interferents(name):
    found = jc.predict(jc.calibrate(METHODS[name], X, Y), TEST)
    assert found.interferents.tolist() == COUNTS and not found.status.any()
    np.testing.assert_allclose(found.concentrations, TRUE, atol=0.006)
    np.testing.assert_allclose(found.residual, 0.002, rtol=0.15)
    assert (np.diff(found.trial_residuals[4, :3]) < -0.01).all()
    rows, columns = found.interferent_profiles
    rebuilt = np.einsum("nia,nab,njb->nij", rows, found.interferent_core, columns)
    np.testing.assert_allclose(rebuilt, np.tensordot(AMOUNTS[:, 2:], PURE[2:], 1), atol=0.01)


@given(st.integers(0, 10_000), st.integers(-8, 8))
def test_any_interferents_in_any_units(seed, power):
    rng, scale = np.random.default_rng(seed), 10.0**power
    true = rng.uniform(0, 1, (6, 2))
    others = 5 * rng.random((6, 30, 2)) @ rng.random((6, 2, 20))
    samples = np.tensordot(true, PURE[:2], 1) + others + rng.normal(0, 0.002, others.shape)
    found = jc.predict(jc.calibrate(jc.BLLS(), X * scale, Y / scale), samples * scale)
    assert (found.interferents == 2).all() and not found.status.any()
    np.testing.assert_allclose(np.asarray(found.concentrations) * scale, true, atol=0.005)


def test_new_values_do_not_recompile(blls, compilations):
    jc.predict(blls, TEST)
    compilations.clear()
    jc.predict(jc.calibrate(jc.BLLS(), X[::-1], Y[::-1]), 2 * TEST[::-1])
    assert not compilations


def test_rbl_reaches_the_minimum_of_the_published_objective(blls):
    pure = np.tensordot(np.linalg.pinv(Y), X, 1)
    u, s, vt = np.linalg.svd(pure)
    signals = s[:, 0, None, None] * u[:, :, :1] @ vt[:, :1]
    found = jc.predict(blls, TEST, interferents=2)
    for i in (4, 5):

        def left(y, x=TEST[i]):
            return np.linalg.svd(x - np.tensordot(y, signals, 1), compute_uv=False)[2:]

        best = scipy.optimize.minimize(lambda y: np.sum(left(y) ** 2), TRUE[i], tol=1e-12)
        np.testing.assert_allclose(found.concentrations[i], best.x, atol=2e-5)
        np.testing.assert_allclose(found.residual[i] ** 2 * (28 * 18 - 2), best.fun, rtol=1e-5)
    plain = np.linalg.lstsq(signals.reshape(2, -1).T, TEST.reshape(6, -1).T)
    np.testing.assert_allclose(found.trial_residuals[:, 0], np.sqrt(plain[1] / 598))
    none = jc.predict(blls, TEST, interferents=0)
    np.testing.assert_allclose(none.concentrations, plain[0].T)
    assert names(none.status) == ["CONVERGED"] * 2 + ["UNEXPLAINED"] * 4


@pytest.mark.slow
def test_neighbours_change_nothing_and_gaps_are_left_out(blls):
    clean, mixed = jc.predict(blls, TEST), TEST.copy()
    mixed[0] = np.nan
    mixed[5][np.random.default_rng(1).random((30, 20)) < 0.3] = np.nan
    mixed[5, 3] = np.nan
    found = jc.predict(blls, mixed)
    assert names(found.status) == ["NOT_FINITE"] + ["CONVERGED"] * 5
    assert np.isnan(found.concentrations[0]).all() and found.interferents[5] == 2
    np.testing.assert_allclose(found.concentrations[1:5], clean.concentrations[1:5], atol=1e-12)
    np.testing.assert_allclose(found.concentrations[5], TRUE[5], atol=0.01)


def test_threads_give_what_one_call_gives(blls):
    samples = np.tile(TEST, (6, 1, 1))[:35]
    found = jc.predict(blls, samples, interferents=2).concentrations
    expected = jc.predict(blls, TEST, interferents=2).concentrations
    np.testing.assert_allclose(found, np.tile(expected, (6, 1))[:35], atol=1e-12)


@pytest.mark.parametrize("name", ["BLLS", "PARAFAC"])
@pytest.mark.slow
def test_masked_scatter_in_float32(name):
    emission, excitation = np.linspace(300, 445, 30), np.linspace(260, 355, 20)
    ridge = 5 * (np.abs(emission[:, None] - excitation) < 8)
    steps = [jc.preprocess.MaskScatter(emission, excitation)]
    model = jc.calibrate(METHODS[name], (X + ridge).astype(np.float32), Y, preprocess=steps)
    found = jc.predict(model, (TEST + 2 * ridge).astype(np.float32))
    assert found.concentrations.dtype == np.float32
    assert found.interferents.tolist() == COUNTS and not found.status.any()
    np.testing.assert_allclose(found.concentrations, TRUE, atol=0.01)


@pytest.mark.slow
def test_what_cannot_be_quantified_is_flagged(blls):
    samples = TEST.copy()
    samples[0] += np.outer(ROWS[0], COLUMNS[2])  # shares a profile with an analyte
    centres = np.linspace(0, 1, 7)  # more compounds than are tried
    samples[1] += 0.3 * peaks(30, centres, 0.04).T @ peaks(20, centres[::-1], 0.05)
    assert names(jc.predict(blls, samples).status[:3]) == ["AMBIGUOUS", "UNEXPLAINED", "CONVERGED"]


@pytest.mark.slow
def test_blanks_teach_which_drift_is_noise(blls):
    drift = 0.01 * np.outer(np.ones(30), np.linspace(-1, 1, 20))
    blanks = np.multiply.outer([-1, 0.3, 1], drift) + rng.normal(0, 0.002, (3, 30, 20))
    assert jc.predict(blls, TEST + drift).interferents.tolist() == [n + 1 for n in COUNTS]
    taught = jc.calibrate(jc.BLLS(), X, Y, blanks=blanks)
    assert jc.predict(taught, TEST + drift).interferents.tolist() == COUNTS


@pytest.mark.slow
def test_species_and_tucker_ranks_on_cubes():
    rng, third = np.random.default_rng(3), peaks(6, [0.2, 0.8, 0.5, 0.4], 0.3)
    pure = np.einsum("kij,kl->kijl", PURE, third)
    analytes = np.stack([pure[0] + pure[1], pure[2]])
    other = np.einsum("i,jl->ijl", ROWS[3], rng.random((20, 2)) @ rng.random((2, 6)))
    cal, test = (
        np.tensordot(y, analytes, 1) + rng.normal(0, 0.002, (len(y), 30, 20, 6)) for y in (Y, TRUE)
    )
    found = jc.predict(jc.calibrate(jc.BLLS([2, 1]), cal, Y), test + other, interferents=(1, 2, 2))
    assert not found.status.any() and found.interferent_core.shape == (6, 1, 2, 2)
    np.testing.assert_allclose(found.concentrations, TRUE, atol=0.003)
    np.testing.assert_allclose(found.species, TRUE[:, [0, 0, 1]], atol=0.005)


@pytest.mark.slow
def test_npls_with_a_mode_of_one_is_pls():
    flat, test = X.reshape(10, -1), TEST.reshape(6, -1)
    found = jc.predict(jc.calibrate(jc.NPLS(3), flat[..., None], Y), test[..., None])
    expected = jc.predict(jc.calibrate(jc.UPLS(3), flat, Y), test)
    np.testing.assert_allclose(found.concentrations, expected.concentrations, atol=1e-12)


@pytest.mark.parametrize("shape", [(30, 20), (30, 5, 4)])
@pytest.mark.slow
def test_npls_agrees_with_tensorly(shape):
    cal, y = np.vstack([X, TEST[2:]]).reshape(-1, *shape), np.vstack([Y, TRUE[2:]])[:, :1]
    test = TEST.reshape(6, *shape)
    peer = CP_PLSR(3, tol=1e-14, n_iter_max=1000).fit(cal, y)
    found = jc.predict(jc.calibrate(jc.NPLS(3), cal, y), test, interferents=0)
    np.testing.assert_allclose(found.concentrations, peer.predict(test), atol=1e-5)


@pytest.mark.slow
def test_parafac_finds_a_background_that_is_in_the_standards():
    level = np.random.default_rng(4).uniform(0.5, 1, 10)
    model = jc.calibrate(jc.PARAFAC(), X + np.multiply.outer(level, PURE[2]), Y)
    assert model.method.components == 3 and model.status == 0
    scores = np.asarray(model.fit.resolution.factors[0])[:, model.fit.analyte_components]
    assert (jc.merit.r_squared(Y, scores) > 0.9999).all()


@pytest.mark.parametrize(
    "method", [jc.BLLS(), jc.NPLS(2), jc.PARAFAC(2)], ids=["BLLS", "NPLS", "CP"]
)
@pytest.mark.slow
def test_lowers_for_accelerators(method):
    shifts = isinstance(method, jc.NPLS) and "auto"  # the same code for all of them
    assert_portable(
        lambda X, Y, T: jc.predict(jc.calibrate(method, X, Y, shifts=shifts), T), X, Y, TEST
    )


@pytest.mark.slow
def test_composes_with_vmap(blls):
    def run(sample):
        return jc.predict(blls, sample[None], interferents=2).concentrations[0]

    expected = jc.predict(blls, TEST, interferents=2).concentrations
    np.testing.assert_allclose(jax.vmap(run)(TEST[4:]), expected[4:], atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: jc.predict(m, TEST, interferents="all"), 'must be "auto"'),
        (lambda m: jc.predict(m, TEST, interferents=20), "more than samples of shape"),
        (lambda m: jc.predict(m, TEST, interferents=(1, 2)), "no Tucker ranks"),
        (lambda m: jc.predict(m, TEST, interferents=-1), "at least 0"),
        (lambda m: jc.calibrate(jc.BLLS(), X[:, 0], Y), "needs a matrix or a cube"),
        (lambda m: jc.calibrate(jc.BLLS(), X, Y[:, [0, 0]]), "vary independently"),
        (lambda m: jc.calibrate(jc.BLLS(21), X, Y), "more than the 20"),
        (lambda m: jc.calibrate(jc.BLLS(), X, Y, blanks=X[:1]), "two replicates"),
        (lambda m: jc.calibrate(jc.PARAFAC(1), X, Y), "from the 2 analytes"),
        (lambda m: jc.calibrate(jc.PARAFAC(), X, Y[:, [0, 0]]), "vary independently"),
        (lambda m: jc.preprocess.MaskScatter(np.ones(20), np.ones(30))(X), "not axis 0"),
    ],
)
def test_bad_input_names_its_cause(blls, call, message):
    with pytest.raises(ValueError, match=message):
        call(blls)
