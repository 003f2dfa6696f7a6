"""Gradients of predictions, and the errors that follow from them, on simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_gradient, with_gaps

import jaxchem as jc
from bench.coverage import AMOUNTS, CASES, LEVELS, NOISE, PH, coverage, signals

pp = jc.preprocess


def experiment(kind, amounts=AMOUNTS):
    rng, pure = np.random.default_rng(0), signals(kind)
    standards, samples = (np.tensordot(a, pure[: a.shape[1]], 1) for a in (LEVELS, amounts))
    return [x + rng.normal(0, NOISE, x.shape) for x in (standards, samples)]


def analysis(method, calibration=None, **options):
    """The published procedure. Moving peaks have their own tests of gradients and errors."""

    def run(X, Y, samples):
        model = jc.calibrate(method, X, Y, shifts=False, **(calibration or {}))
        return jc.predict(model, samples, max_interferents=2, **options)

    return run


@pytest.mark.parametrize("name", ["BLLS", "UPLS", "NPLS", "PARAFAC"])
@pytest.mark.slow
def test_sensitivity_by_closed_form_gradient_and_noise_addition(name):
    method = CASES[name][0]
    X, samples = experiment("matrix", np.array([[0.3, 0.3, 0.7], [0.3, 0.3, 0]]))
    run, model = analysis(method), jc.calibrate(method, X, LEVELS, shifts=False)
    found = run(X, LEVELS, samples)
    assert found.interferents.tolist() == [1, 0]
    inputs = X, LEVELS, samples
    pull = assert_gradient(lambda *inputs: run(*inputs).concentrations, *inputs, within=5e-4)
    gradient = pull(np.array([1.0, 0, 1, 0]))[2]
    spread = 1 / np.asarray(found.sensitivity[:, 0])
    np.testing.assert_allclose(np.linalg.norm(gradient, axis=(1, 2)), spread, rtol=0.02)
    # Noise in orthogonal patterns, one for each cell, gives the spread with no sampling error.
    patterns = scipy.linalg.hadamard(512)[:, 1 : samples[0].size + 1]
    added = 1e-4 * patterns.reshape(-1, 1, *samples.shape[1:])
    moved = [jc.predict(model, samples + e, max_interferents=2).concentrations for e in added]
    np.testing.assert_allclose(np.std(moved, axis=0)[:, 0], 1e-4 * spread, rtol=0.03)

    # The net analyte signal of the true profiles, with a Kronecker product as the projector.
    pure = signals("matrix")
    left, _, right = np.linalg.svd(pure[2])
    outside = (left[:, 1:].T @ pure[:2] @ right[1:].T).reshape(2, -1), pure[:2].reshape(2, -1)
    exact = np.array([np.linalg.inv(z @ z.T)[0, 0] ** -0.5 for z in outside])
    np.testing.assert_allclose(1 / spread, exact, rtol=0.02)
    np.testing.assert_allclose(found.selectivity[:, 0], exact / np.linalg.norm(pure[0]), rtol=0.02)
    np.testing.assert_allclose(found.analytical_sensitivity[:, 0], exact / NOISE, rtol=0.1)


@pytest.mark.parametrize("name", [name for name in CASES if "one" not in name])
@pytest.mark.slow
def test_intervals_cover_and_blanks_pass_the_limit_as_often_as_stated(name):
    covered, alarms, _ = coverage(*CASES[name], experiments=300, shifts=name == "BLLS" and "auto")
    assert 92 <= covered <= 98.5 and 1.5 <= alarms <= 8


@pytest.mark.slow
def test_stated_reference_error_widens_the_interval_as_much_as_it_should():
    covered, alarms, _ = coverage(*CASES["BLLS"], experiments=300, reference=0.004)
    assert 92 <= covered <= 98.5 and 1.5 <= alarms <= 8


@pytest.mark.slow
def test_gaps_put_no_nan_into_gradients_of_results_or_their_sensitivity():
    X, samples = map(with_gaps, experiment("matrix"))
    X[:, 3] = np.nan

    def run(*inputs):
        found = analysis(jc.BLLS(), interferents=1)(*inputs)
        return found.concentrations, found.sensitivity / 100

    # With gaps a result is smooth only to about 3e-8, so the step must be far larger than that.
    assert_gradient(run, X, LEVELS, samples, step=5e-4, within=5e-4)


@pytest.mark.parametrize(
    ("method", "steps"),
    [(jc.MCR(2), [pp.SavitzkyGolay(3, 1)]), (jc.UPLS(2), [pp.MSC(), pp.SNV()])],
    ids=["MCR", "UPLS"],
)
@pytest.mark.slow
def test_errors_and_gradients_pass_through_preprocessing(method, steps):
    X, samples = (with_gaps(x, 0.02) for x in experiment("spectrum"))
    X[:, 3], Y = np.nan, np.where(np.eye(12, 2, -4) > 0, np.nan, LEVELS)
    run = analysis(method, {"preprocess": steps})
    pull = assert_gradient(lambda *inputs: run(*inputs).concentrations, X, Y, samples)
    gradient = pull(np.array([1.0, 0, 1, 0]))[2]
    expected = 1 / np.linalg.norm(gradient, axis=1)
    np.testing.assert_allclose(run(X, Y, samples).sensitivity[:, 0], expected, rtol=1e-6)


@pytest.mark.slow
def test_titration_in_its_ph_too():
    def run(X, samples, ph):
        found = analysis(CASES["Titration"][0], {"ph": PH}, ph=ph)(X, LEVELS, samples)
        return found.concentrations[0], found.pka[0]

    assert_gradient(run, *experiment("titration"), PH)


@pytest.mark.slow
def test_mcr_on_matrices():
    X, samples = experiment("clean")
    run = analysis(jc.MCR(2))
    assert_gradient(lambda *inputs: run(*inputs).concentrations, X, LEVELS, samples, step=1e-7)


class Inverse(jc.Method):
    """Least squares on two channels, whose errors are in every textbook."""

    def fit(self, X, Y, context):
        return jnp.linalg.lstsq(self.terms(X), Y)[0]

    def predict(self, fit, X, context):
        return jc.Prediction(self.terms(X) @ fit, jnp.full(len(X), NOISE), jnp.zeros(len(X), int))

    def terms(self, X):
        return jnp.pad(X[:, [22, 34]], ((0, 0), (0, 1)), constant_values=1)


def test_an_own_method_gets_its_errors_by_autodiff():
    X, samples = experiment("spectrum")
    Y = LEVELS + np.random.default_rng(1).normal(0, 0.1, LEVELS.shape)
    model = jc.calibrate(Inverse(), X, Y)
    found, design = jc.predict(model, samples), np.asarray(Inverse().terms(X))
    np.testing.assert_allclose(1 / found.sensitivity[0], np.linalg.norm(model.fit[:2], axis=0))
    new = np.asarray(Inverse().terms(samples))
    leverage = np.sum(new @ np.linalg.inv(design.T @ design) * new, axis=1)
    textbook = np.sqrt(np.outer(1 + leverage, np.linalg.lstsq(design, Y)[1] / 9))
    np.testing.assert_allclose(1.96 * found.std, 2.262 * textbook, rtol=0.05)  # t with 9 degrees
    assert jc.predict(model, samples, uncertainty=False).std is None


def test_a_mimic_widens_the_error_and_the_range_is_marked():
    X, _ = experiment("matrix")
    model, pure = jc.calibrate(jc.BLLS(), X, LEVELS), signals("matrix")
    noise, stds = np.random.default_rng(3).normal(0, NOISE, (2, 24, 20)), []
    for rows in 4, 2, 1:
        mimic = np.roll(pure[0], (rows, rows), (0, 1))
        samples = np.multiply.outer([0.5, 1.2], pure[0]) + mimic + noise
        found = jc.predict(model, samples, max_interferents=2)
        assert abs(found.concentrations[0, 0] - 0.5) < 3 * found.std[0, 0]
        assert found.out_of_range.tolist() == [[False, False], [True, False]]
        stds.append(found.std[0, 0])
    assert stds[2] > 2 * stds[1] > 4 * stds[0]
    np.testing.assert_allclose(found.loq / found.lod, 10 / 3.3)


def test_gradient_under_jit_and_vmap_in_float32():
    X, samples = map(np.float32, experiment("matrix"))
    model = jc.calibrate(jc.BLLS(), X, LEVELS, shifts=False)

    def first(x):
        found = jc.predict(model, x[None], interferents=1)
        return found.concentrations[0, 0], found.sensitivity[0, 0]

    gradient, sensitivity = jax.jit(jax.vmap(jax.grad(first, has_aux=True)))(samples)
    assert gradient.dtype == sensitivity.dtype == np.float32
    np.testing.assert_allclose(np.linalg.norm(gradient, axis=(1, 2)) * sensitivity, 1, rtol=0.02)


def test_bad_reference_error():
    for error in -1, [1, 2, 3]:
        with pytest.raises(ValueError, match="reference_error must be"):
            jc.calibrate(jc.BLLS(), experiment("matrix")[0], LEVELS, reference_error=error)


def test_mcr_on_matrices_knows_which_channels_it_lacks():
    X, samples = experiment("clean")
    model = jc.calibrate(jc.MCR(2), X, LEVELS)
    samples[:, :, 5:8] = np.nan
    found = jc.predict(model, samples, max_interferents=2)
    assert not found.status.any() and not found.interferents.any()
    assert (np.abs(found.concentrations - AMOUNTS[:, :2]) < 3 * found.std).all()
    spectra = np.delete(signals("clean")[:2].sum(axis=1), np.s_[5:8], axis=1)
    exact = (24 * np.linalg.inv(spectra @ spectra.T)[0, 0]) ** -0.5
    np.testing.assert_allclose(found.sensitivity[:, 0], exact, rtol=0.02)


@pytest.mark.parametrize(("name", "kind"), [("BLLS", "clean"), ("UPLS, spectra", "spectrum")])
def test_the_detection_limit_does_not_depend_on_the_analyte_present(name, kind):
    alike, pure = LEVELS @ [[1, 1], [0, 0.05]], signals(kind)[:2]
    X, samples = (np.tensordot(a, pure, 1) for a in (alike, [[0, 0.62], [0.6, 0.62]]))
    X += np.random.default_rng(0).normal(0, NOISE, X.shape)
    found = analysis(CASES[name][0])(X, alike, samples)
    # The blank lies so far from the standards that PLS also leaves it a larger residual.
    np.testing.assert_allclose(
        found.lod[1, 0], found.lod[0, 0], rtol=0.1 if name == "BLLS" else 0.4
    )
    assert found.lod[0, 0] > 2 * 3.3 * found.std[1, 0]


@pytest.mark.slow
def test_no_freedom_gives_no_error_and_tiny_units_do_not_spoil_one():
    X, samples = experiment("spectrum")
    found = analysis(jc.UPLS(2))(X[:3, [22, 34]], LEVELS[:3], samples[:, [22, 34]])
    assert np.isnan(found.std).all() and np.isfinite(found.sensitivity).all()
    run = analysis(jc.MCR(2))
    tiny = run(np.float32(1e-12 * X), LEVELS, np.float32(1e-12 * samples))
    np.testing.assert_allclose(tiny.std, run(X, LEVELS, samples).std, rtol=0.01)
