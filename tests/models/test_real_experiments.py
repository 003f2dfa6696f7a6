"""Titrations and runs as they come: NMR shifts, a stock that is off, a late start."""

import shlex

import numpy as np
import pandas as pd
import pytest
from helpers import peaks

import jaxchem as jc
from jaxchem.cli import main

ONE_TO_ONE, LOG_K = [[1, 0], [0, 1], [1, 1]], 3.8
ADDED = np.linspace(0, 1, 16)
TOTALS = np.c_[np.full(16, 1e-3), 4e-3 * ADDED] / (1 + 0.3 * ADDED[:, None])
TIME, S = np.linspace(-2, 12, 36), peaks(20, [0.3, 0.7], 0.15)


def complexed(host, guest):
    total = host + guest + 10**-LOG_K
    return (total - np.sqrt(total**2 - 4 * host * guest)) / 2


def shifts(guest_stock=1.0):
    bound = complexed(*(TOTALS * [1, guest_stock]).T) / TOTALS[:, 0]
    clean = np.array([7.2, 3.9, 8.4]) + np.outer(bound, [0.25, -0.18, 0.12])
    return np.random.default_rng(0).normal(clean, 5e-4)


def decay(start):
    left = np.exp(-0.4 * np.maximum(TIME - start, 0))
    return np.random.default_rng(0).normal(np.c_[left, 1 - left] @ S, 0.002)


def test_the_profiles_of_an_observed_component_are_its_shares():
    totals = np.r_[TOTALS, [[0, 1e-3]]]
    found = jc.Equilibrium(ONE_TO_ONE, [0, 0, LOG_K], totals, observed=0).profiles()
    bound = np.r_[complexed(*TOTALS.T) / TOTALS[:, 0], 1 / (1 + 1e3 * 10**-LOG_K)]
    np.testing.assert_allclose(found, np.c_[1 - bound, 0 * bound, bound], atol=1e-9)
    dimer = jc.Equilibrium([[1], [2]], [0, 0], [[3.0]], observed=0)
    np.testing.assert_allclose(dimer.profiles(), [[1 / 3, 2 / 3]])


@pytest.mark.slow
def test_shifts_of_a_diluted_host_give_the_constant_and_a_stock_that_is_off():
    model = jc.Equilibrium(ONE_TO_ONE, [0, 0, 3], TOTALS, observed=0)
    free = {"log_beta": jc.Free(), "stocks": jc.Free(within=[0, 0.5])}
    fit = jc.fit_hard_model(shifts(0.9), model, free=free)
    assert fit.status == 0
    assert abs(fit.model.log_beta[2] - LOG_K) < 3 * fit.errors["log_beta"][2] < 0.05
    assert abs(fit.model.stocks[1] - 0.9) < 3 * fit.errors["stocks"][1] < 0.03
    np.testing.assert_allclose(fit.spectra[2], [7.45, 3.72, 8.52], atol=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("law", [jc.FirstOrder, jc.Kinetics])
def test_a_run_that_begins_before_its_reaction(law):
    model = law("A -> B", [1.0], TIME, {"A": 1})
    fit = jc.fit_hard_model(decay(0.7), model, free=["rates", "time_zero"])
    assert fit.status == 0 and fit.model.rates[0] == pytest.approx(0.4, rel=0.005)
    assert abs(fit.model.time_zero - 0.7) < 3 * fit.errors["time_zero"] < 0.02
    # Without rows from before, free spectra take up any delay.
    late = law("A -> B", [1.0], TIME[12:], {"A": 1})
    fit = jc.fit_hard_model(decay(0.7)[12:], late, free=["rates", "time_zero"])
    assert fit.status == jc.Status.AMBIGUOUS and abs(fit.model.rates[0] - 0.4) < 0.01


def test_first_order_takes_reactions_and_amounts_by_name():
    named = jc.FirstOrder(["A <=> B", "B -> C"], [3, 1, 0.5], TIME, {"B": 2})
    numbered = jc.FirstOrder([(0, 1), (1, 0), (1, 2)], [3, 1, 0.5], TIME, [0, 2, 0])
    assert named.species == ("A", "B", "C") and np.allclose(named.profiles()[:5], [[0, 2, 0]])
    np.testing.assert_array_equal(named.profiles(), numbered.profiles())
    with pytest.raises(ValueError, match="else use Kinetics"):
        jc.FirstOrder("2 A -> B", [1], TIME, {"A": 1})
    with pytest.raises(ValueError, match="the reactions name none"):
        jc.FirstOrder([(0, 1)], [1], TIME, {"A": 1})


@pytest.mark.slow
def test_the_command_knows_shifts_by_their_unit_and_fits_a_stock_and_time_zero(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    columns = ["NH (ppm)", "CH2 (ppm)", "ArH (ppm)"]
    pd.DataFrame(shifts(0.9), columns=columns).to_csv("shifts.csv", index=False)
    pd.DataFrame(TOTALS, columns=["H (M)", "G (M)"]).to_csv("totals.csv", index=False)
    assert main(shlex.split("fit shifts.csv totals.csv --complex 'H + G' --stock G -o a")) == 0
    assert "mole fractions of H" in capsys.readouterr().out
    found = pd.read_csv("a/constants.csv").value
    np.testing.assert_allclose(found[[0, 2]], [LOG_K, 0.9], atol=0.03)

    pd.DataFrame(decay(0.7), pd.Index(TIME, name="time (s)"), range(300, 320)).to_csv("run.csv")
    assert main(shlex.split("fit run.csv --reaction 'A -> B' --time-zero 0 -o b")) == 0
    np.testing.assert_allclose(pd.read_csv("b/constants.csv").value, [0.4, 0.7], atol=0.01)
