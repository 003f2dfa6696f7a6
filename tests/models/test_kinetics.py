import jax
import numpy as np
import pytest
import scipy.integrate
from helpers import assert_gradient, assert_portable, names, peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from bench.devices.counter import count
from bench.devices.kinetics import kinetic_run
from jaxchem.models.mechanisms.reactions import parse

TIME = np.linspace(0, 10, 20)
S = peaks(20, [0.2, 0.5, 0.8], 0.15)
NOISE = np.random.default_rng(0).normal(0, 0.003, (2, 20, 20))
profiles = jax.jit(lambda model: model.profiles())


@given(st.lists(st.floats(-3, 6), min_size=3, max_size=3), st.sampled_from([1e-12, 1, 1e12]))
def test_it_agrees_with_first_order_at_times_in_any_order_and_unit(decades, unit):
    rates, time = 10 ** np.array(decades) / unit, unit * np.array([3, 0, 1e-3, 3, 100, 0.5])
    found = profiles(jc.Kinetics(["A <=> B", "B -> C"], rates, time, {"A": 2e-6}))
    expected = profiles(jc.FirstOrder([(0, 1), (1, 0), (1, 2)], rates, time, [2e-6, 0, 0]))
    np.testing.assert_allclose(found, expected, atol=2e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dtype", "within", "end"), [(np.float64, 1e-6, 1e5), (np.float32, 2e-4, 300)]
)
def test_robertsons_stiff_scheme_agrees_with_scipy(dtype, within, end):
    def change(_, c):
        first, second, third = 0.04 * c[0], 3e7 * c[1] ** 2, 1e4 * c[1] * c[2]
        return [third - first, first - second - third, second]

    time = np.geomspace(1e-4, end, 19)
    options = {"method": "Radau", "t_eval": time, "rtol": 1e-10, "atol": 1e-16}
    expected = scipy.integrate.solve_ivp(change, (0, end), [1, 0, 0], **options).y.T
    reactions = ["A -> B", "2 B -> B + C", "B + C -> A + C"]
    found = profiles(jc.Kinetics(reactions, dtype([0.04, 3e7, 1e4]), dtype(time), dtype([1, 0, 0])))
    assert found.dtype == dtype
    np.testing.assert_allclose(
        found / expected.max(0)[None], expected / expected.max(0), atol=within
    )


def second_order(rate, time, a, b):
    product = a * b * np.expm1((b - a) * rate * time) / (b * np.exp((b - a) * rate * time) - a)
    return np.c_[a - product, b - product, product]


@pytest.mark.slow
def test_one_run_fixes_the_rate_alone_and_two_fix_the_spectra_too():
    runs = [(TIME, 1e-3, 2e-3), (TIME[:15] / 2, 3e-3, 1e-3)]
    data = [
        1e3 * second_order(300, *run) @ S + NOISE[i, : len(run[0])] for i, run in enumerate(runs)
    ]
    models = [jc.Kinetics("A + B -> C", [3e4], t, {"A": a, "B": b}) for t, a, b in runs]
    alone, both = jc.fit_hard_model(data[0], models[0]), jc.fit_hard_model(data, models, starts=1)
    assert names([alone.status, both.status]) == ["UNDETERMINED", "CONVERGED"]
    assert (
        np.isnan(alone.spectra).all()
        and abs(alone.model.rates[0] - 300) < 3 * alone.errors["rates"][0] < 6
    )
    np.testing.assert_allclose(both.model[1].rates, 300, rtol=0.01)
    np.testing.assert_allclose(both.spectra, 1e3 * S, atol=10)


@pytest.mark.slow
def test_measured_rates_from_any_guess(measured):
    run = measured("reaction-uvvis")
    for guess in [30, 3], [0.003, 0.0003], [0.02, 0.3], [1, 1]:
        model = jc.Kinetics(["A -> B", "B -> C"], guess, run["time_s"] / 60, {"A": 1})
        fit = jc.fit_hard_model(run["X"][:, 100:301], model)
        assert fit.status == 0
        np.testing.assert_allclose(fit.model.rates, [0.31127, 0.026183], rtol=1e-4)


@pytest.mark.slow
def test_stopped_flow_gives_the_rate_only_with_its_constant_held(measured, optimised):
    data = measured("fescn-stopped-flow")

    def fitted(index, constant, **options):
        time, initial = np.nan_to_num(data["time_s"][index]), {"Fe": 3e-3, "SCN": 1.5e-3}
        model = jc.Kinetics(
            "Fe + SCN <=> FeSCN", [100], time, initial, constants=[constant], silent="SCN"
        )
        return jc.fit_hard_model(data["X"][index][:, None], model, starts=1, **options)

    table = {16.5: (237.0, 320.2), 24.5: (537.0, 725.7)}
    for temperature, rates in table.items():
        chosen = (data["temperature_C"] == temperature) & (data["added_ionic_strength_mmolal"] == 0)
        for constant, rate in zip((98, 150), rates, strict=True):
            fits = [fitted(index, constant) for index in np.flatnonzero(chosen)]
            assert not any(fit.status for fit in fits)
            assert np.mean([fit.model.rates for fit in fits]) == pytest.approx(rate, rel=0.02)
        assert fitted(np.argmax(chosen), 98, free=["rates", "constants"]).status != 0


