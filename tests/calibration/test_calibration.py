import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_portable, names, peaks

import jaxchem as jc

rng = np.random.default_rng(0)
AMOUNTS, SPECTRA = rng.uniform(0.1, 1, (30, 3)), peaks(50, [0.3, 0.5, 0.7], 0.1)
NOISE = rng.normal(0, 0.002, (30, 50))
SIGNALS = AMOUNTS @ SPECTRA + NOISE
X, Y, TEST, TRUE = SIGNALS[:20], AMOUNTS[:20, :2], SIGNALS[20:], AMOUNTS[20:, :2]
BATCH = np.arange(30) % 2


@pytest.mark.parametrize("method", [jc.MCR(), jc.UPLS(3)], ids=["MCR", "UPLS"])
def test_bad_samples_are_flagged_and_spoil_no_other(method):
    model = jc.calibrate(method, X, Y)
    clean = jc.predict(model, TEST)
    assert not clean.status.any()
    np.testing.assert_allclose(clean.concentrations, TRUE, atol=0.005)
    np.testing.assert_allclose(clean.residual, 0.002, rtol=0.4)
    mixed = TEST.copy()
    mixed[0], mixed[1, 2:], mixed[2, 0], mixed[4, ::3] = np.nan, np.nan, np.inf, np.nan
    mixed[3] += 0.05 * peaks(50, [0.4], 0.04)[0]
    found = jax.jit(jc.predict)(model, mixed)
    assert names(found.status[:5]) == [
        "NOT_FINITE",
        "UNDETERMINED",
        "NOT_FINITE",
        "UNEXPLAINED",
        "CONVERGED",
    ]
    assert np.isnan(found.concentrations[:3]).all() and "UNEXPLAINED: 1" in repr(found)
    np.testing.assert_allclose(found.concentrations[4], TRUE[4], atol=0.005)
    np.testing.assert_allclose(found.concentrations[5:], clean.concentrations[5:], atol=1e-12)


def test_mcr_in_any_units_without_recompiling(compilations):
    expected = jc.predict(jc.calibrate(jc.MCR(3), X, Y), TEST).concentrations
    compilations.clear()
    found = jc.predict(jc.calibrate(jc.MCR(3), X * 1e8, Y * 1e-7), TEST * 1e8)
    assert not compilations
    np.testing.assert_allclose(np.asarray(found.concentrations) * 1e7, expected, atol=1e-6)


@pytest.mark.parametrize(("dtype", "components"), [(np.float32, 3), (np.float64, 5)])
def test_matrix_effects_are_corrected_even_with_spare_components(dtype, components):
    response = np.where(BATCH[:, None], [0.6, 1.3, 1], 1)
    signals = (AMOUNTS * response @ SPECTRA + NOISE).astype(dtype)
    model = jc.calibrate(jc.MCR(components), signals[:20], Y, batch=BATCH[:20])
    found = jc.predict(model, signals[20:], batch=BATCH[20:])
    assert found.concentrations.dtype == dtype and not found.status.any()
    np.testing.assert_allclose(found.concentrations, TRUE, atol=0.01)
    np.testing.assert_allclose(model.fit.slope[1] / model.fit.slope[0], [0.6, 1.3], atol=0.01)
    with pytest.raises(ValueError, match="pass batch"):
        jc.predict(model, TEST)
    with pytest.raises(ValueError, match="batch 7 has no standards"):
        jc.predict(model, TEST, batch=[7] * 10)


def test_references_unrelated_to_the_signal_are_flagged():
    model = jc.calibrate(jc.MCR(3), X, np.random.default_rng(5).random((20, 2)))
    assert jc.predict(model, TEST).status.all()


class Classical(jc.Method):
    def fit(self, X, Y, context):
        return jnp.linalg.pinv(Y) @ X

    def predict(self, fit, X, context):
        return jc.Prediction(
            X @ jnp.linalg.pinv(fit), jnp.zeros(len(X)), jnp.zeros(len(X), "int32")
        )


def test_own_method_cross_validates_like_mcr_without_spare_components():
    own = jc.cross_validate(Classical(), SIGNALS, AMOUNTS, folds=5)
    mcr = jc.cross_validate(jc.MCR(3), SIGNALS, AMOUNTS, folds=5)
    assert (own.rmsecv < 0.002).all() and not mcr.status.any()
    np.testing.assert_allclose(mcr.concentrations, own.concentrations, atol=0.002)


def test_lowers_for_accelerators():
    def run(X, Y):
        return jc.predict(jc.calibrate(jc.MCR(3), X, Y, batch=BATCH[:20]), X, batch=BATCH[:20])

    assert_portable(run, X, Y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": Y[1:]}, r"\(20, 50\) and \(19, 2\)"),
        ({"Y": Y * [1, 0]}, "no standard that holds analyte 1"),
        ({"Y": np.ones(20)}, "two different concentrations"),
        ({"X": X + np.inf}, "X holds an infinity"),
        ({"X": np.where(np.arange(20)[:, None] == 3, np.nan, X)}, "standard 3 has no measured"),
        ({"method": jc.MCR}, "method must be"),
        ({"method": jc.MCR(1)}, "fewer than the 2 analytes"),
        ({"method": jc.MCR(21)}, "more than the data allow"),
        ({"method": jc.UPLS(20)}, "at most 19 once centred"),
        ({"method": jc.UPLS([1, 2, 3])}, "3 entries for 2 analytes"),
        ({"method": jc.UPLS(), "batch": BATCH[:20]}, "no use for batch"),
        ({"method": jc.MCR(3, on_spectra=[jc.NonNegative(), jc.Known(-1)])}, "contradictory"),
        ({"batch": BATCH}, "30 labels for 20 samples"),
        ({"batch": ["old"] * 19 + ["new"]}, "too few standards in batch 'new'"),
        ({"preprocess": [jc.preprocess.Center()]}, "cannot follow preprocess.Center"),
        ({"preprocess": ["snv"]}, "takes steps"),
    ],
)
def test_bad_standards_name_their_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jc.calibrate(**{"method": jc.MCR(3), "X": X, "Y": Y, **arguments})


def test_bad_samples_name_their_cause():
    model = jc.calibrate(jc.UPLS(3), X, Y)
    for sample, message in [
        (TEST[0], r"X\[None\]"),
        (TEST.T, "like the"),
        (TEST + np.inf, "infinity"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.predict(model, sample)
