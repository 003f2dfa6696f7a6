"""What `jaxchem resolve` can be told, and what its report shows. The runs are simulated."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import peaks

from jaxchem.cli import main

NM, TIME = pd.Index(np.arange(250, 310, 2), name="nm"), pd.Index(np.arange(40), name="time (s)")
C, S = peaks(40, [0.45, 0.55], 0.1).T, peaks(30, [0.35, 0.6], 0.2) + 0.1


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for index, amounts in enumerate([[1, 0.7], [0.6, 0], *rng.uniform(0.2, 1, (6, 2))]):
        pd.DataFrame(rng.normal(C * amounts @ S, 1e-3), TIME, NM).to_csv(f"{index}.csv")
    for name, spectrum in ("a", S[0]), ("b", S[1]), ("rough", S[1] + 0.2 * S[0]):
        pd.Series(spectrum, NM, name="absorbance").to_csv(f"{name}.csv")
    return lambda line: (main(shlex.split(f"resolve {line} --force")), *capsys.readouterr())


def profiles(mode):
    return pd.read_csv("results/profiles.csv").query("mode == @mode").values[:, 2:].astype(float)


def cells():
    return re.findall(r"<td[^>]*>([^<]*)", Path("results/report.html").read_text())


@pytest.mark.slow
def test_known_spectra_starts_and_absent_compounds(run):
    assert run("0.csv --known b.csv a.csv")[0] == 0
    np.testing.assert_allclose(
        profiles("concentrations in 0.csv"), (C * [1, 0.7])[:, ::-1], atol=0.005
    )
    assert run("0.csv 1.csv --known a.csv --start rough.csv --absent 1.csv=2")[0] == 0
    np.testing.assert_allclose(profiles("spectra")[:, 0], S[0], rtol=1e-9)
    np.testing.assert_allclose(profiles("concentrations in 1.csv"), C * [0.6, 0], atol=0.005)
    assert run("0.csv 1.csv --known b.csv")[0] == 0
    np.testing.assert_allclose(profiles("spectra")[:, 0], S[1], rtol=1e-9)
    values = np.linalg.svd(np.vstack([C * [1, 0.7], C * [0.6, 0]]) @ S, compute_uv=False)
    taken = cells().index("taken")
    assert float(cells()[taken - 2]) == pytest.approx(100 * values[1] / values[0], rel=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("0.csv 1.csv --absent 2.csv=1 --components 2", "with one of 0.csv and 1.csv"),
        ("0.csv 1.csv --absent 1.csv=3 --components 2", "from 1 to 2"),
        ("0.csv --start a.csv --components 2", "give 1 spectra, for 2"),
        ("0.csv 1.csv --known a.csv --method parafac", "need --method mcr"),
    ],
)
def test_bad_options_name_their_cause(run, line, message):
    code, _, error = run(line)
    assert code == 2 and message in error


@pytest.mark.slow
def test_the_report_of_parafac_has_its_counts_halves_leverages_and_residuals(run):
    code, out, _ = run(" ".join(f"{index}.csv" for index in range(8)) + " --method parafac")
    assert code == 0 and out.startswith("2 components")
    report = Path("results/report.html").read_text()
    for text in "core consistency (%)", "Leverages by time (s)", "which it fits worst":
        assert text in report
    halves = re.findall(r"<td[^>]*>([^<]*)", report.split("Split halves")[1])[:4]
    np.testing.assert_allclose(np.array(halves, float), [1, 1, 2, 1], atol=1e-3)
