import jax
import numpy as np
import pytest
from helpers import assert_gradient, assert_portable, names, peaks
from hypothesis import given
from hypothesis import strategies as st
from noises import noisy

import jaxchem as jc

ONE_TO_ONE = [[1, 0], [0, 1], [1, 1]]
TWO_STEPS = [*ONE_TO_ONE, [1, 2]]
TOTALS = np.c_[np.full(20, 1e-4), np.linspace(0, 8e-4, 20)]
S = peaks(30, [0.2, 0.4, 0.6, 0.8], 0.15) * 1e4
# A metal, a ligand and protons, with hydroxide, a hydroxo complex and a dimer.
METAL = np.vstack([np.eye(3), [[0, 0, -1], [0, 1, 1], [1, 1, 0], [1, 3, 0], [1, 0, -1], [2, 2, 1]]])
profiles = jax.jit(lambda model: model.profiles())


def bound(log_beta, totals):
    """The 1:1 complex, by the root of the quadratic that does not cancel."""
    (host, guest), inverse = totals.T, 10.0**-log_beta
    root = np.sqrt((host - guest) ** 2 + inverse * (2 * (host + guest) + inverse))
    return 2 * host * guest / (host + guest + inverse + root)


@given(st.floats(-5, 30), st.sampled_from([np.float32, np.float64]))
def test_one_to_one_has_its_closed_form_through_the_equivalence_point(log_beta, dtype):
    totals = np.array([[1, 0], [0, 0], [1, 0.3], [1, 1], [1, 1 + 1e-9], [1e-6, 1], [1, 500]]) * 1e-3
    found = profiles(jc.Equilibrium(ONE_TO_ONE, dtype([0, 0, log_beta]), dtype(totals)))
    within = 1e-4 if dtype is np.float32 else 1e-11
    assert found.dtype == dtype
    np.testing.assert_allclose(found[:, 2], bound(log_beta, totals), rtol=within)
    np.testing.assert_allclose(found @ np.array(ONE_TO_ONE), totals, rtol=within)


@given(st.lists(st.floats(-5, 30), min_size=4, max_size=4), st.integers(0, 1000))
def test_mass_balances_and_mass_action_hold_for_any_constants(constants, seed):
    rng, log_beta = (
        np.random.default_rng(seed),
        np.r_[0, 0, 0, -14, constants[:3], -6, constants[3]],
    )
    totals = 10 ** rng.uniform(-9, 0, (200, 3)) * (rng.random((200, 3)) > 0.1)
    totals[:, 2] *= rng.choice([-1, 1], 200)
    found = np.asarray(profiles(jc.Equilibrium(METAL, log_beta, totals)))
    assert np.all(np.abs(found @ METAL - totals) <= 1e-10 * (found @ np.abs(METAL)))
    present = found[np.all(totals[:, :2] > 0, axis=1)]
    expected = log_beta + np.log10(present[:, :3]) @ METAL.T
    np.testing.assert_allclose(np.log10(present), expected, atol=1e-9)


def test_it_agrees_with_acid_base_into_alkaline_solution():
    ph = np.linspace(1, 13, 25)
    species = np.asarray(profiles(jc.AcidBase([3, 9], ph, 0.01)))
    protons = species @ [2, 1, 0] + 10**-ph - 10 ** (ph - 14)
    stoichiometry = [[1, 2], [1, 1], [1, 0], [0, 1], [0, -1]]
    model = jc.Equilibrium(stoichiometry, [12, 9, 0, 0, -14], np.c_[0 * ph + 0.01, protons])
    assert protons.min() < 0
    np.testing.assert_allclose(profiles(model), np.c_[species, 10**-ph, 10 ** (ph - 14)], rtol=1e-9)
    free = jc.models.model.as_models(model, None)[1][0]["log_beta"]
    assert free.within[4] == 0 < free.within[0]  # the ion product of water is not fitted


def test_slopes_at_a_total_of_zero_and_of_a_very_strong_complex():
    def complex_(log_beta, totals):
        return jc.Equilibrium(ONE_TO_ONE, [0, 0, log_beta], totals[None]).profiles()[0, 2]

    slopes = jax.jit(jax.grad(complex_, (0, 1)))
    np.testing.assert_allclose(slopes(3.0, np.array([1e-3, 0]))[1], [0, 0.5], atol=1e-12)
    by_constant, by_totals = slopes(30.0, np.array([2e-3, 1e-3]))
    np.testing.assert_allclose([1e3 * by_constant, *by_totals], [0, 0, 1], atol=1e-10)


@pytest.mark.slow
def test_measured_binding_from_poor_guesses_and_the_choice_of_model(measured):
    data, fits = measured("binding-titrations"), {}
    for name, silent, constant in ("silent", [1], 1122.1), ("absorbing", [], 3803.9):
        for guess in np.log10(constant) + np.array([-2, 2]):
            model = jc.Equilibrium(ONE_TO_ONE, [0, 0, guess], data["totals"], silent=silent)
            fits[name] = jc.fit_hard_model(data["X"], model)
            assert 10 ** fits[name].model.log_beta[2] == pytest.approx(constant, rel=1e-3)
    np.testing.assert_allclose(fits["absorbing"].spectra, data["ref_spectra"], atol=1)
    assert not fits["silent"].spectra[1].any()
    choice = jc.compare_models(fits)
    assert choice.best == "absorbing" and choice.excess[0] > 10
    assert names(choice.status) == ["UNEXPLAINED", "CONVERGED"]
    assert repr(choice).splitlines()[1].startswith("absorbing")
    with pytest.raises(ValueError, match="same data"):
        jc.compare_models([fits["absorbing"], jc.fit_hard_model(2 * data["X"], model)])


