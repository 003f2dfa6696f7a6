"""`jaxchem fit` and `jaxchem resolve --method parafac2`, from files to a report."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import peaks

import jaxchem as jc
from jaxchem.cli import main

NM, PH = np.arange(300, 330), np.linspace(2, 8, 13)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


def constants():
    return pd.read_csv("results/constants.csv")


@pytest.mark.slow
def test_binding_from_spectra_in_columns_and_a_shuffled_table_in_other_units(run, measured):
    data, names = measured("binding-titrations"), [f"addition {i}" for i in range(17)]
    index = pd.Index(data["wavelength_nm"], name="Wavelength (nm)")
    pd.DataFrame(data["X"].T, index, names).to_csv("spectra.csv")
    table = pd.DataFrame(data["totals"] * [1e6, 1e3], names, ["<H> (µM)", "[G] / mM"])
    table.sample(frac=1, random_state=0).to_csv("totals.csv", sep=";", decimal=",")
    assert run("fit spectra.csv totals.csv --complex '<H> + G'")[0] == 0
    beta = constants().iloc[1]
    assert beta.value == pytest.approx(3803.9, rel=1e-3)
    assert beta["lower 95 %"] < beta.value - beta["std"] < beta["upper 95 %"]
    report = Path("results/report.html").read_text()
    assert report.count("<img") == 7 and "<H>" not in report
    assert list(pd.read_csv("results/profiles.csv")) == ["mode", "place", "<H>", "G", "<H>G"]


@pytest.mark.slow
def test_rates_from_the_files_own_times_with_no_guess(run, measured):
    data = measured("reaction-uvvis")
    index = pd.Index(data["time_s"] / 60, name="time (min)")
    pd.DataFrame(data["X"], index, data["wavelength_nm"]).to_csv("run.csv")
    code, out, _ = run("fit run.csv --reaction 'A -> B' --reaction 'B -> C' --crop nm=300:500")
    assert code == 0 and "per min" in out
    np.testing.assert_allclose(constants().value, [0.31127, 0.026183], rtol=1e-3)


@pytest.fixture
def titration(run):
    spectra = peaks(30, [0.2, 0.5, 0.8], 0.2)
    signal = np.asarray(jc.AcidBase([4, 6], PH).profiles()) @ spectra
    signal += np.random.default_rng(0).normal(0, 0.002, signal.shape)
    pd.DataFrame(signal, pd.Index(PH, name="pH"), NM).to_csv("acid.csv")
    pd.DataFrame({"nm": NM, "A": spectra[2]})[::-1].to_csv("base.csv", index=False)
    pd.DataFrame({"H (mM)": PH, "G": PH, "L (M)": [*PH[1:], "x"]}).to_csv("totals.csv", index=False)
    pd.DataFrame({"pH": PH[1:]}).to_csv("short.csv", index=False)


@pytest.mark.slow
def test_an_acid_with_a_held_constant_and_a_known_spectrum(run, titration):
    assert run("fit acid.csv --pka 4 7.5 --hold pKa1 --known A=base.csv")[0] == 0
    np.testing.assert_allclose(constants().value, [4, 6], atol=0.01)
    assert constants()["std"].isna().tolist() == [True, False]
    code, out, _ = run("fit acid.csv --pka 3 7.5 --hold pKa1 --known A=base.csv --force")
    assert code == 1 and "UNEXPLAINED" in out and "lacks a species" in out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "one kind of model"),
        ("--pka 4 --rates 1", "--rates goes with --reaction"),
        ("--complex 'H + G'", "needs a table of totals"),
        ("totals.csv --complex 'H + Q'", 'cannot be read from "+ Q"'),
        ("totals.csv --complex 'H + G'", "need one unit"),
        ("totals.csv --complex 'H + L'", 'line 14, column 3: "x" is not a number'),
        ("totals.csv --pka 4", 'one column "pH"'),
        ("short.csv --pka 4", "12 rows below its header"),
        ("--reaction 'A + -> B'", "at character 5"),
        ("--reaction 'A + B -> C'", "needs --initial"),
        ("--pka 4 --silent B", "not one of HA, A"),
        ("--pka 4 --hold k1", "not one of pKa1"),
        ("--pka 4 --known A=results/profiles.csv", "is an input"),
    ],
)
def test_bad_input_names_its_cause_and_writes_nothing(run, titration, line, message):
    code, _, error = run(f"fit acid.csv {line}")
    assert code == 2 and message in error and not Path("results").exists()


@pytest.mark.slow
def test_parafac2_of_runs_that_differ_in_length(run):
    amounts = np.random.default_rng(0).uniform(0.5, 2, (5, 2))
    for i, (first, second) in enumerate(amounts * [2, 1]):
        time = np.arange(40 + i)
        profiles = np.exp(-0.5 * ((time[:, None] - [14 + i, 21 + i]) / 3) ** 2) * [first, second]
        matrix = profiles @ peaks(30, [0.2, 0.8], 0.1)
        pd.DataFrame(matrix, pd.Index(time / 10, name="time"), NM).to_csv(f"{i}.csv")
    assert run("resolve 0.csv 1.csv 2.csv 3.csv 4.csv --method parafac2")[0] == 0
    table = pd.read_csv("results/profiles.csv")
    found = table[table["mode"] == "amounts"].iloc[:, 2:].to_numpy()
    np.testing.assert_allclose(found / found[0], amounts / amounts[0], rtol=0.01)
    assert (table["mode"] == "profiles in 4.csv").sum() == 44
    assert "several matrices" in run("resolve 0.csv --method parafac2 --force")[2]
