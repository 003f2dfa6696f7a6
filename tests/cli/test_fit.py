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
    for name, axis, nm in ("again", "pH", NM), ("far", "pH", NM + 99), ("minutes", "t (min)", NM):
        pd.DataFrame(signal, pd.Index(PH, name=axis), nm).to_csv(f"{name}.csv")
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


def test_two_titrations_give_what_neither_holds_alone(run):
    """Each sees one pKa. The second has its own rows, channels and layout, and a table."""
    rng, spectra = np.random.default_rng(0), peaks(30, [0.2, 0.5, 0.8], 0.2)
    low, high = np.linspace(1.5, 5, 9), np.linspace(6.5, 10, 12)
    true = [np.asarray(jc.AcidBase([3, 8], ph).profiles()) for ph in (low, high)]
    first, second = (c @ spectra + rng.normal(0, 0.002, (len(c), 30)) for c in true)
    pd.DataFrame(first, pd.Index(low, name="pH"), NM).to_csv("low.csv")
    columns = [f"vial {i}" for i in range(12)]
    pd.DataFrame(second.T, pd.Index(NM, name="nm"), columns)[:1:-1].to_csv("high.csv")
    pd.DataFrame({"pH": high}).to_csv("ph.csv", index=False)
    assert run("fit low.csv --also high.csv ph.csv --pka 4 7")[0] == 0
    np.testing.assert_allclose(constants().value, [3, 8], atol=0.01)
    assert np.all(np.abs(constants().value - [3, 8]) < 4 * constants()["std"])
    modes = dict(list(pd.read_csv("results/profiles.csv").groupby("mode")))
    for name, fractions in zip(("low", "high"), true, strict=True):
        fitted = modes[f"concentrations in {name}.csv"].iloc[:, 2:]
        np.testing.assert_allclose(fitted, fractions, atol=0.005)
    assert modes["spectra"].place.tolist() == NM[2:].tolist()
    np.testing.assert_allclose(modes["spectra"].iloc[:, 2:].T, spectra[:, 2:], atol=0.01)
    assert "Fit and residuals in high.csv" in Path("results/report.html").read_text("utf-8")


@pytest.mark.slow
def test_runs_from_other_amounts_share_a_rate_and_separate_the_spectra(run):
    """In one run A and B fall together, so only two tell their spectra apart."""
    rng, spectra = np.random.default_rng(0), peaks(30, [0.2, 0.5, 0.8], 0.2)
    for name, b, time in ("slow", 2, np.linspace(0, 6, 25)), ("fast", 4, np.linspace(0, 2, 20)):
        a = (b - 1) / (b * np.exp((b - 1) * 0.7 * time) - 1)
        signal = np.column_stack([a, b - 1 + a, 1 - a]) @ spectra
        signal += rng.normal(0, 0.002, signal.shape)
        pd.DataFrame(signal, pd.Index(time, name="time (s)"), NM).to_csv(f"{name}.csv")
    code, out, _ = run("fit slow.csv --reaction 'A + B -> C' --initial A=1 B=2 --also fast.csv B=4")
    assert code == 0 and "per s" in out
    np.testing.assert_allclose(constants().value, [0.7], rtol=0.005)
    fitted = pd.read_csv("results/profiles.csv").query("mode == 'spectra'")
    np.testing.assert_allclose(fitted[["A", "B", "C"]].T, spectra, atol=0.01)


@pytest.mark.slow
def test_binding_titrations_with_totals_in_other_units_and_order_share_a_constant(run):
    rng, spectra = np.random.default_rng(0), 1e4 * peaks(30, [0.2, 0.5, 0.8], 0.2)
    for name, host, points in ("weak", 5e-5, 12), ("strong", 2e-4, 9):
        guest = np.linspace(0, 6e-4, points)
        total = host + guest + 1 / 8000
        bound = (total - np.sqrt(total**2 - 4 * host * guest)) / 2
        signal = np.column_stack([host - bound, guest - bound, bound]) @ spectra
        signal += rng.normal(0, 0.001, signal.shape)
        rows = pd.Index([f"vial {i}" for i in range(points)], name="sample")
        pd.DataFrame(signal, rows, NM).to_csv(f"{name}.csv")
        micro = {"H (µM)": 1e6 * host, "G (µM)": 1e6 * guest}
        milli = {"G (mM)": 1e3 * guest, "H (mM)": 1e3 * host}
        pd.DataFrame(micro if name == "weak" else milli, rows).to_csv(f"{name}-totals.csv")
    line = "fit weak.csv weak-totals.csv --complex 'H + G' --also strong.csv strong-totals.csv"
    assert run(line)[0] == 0
    assert constants().value[1] == pytest.approx(8000, rel=0.02)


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
        ("--pka 4 --also results/profiles.csv", "is an input"),
        ("--pka 4 --also ./acid.csv", "given twice"),
        ("--pka 4 --also lost.csv", "lost.csv: there is no such file"),
        ("--pka 4 --also again.csv A=1", "A=1 needs --reaction"),
        ("--pka 4 --also again.csv short.csv totals.csv", "takes one table, not 2"),
        (
            "--pka 4 --also again.csv totals.csv",
            "--also again.csv: totals.csv: it needs one column",
        ),
        ("--pka 4 --also far.csv", "far.csv: "),
        ("--reaction 'A -> B' --also minutes.csv", "one unit, not min here and none in acid.csv"),
        ("--reaction 'A -> B' --also again.csv Q=1", "--also again.csv: initial names 'Q'"),
        ("again.csv --pka 4 --hold k1", "give a further experiment as --also again.csv"),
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
