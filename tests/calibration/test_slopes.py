"""With no option set, the gradient of each result is the slope of what is returned."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import mixture, peaks
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxchem as jc

SEEDS = st.integers(0, 10_000)
LEVELS = np.array([[1, 0], [0, 1], [0.2, 0.8], [0.8, 0.2], [0.5, 0.5], [1, 1], [0.3, 0.1]])
FIGURES = "concentrations residual std lod loq sensitivity analytical_sensitivity selectivity"
PH = np.linspace(2, 8, 30)
slow = pytest.mark.slow


def assert_slopes(function, seed, *arguments):
    """`function` gives its results, and the counts that a finite difference must not cross."""
    rng = np.random.default_rng(seed)
    results, pull, counts = jax.vjp(function, *arguments, has_aux=True)
    for index, x in enumerate(arguments):
        step = 1e-7 * np.std(x) * rng.normal(size=x.shape) * (x != 0)
        ahead, behind = (
            function(*arguments[:index], x + s, *arguments[index + 1 :]) for s in (step, -step)
        )
        assume(all(np.array_equal(side[1], counts) for side in (ahead, behind)))
        for name, value in results.items():
            change = np.asarray(ahead[0][name] - behind[0][name]) / 2
            # Along its own change, so that no error can cancel another.
            weights = jax.tree.map(np.zeros_like, results) | {name: change}
            slope = np.sum(pull(weights)[index] * step)
            rounding = 1e-11 * np.linalg.norm(value) * np.linalg.norm(change)
            assert slope == pytest.approx(np.sum(change**2), rel=0.05, abs=rounding), (name, index)


def fields(record, names):
    return {name: getattr(record, name) for name in names.split()}


@settings(max_examples=6)
@given(SEEDS)
def test_an_ambiguous_resolution_in_its_data_and_its_start(seed):
    def resolved(data, start):
        fit = jc.mcr_als(data, spectra=start)
        return fields(fit, "concentrations spectra lack_of_fit"), fit.iterations

    data, profiles, spectra = mixture(seed)
    assert_slopes(resolved, seed, data + 0.1 * profiles.sum(1, keepdims=True), spectra + 0.2)


def test_a_start_that_is_the_solution_has_the_slope_of_the_converged_fit():
    _, profiles, spectra = mixture()
    rules = [jc.Known(np.where(np.arange(30)[:, None] % 4 == 0, profiles, np.nan))]

    def resolved(data):
        return jc.mcr_als(data, spectra=spectra, on_concentrations=rules, on_spectra=[]).spectra

    data, step = profiles @ spectra, np.random.default_rng(0).normal(0, 1e-4, (30, 40))
    expected = (resolved(data + step) - resolved(data - step)) / 2
    found = jax.jvp(resolved, (data,), (step,))[1]
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


def cube(seed):
    rng = np.random.default_rng(seed)
    factors = rng.uniform(0.2, 1, (6, 2)), peaks(14, [0.4, 0.6], 0.15), peaks(9, [0.3, 0.6], 0.2)
    return np.einsum("ik,kj,kl->ijl", *factors) + rng.normal(0, 0.003, (6, 14, 9))


def from_the_purest_rows(data):
    fit = jc.mcr_als(data.reshape(-1, 9), 2)
    return fields(fit, "concentrations spectra lack_of_fit"), fit.iterations


def as_an_image(data):
    fit = jc.mcr_als(data, 2, image=True)
    return fields(fit, "concentrations spectra lack_of_fit"), fit.iterations


def trilinear(data):
    fit = jc.parafac(data, 2, constraints=[jc.NonNegative()])
    return dict(zip("abc", fit.factors, strict=True)) | fields(fit, "explained"), fit.iterations


def with_free_profiles(data):
    fit = jc.parafac2(data, 2)
    return fields(fit, "amounts spectra lack_of_fit"), fit.status


@slow
@pytest.mark.parametrize("fit", [from_the_purest_rows, as_an_image, trilinear, with_free_profiles])
@settings(max_examples=4)
@given(SEEDS)
def test_each_resolution(fit, seed):
    assert_slopes(fit, seed, cube(seed))


@slow
@settings(max_examples=4)
@given(SEEDS)
def test_a_hard_model(seed):
    def fitted(data, ph):
        fit = jc.fit_hard_model(data, jc.AcidBase([4.2, 5.7], ph))
        constants = {"pka": fit.model.pka, "errors": fit.errors["pka"]}
        return fields(fit, "concentrations spectra lack_of_fit") | constants, fit.status

    data = jc.AcidBase([4.0, 6.0], PH).profiles() @ mixture()[2]
    assert_slopes(fitted, seed, np.random.default_rng(seed).normal(data, 0.003), PH)


def experiment(kind, seed):
    """Standards, and samples of which every other one holds an interferent."""
    rng = np.random.default_rng(seed)
    amounts = np.r_[np.c_[LEVELS, np.zeros(7)], rng.uniform(0.3, 1, (4, 3))]
    amounts[7::2, 2] *= 0
    profiles, spectra = peaks(30, [0.35, 0.65, 0.5], 0.08), peaks(24, [0.3, 0.5, 0.75], 0.12)
    X = np.einsum("nk,kt,kc->ntc", amounts, profiles, spectra)
    if kind == "titration":
        forms = jc.AcidBase([[3.5], [5.0], [6.5]], PH).profiles()
        spectra = peaks(24, np.linspace(0.1, 0.9, 6), 0.1)
        X = np.einsum("nk,tk,kc->ntc", np.repeat(amounts, 2, axis=1), forms, spectra)
    if kind == "spectrum":
        X = amounts[:, :2] @ peaks(60, [0.4, 0.6], 0.1)
    X = X * rng.normal(1, 0.02 * (kind == "flicker"), X.shape) + rng.normal(0, 0.002, X.shape)
    return X[:7], LEVELS, X[7:]


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (jc.UPLS(), "spectrum"),
        pytest.param(jc.MCR(), "spectrum", marks=slow),
        pytest.param(jc.BLLS(), "flicker", marks=slow),
        *(pytest.param(m(), "matrix", marks=slow) for m in (jc.UPLS, jc.MCR, jc.PARAFAC)),
        pytest.param(jc.Titration([[3.5], [5.0]]), "titration", marks=slow),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
@settings(max_examples=2)
@given(SEEDS)
def test_each_method_in_its_standards_their_references_and_the_samples(method, kind, seed):
    facts = {"ph": PH} if kind == "titration" else {}

    def predicted(X_cal, Y_cal, X):
        found = jc.predict(jc.calibrate(method, X_cal, Y_cal, **facts), X, **facts)
        return fields(found, FIGURES), jnp.stack([found.interferents, found.status])

    assert_slopes(predicted, seed, *experiment(kind, seed))


class Inverted(jc.Method):
    """It assumes an interferent, and is far off without one."""

    def fit(self, X, Y, context):
        return jnp.linalg.pinv(Y) @ X

    def predict(self, fit, X, context):
        none = jnp.zeros(len(X))
        return jc.Prediction(X @ jnp.linalg.pinv(fit) - 0.5, none, none.astype(int))


def test_a_method_of_ones_own_that_misses_its_standards_is_flagged():
    X_cal, Y_cal, X = experiment("spectrum", 0)
    found = jc.predict(jc.calibrate(Inverted(), X_cal, Y_cal), X)
    assert (found.status == jc.Status.UNCALIBRATED).all()
    assert "standards do not follow" in found.reason(0)


class FromPureStandards(jc.BLLS):
    def signals(self, X, Y, context):
        return X[:2]


@slow
def test_a_method_that_gives_only_its_signals_gets_interferents_gaps_and_errors():
    X_cal, Y_cal, X = experiment("matrix", 0)
    X[:, 3:6, 4:9] = np.nan
    ours, own = (
        jc.predict(jc.calibrate(m(), X_cal, Y_cal), X) for m in (jc.BLLS, FromPureStandards)
    )
    assert own.interferents.tolist() == [0, 1, 0, 1] and not own.status.any()
    assert 0 < np.max(np.abs(own.concentrations - ours.concentrations) / own.std) < 3