@pytest.mark.slow
def test_gradients_of_a_fit():
    @jax.jit
    def fitted(data, time, initial):
        model = jc.Kinetics("A + B -> C", [1.0], time, initial, silent=["B"])
        return jc.fit_hard_model(jc.core.validation.Complete(data), model, starts=1).model.rates

    data = second_order(0.3, TIME, 1, 2)[:, [0, 2]] @ S[:2] + 10 * NOISE[0]
    assert_gradient(fitted, data, TIME, np.array([1.0, 2, 0]), step=1e-3, within=1e-3)


@pytest.mark.slow
def test_as_a_constraint():
    data = second_order(0.3, TIME, 1, 2)[:, [0, 2]] @ S[:2] + NOISE[0]
    rule = jc.HardModel(jc.Kinetics("A + B -> C", [1], TIME, {"A": 1, "B": 2}, silent="B"))
    fit = jc.mcr_als(data, 2, on_concentrations=[rule])
    assert fit.status == 0 and abs(fit.reports[0].model.rates[0] - 0.3) < 0.005


@pytest.mark.slow
def test_it_lowers_for_accelerators():
    def fitted(data, time):
        model = jc.Kinetics("A + B -> C", time[1:2], time, time[1:4])
        return jc.fit_hard_model(jc.core.validation.Complete(data), model)

    assert_portable(fitted, NOISE[0], TIME)


def test_autocatalysis_follows_the_logistic_curve():
    time = np.array([0.5, 14, 20, 1000])
    found = profiles(jc.Kinetics("A + B -> 2 B", [1.0], time, {"A": 1 - 1e-6, "B": 1e-6}))
    np.testing.assert_allclose(found[:, 1], 1 / (1 + (1e6 - 1) * np.exp(-time)), rtol=1e-7)


@pytest.mark.slow
def test_the_slopes_of_a_stiff_scheme_are_those_of_the_matrix_exponential():
    rates = np.array([3e4, 1e4, 0.5])
    by_mass_action, exact = (
        jax.jacfwd(lambda x, model=model: model._replace(rates=x * rates).profiles())(np.ones(3))
        for model in (
            jc.Kinetics(["A <=> B", "B -> C"], rates, TIME, {"A": 1}),
            jc.FirstOrder([(0, 1), (1, 0), (1, 2)], rates, TIME, [1, 0, 0]),
        )
    )
    np.testing.assert_allclose(by_mass_action, exact, atol=1e-6)


@pytest.mark.slow
def test_an_accelerator_seldom_waits_for_the_host():
    data, start = kinetic_run()
    counts = count(lambda data: jc.fit_hard_model(data, start).model.rates, data)
    assert counts.open_steps + counts.branches < 10_000


def test_names_may_carry_charges_and_brackets():
    assert parse("Fe3+ + 2SCN- <=> [Fe(SCN)2]+") == (
        {"Fe3+": 1, "SCN-": 2},
        {"[Fe(SCN)2]+": 1},
        True,
    )
    assert parse("A+A+B->C*") == ({"A": 2, "B": 1}, {"C*": 1}, False)
    assert parse("H+ + OH- -> H2O").reactants == {"H+": 1, "OH-": 1}


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("A + -> B", 5),
        ("A B -> C", 3),
        ("A = B", 3),
        ("A -> B -> C", 8),
        ("A ->", 5),
        ("0 A -> B", 1),
    ],
)
def test_a_bad_string_shows_the_place(text, place):
    with pytest.raises(ValueError, match=f"at character {place} ") as error:
        jc.Kinetics([text], [1], TIME, {"A": 1})
    assert str(error.value).splitlines()[-2:] == [f"  {text}", " " * (place + 1) + "^"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Kinetics("A <=> B", [1], TIME, {"A": 1}), "needs 2"),
        (lambda: jc.Kinetics("A -> B", [1], TIME, {"a": 1}), "initial names 'a'"),
        (lambda: jc.Kinetics("A -> B", [1], TIME, {}), "above zero"),
        (lambda: jc.Kinetics("A -> B", [1], -TIME, {"A": 1}), "time must be"),
        (lambda: jc.Kinetics("A -> B", [1], TIME, {"A": 1}, constants=[3]), "constants must be"),
        (lambda: jc.Kinetics("A -> B", [1], TIME, {"A": 1}, silent=["A", "B"]), "not all"),
        (
            lambda: jc.fit_hard_model(
                list(NOISE), [jc.Kinetics(text, [1], TIME, {"A": 1}) for text in ("A->B", "B->A")]
            ),
            "same species in one order",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
