import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import assert_portable, names, peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc

PH, TIME = np.linspace(2, 9, 25), np.linspace(0, 10, 25)
S = peaks(40, [0.25, 0.5, 0.75], 0.15)
NOISE = np.random.default_rng(0).normal(0, 0.005, (500, 25, 40))


def equation_5(pka, ph, total=1.0):
    constants = np.cumprod(np.r_[1, 10.0 ** -np.array(pka)])
    terms = constants * (10.0 ** -ph[:, None]) ** np.arange(len(pka), -1, -1)
    return np.reshape(total, (-1, 1)) * terms / terms.sum(axis=1, keepdims=True)


C = equation_5([4.2, 6.5], PH)
D = C @ S + NOISE[0]


@given(
    st.lists(st.floats(0, 14), min_size=4, max_size=4), st.sampled_from([np.float32, np.float64])
)
def test_species_follow_equation_5_over_the_whole_ph_scale(pka, dtype):
    pka, ph, total = np.sort(pka), np.linspace(0, 14, 15), np.linspace(1, 0.8, 15)
    found = jc.AcidBase(*(x.astype(dtype) for x in (pka, ph, total))).profiles()
    np.testing.assert_allclose(
        found, equation_5(pka, ph, total), atol=1e-5 if dtype is np.float32 else 1e-13
    )


def test_several_acids_with_dilution():
    dilution = np.linspace(1, 0.5, 25)
    found = jc.AcidBase([[3, 5], [4]], PH, [2, 3], dilution=dilution).profiles()
    expected = np.hstack([equation_5([3, 5], PH, 2 * dilution), equation_5([4], PH, 3 * dilution)])
    np.testing.assert_allclose(found, expected, atol=1e-13)


def chain(rates):
    return jc.FirstOrder([(0, 1), (1, 2)], rates, TIME, [1, 0, 0])


def test_equal_rates_have_their_closed_form_and_can_be_fitted():
    a = np.exp(-0.5 * TIME)
    true = np.stack([a, 0.5 * TIME * a, 1 - a - 0.5 * TIME * a], axis=1)
    np.testing.assert_allclose(chain([0.5, 0.5]).profiles(), true, atol=1e-13)
    np.testing.assert_allclose(chain([1e6, 0.5]).profiles()[1:, 1], a[1:], rtol=1e-5)
    fit = jc.fit_hard_model(true @ S + NOISE[0], chain([0.1, 0.1]), spectra=S)
    assert fit.status == 0
    np.testing.assert_allclose(fit.model.rates, 0.5, atol=0.003)


def test_fit_is_the_minimum_that_scipy_finds_even_with_gaps_and_known_spectra():
    data = np.where(np.random.default_rng(1).random(D.shape) < 0.15, np.nan, D)
    known = np.where(np.arange(3)[:, None] == 2, S, np.nan)

    def residual(x):
        left = data - equation_5(x[:2], PH) @ np.vstack([x[2:].reshape(2, 40), S[2]])
        return left[~np.isnan(left)]

    best = scipy.optimize.least_squares(
        residual, np.r_[4, 6, S[:2].ravel()], xtol=1e-14, ftol=1e-14
    )
    variance = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (best.fun.size - 82)
    fit = jc.fit_hard_model(data, jc.AcidBase([3, 8], PH), spectra=known)
    assert fit.status == 0
    np.testing.assert_allclose(fit.model.pka, best.x[:2], atol=1e-6)
    np.testing.assert_allclose(fit.spectra[:2].ravel(), best.x[2:], atol=1e-6)
    np.testing.assert_allclose(fit.errors["pka"], np.sqrt(variance[:2]), rtol=1e-3)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_replicates():
    fits = jax.jit(jax.vmap(lambda d: jc.fit_hard_model(d, jc.AcidBase([4, 7], PH))))(C @ S + NOISE)
    assert not fits.status.any()
    np.testing.assert_allclose(fits.errors["pka"].mean(0), fits.model.pka.std(0), rtol=0.1)


def test_parameters_shared_separate_and_fixed_across_experiments():
    second = equation_5([4.2, 6.8], PH[3:], 2.5) @ S + NOISE[1, 3:]
    models = [jc.AcidBase([4.2, 6], PH), jc.AcidBase([4.2, 6], PH[3:])]
    own = jc.Free(within=[0, 2], shared=False)
    fit = jc.fit_hard_model(
        [D, second], models, free=[{"pka": own}, {"pka": own, "total": jc.Free(0)}]
    )
    assert fit.status == 0 and fit.model[0].total == 1
    assert fit.model[1].pka[0] == 4.2 and fit.errors[1]["pka"][0] == 0
    found = [fit.model[0].pka[1], fit.model[1].pka[1], fit.model[1].total]
    np.testing.assert_allclose(found, [6.5, 6.8, 2.5], atol=0.005)
    shared = jc.fit_hard_model([D, D[3:]], models)
    np.testing.assert_array_equal(shared.model[0].pka, shared.model[1].pka)


class SecondOrder(jc.PhysicalModel):
    rate: float
    time: np.ndarray
    free = ("rate",)

    def profiles(self):
        left = 1 / (1 + self.rate * self.time)
        return jnp.stack([left, 1 - left], axis=1)