@pytest.mark.slow
def test_both_kinds_of_interval_cover_and_a_needless_species_is_not_chosen(optimised):
    signal = np.asarray(profiles(jc.Equilibrium(ONE_TO_ONE, [0, 0, 4], TOTALS))) @ S[:3]

    def one(data):
        data = jc.core.validation.Complete(data)
        simple = jc.Equilibrium(ONE_TO_ONE, [0, 0, 3], TOTALS)
        fit = jc.fit_hard_model(data, simple, starts=1, confidence=0.95)
        rich = jc.Equilibrium(TWO_STEPS, [0, 0, 4, 7], TOTALS)
        return fit, jc.compare_models([fit, jc.fit_hard_model(data, rich, starts=1, max_iter=10)])

    many = jax.jit(lambda data: jax.lax.map(one, data))
    for kind in "white", "proportional", "along channels", "along both":
        fits, choices = jax.device_get(many(noisy(signal, kind, 600)))
        lower, upper = (ends[:, 2] for ends in fits.intervals["log_beta"])
        assert 0.92 <= np.mean((lower < 4) & (upper > 4)) <= 0.98, kind
        off = np.abs(fits.model.log_beta[:, 2] - 4)
        assert 0.92 <= np.mean(off < 1.96 * fits.errors["log_beta"][:, 2]) <= 0.98, kind
        assert np.mean(choices.excess[:, 0] == 0) > 0.95, kind


@pytest.mark.slow
def test_a_profile_interval_is_where_the_loss_rises_and_is_open_on_a_plateau():
    import scipy.optimize
    import scipy.stats

    totals, noise = TOTALS * [1, 0.25], np.random.default_rng(1).normal(0, 0.02, (20, 1))

    def design(log_beta):
        return np.c_[totals[:, 0], bound(log_beta, totals)]

    def fitted(data):
        model = jc.Equilibrium(ONE_TO_ONE, [0, 0, 5], totals, silent=[1])
        return jc.fit_hard_model(data, model, starts=1, confidence=0.9)

    def rise(log_beta):
        return np.linalg.lstsq(design(log_beta), data)[1][0]

    data = design(5.8) @ [[1e3], [1e4]] + noise
    fit = fitted(data)
    best = float(fit.model.log_beta[2])
    limit = rise(best) * (1 + scipy.stats.t.ppf(0.95, 17) ** 2 / 17)
    ends = [scipy.optimize.brentq(lambda x: rise(x) - limit, best, far) for far in (3, 9)]
    np.testing.assert_allclose(np.array(fit.intervals["log_beta"])[:, 2], ends, atol=2e-3)
    tight = fitted(design(12.0) @ [[1e3], [1e4]] + noise)
    lower, upper = np.array(tight.intervals["log_beta"])[:, 2]
    assert names(tight.status) == ["AMBIGUOUS"] and 5 < lower < 9 and upper == np.inf


@pytest.mark.slow
def test_gradients_of_a_fit_with_non_negative_spectra():
    data = noisy(
        np.asarray(profiles(jc.Equilibrium(TWO_STEPS, [0, 0, 5, 8.5], TOTALS))) @ S, "white", 1
    )

    @jax.jit
    def fitted(data, totals):
        model = jc.Equilibrium(TWO_STEPS, [0, 0, 3, 10], 1e-4 * totals)
        fit = jc.fit_hard_model(jc.core.validation.Complete(data), model, nonnegative=True)
        return fit.model.log_beta, 1e-4 * fit.spectra

    log_beta, spectra = fitted(data[0], 1e4 * TOTALS)
    np.testing.assert_allclose(log_beta, [0, 0, 5, 8.5], atol=0.1)
    assert spectra.min() == 0
    assert_gradient(fitted, data[0], 1e4 * TOTALS, step=1e-6, within=1e-3)


@pytest.mark.slow
def test_as_a_constraint_beside_an_unknown_compound_and_on_accelerators():
    species = np.asarray(profiles(jc.Equilibrium(ONE_TO_ONE, [0, 0, 4], TOTALS)))
    data = np.c_[species[:, [0, 2]], 1e-4 * peaks(20, [0.6], 0.1).T] @ S[[0, 1, 3]]
    rule = jc.HardModel(jc.Equilibrium(ONE_TO_ONE, [0, 0, 3], TOTALS, silent=[1]))
    fit = jc.mcr_als(data, spectra=S[[0, 1, 3]] + 300, on_concentrations=[jc.NonNegative(), rule])
    assert abs(fit.reports[0].model.log_beta[2] - 4) < 0.05

    def fitted(data, totals):
        model = jc.Equilibrium(ONE_TO_ONE, np.float32([0, 0, 3]), totals)
        return jc.fit_hard_model(jc.core.validation.Complete(data), model, confidence=0.95)

    assert_portable(fitted, data, TOTALS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 0], [1, 1]], [0, 3], TOTALS), "component 1 as a free species"),
        ((ONE_TO_ONE, [3], TOTALS), "log_beta must be"),
        ((ONE_TO_ONE, [3, 0, 0], TOTALS), r"log_beta\[0\] must be 0"),
        ((ONE_TO_ONE, [0, 0, 3], TOTALS.T), "totals must be"),
        ((ONE_TO_ONE, [0, 0, 3], -TOTALS), "such as hydroxide"),
        (([*ONE_TO_ONE, [0, 0]], [0, 0, 3, 1], TOTALS), "holds no component"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.Equilibrium(*arguments)