def test_own_model_in_float32_and_other_units():
    data = 1e6 * (SecondOrder(0.7, TIME).profiles() @ S[:2] + NOISE[0])
    fit = jc.fit_hard_model(data.astype(np.float32), SecondOrder(3, TIME))
    assert fit.status == 0 and fit.spectra.dtype == np.float32
    np.testing.assert_allclose(fit.model.rate, 0.7, atol=0.005)


def test_what_the_data_cannot_fix_is_flagged(compilations):
    assert jc.fit_hard_model(D, jc.AcidBase([4, 7], PH)).status == 0
    compilations.clear()
    for noise in NOISE[:10]:
        outside = equation_5([4.2, 13], PH) @ S + noise
        for start in (8, 12):
            assert jc.fit_hard_model(outside, jc.AcidBase([4, start], PH)).status.item()
    assert not compilations
    far = jc.fit_hard_model(D, jc.AcidBase([12, 13], PH))  # rounding decides whether it gets back
    assert far.status != 0 or np.allclose(far.model.pka, [4.2, 6.5], atol=0.01)
    bounded = jc.fit_hard_model(D, jc.AcidBase([4, 5], PH), free={"pka": jc.Free(upper=6)})
    assert names(bounded.status) == ["AT_BOUND"] and bounded.model.pka[1] == 6
    scale = jc.fit_hard_model(D, jc.AcidBase([4, 7], PH), free=["pka", "total"])
    assert names(scale.status) == ["AMBIGUOUS"]


def test_two_acids_in_one_run_give_pka_but_no_spectra():
    data = np.hstack([equation_5([4], PH), equation_5([7], PH)]) @ peaks(
        40, [0.1, 0.4, 0.6, 0.9], 0.1
    )
    fit = jc.fit_hard_model(data + NOISE[0], jc.AcidBase([[3.5], [7.5]], PH))
    assert names(fit.status) == ["UNDETERMINED"] and np.isnan(fit.spectra).all()
    np.testing.assert_allclose(np.ravel(fit.model.pka), [4, 7], atol=0.01)


def test_a_constraint_on_components_2_and_0_changes_just_those():
    true = np.c_[equation_5([5], PH)[:, 1], peaks(25, [0.3], 0.1)[0], equation_5([5], PH)[:, 0]]
    rule = jc.HardModel(jc.AcidBase([4.5], PH), components=[2, 0])
    data = true @ S + NOISE[0]
    options = {"spectra": S, "on_concentrations": [rule]}
    step, fit = jc.mcr_als(data, max_iter=1, **options), jc.mcr_als(data, **options)
    np.testing.assert_allclose(
        step.concentrations[:, 1], (data @ np.linalg.pinv(S))[:, 1], atol=1e-10
    )
    for result in (step, fit):
        pka = result.reports[0].model.pka
        np.testing.assert_allclose(
            result.concentrations[:, [2, 0]], equation_5(pka, PH), atol=1e-12
        )
    assert fit.status == 0 and abs(pka[0] - 5) < 0.03


def test_constraints_that_differ_by_submatrix_find_a_total():
    rules = [
        jc.NonNegative(),
        jc.HardModel(jc.AcidBase([4, 7], PH), submatrices=[0]),
        jc.HardModel(jc.AcidBase([4.2, 6.5], PH[::2]), free="total", submatrices=[1]),
    ]
    fit = jc.mcr_als([D, (1.7 * C @ S + NOISE[1])[::2]], 3, on_concentrations=rules)
    assert fit.status == 0
    np.testing.assert_allclose(fit.reports[0].model.pka, [4.2, 6.5], atol=0.02)
    np.testing.assert_allclose(fit.reports[1].model.total, 1.7, atol=0.01)


def test_lowers_for_accelerators():
    assert_portable(lambda d, ph: jc.fit_hard_model(d, jc.AcidBase(ph[:2], ph)), D, PH)
    scheme = lambda t: jc.FirstOrder([(0, 1)], t[1:2], t, t[:2])  # noqa: E731
    assert_portable(
        lambda d, t: jc.mcr_als(d, 2, on_concentrations=jc.HardModel(scheme(t))), D, TIME
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit_hard_model(D, jc.AcidBase([4], PH[1:])), "data has 25 rows: its pH"),
        (
            lambda: jc.mcr_als(D, 2, on_concentrations=jc.HardModel(jc.AcidBase([4], PH[1:]))),
            "25 rows",
        ),
        (lambda: jc.fit_hard_model([D, D], jc.AcidBase([4], PH)), "2 experiments, but there are 1"),
        (
            lambda: jc.fit_hard_model([D, D], [jc.AcidBase(p, PH) for p in ([4], [4, 6])]),
            "differs between experiments",
        ),
        (lambda: jc.fit_hard_model(D, jc.AcidBase([4], PH), free="pKa"), "no parameter 'pKa'"),
        (
            lambda: jc.fit_hard_model(D, jc.AcidBase([4], PH, PH), free="total"),
            "use total and dilution",
        ),
        (lambda: jc.fit_hard_model(D, jc.AcidBase([4], PH), spectra=S), r"\(species, channels\)"),
        (lambda: jc.AcidBase([4], PH, [1, 2]), "total has shape"),
        (lambda: jc.AcidBase([9, 4], PH), "lowest first"),
        (lambda: jc.FirstOrder([(0, 2)], [1], TIME, [1, 0]), "pairs of the 2 species"),
        (lambda: jc.Free(2, 1), "lower ≤ upper"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
