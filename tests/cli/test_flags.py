"""What the command says of bad standards and replicates, and that it writes it. All simulated."""

import os
import re
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pandas as pd
import pytest
from helpers import peaks

from jaxchem.cli import main
from jaxchem.cli.output import write

LEVELS = np.random.default_rng(0).uniform(0.2, 1, (12, 2))


@pytest.fixture
def sheet(tmp_path, monkeypatch):
    """Standard s4 has a typo in A, and the sample is measured three times."""
    monkeypatch.chdir(tmp_path)
    amounts = np.vstack([LEVELS, [[0.5, 0.3], [0.52, 0.3], [0.54, 0.3]]])
    X = amounts @ peaks(30, [0.4, 0.6], 0.1) + np.random.default_rng(1).normal(0, 1e-3, (15, 30))
    table = pd.DataFrame(LEVELS, columns=["A", "B"]).reindex(range(15))
    table.loc[4, "A"] *= 1.5
    table.insert(0, "sample", [*(f"s{i}" for i in range(12)), *["river"] * 3])
    table.join(pd.DataFrame(X, columns=range(400, 430))).to_csv("sheet.csv", index=False)
    return tmp_path


def test_a_mistyped_standard_is_named_with_its_reason(sheet, capsys):
    assert main(["quantify", "sheet.csv"]) == main(["calibrate", "sheet.csv"]) == 1
    said = (
        'standard "s4". It is flagged OUTLIER, because '
        f"A is listed as {1.5 * LEVELS[4, 0]:.4g} but reads"
    )
    assert capsys.readouterr().out.count(said) == 2
    table = pd.read_csv("results/concentrations.csv").set_index(["sample", "analyte"])
    assert set(table.status["s4"]) == {"OUTLIER"} and set(table.status["river", "B"]) == {
        "CONVERGED"
    }
    report = re.sub("</?span>", "", (sheet / "results/report.html").read_text())
    assert "<pre>jaxchem quantify sheet.csv --drop-outliers --out results-dropped<" in report


def test_dropped_standards_are_listed_and_replicates_get_their_mean(sheet, capsys):
    assert main(["quantify", "sheet.csv", "--drop-outliers"]) == 0
    printed = capsys.readouterr().out
    assert "on 11 standards" in printed and 'Standard "s4" is dropped' in printed
    table = pd.read_csv("results/concentrations.csv")
    mean = table[table.role == "mean"].set_index("analyte")
    np.testing.assert_allclose(mean.concentration, [0.52, 0.3], atol=0.002)
    assert mean["std"]["A"] == pytest.approx(0.02 / 3**0.5, rel=0.1)


@pytest.mark.slow
def test_results_are_written_though_nobody_reads_the_terminal(sheet):
    command = [sys.executable, "-m", "jaxchem", "quantify", "sheet.csv", "--drop-outliers"]
    variables = {**os.environ, "XDG_CACHE_HOME": str(sheet), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    with subprocess.Popen(command, stdout=PIPE, stderr=PIPE, env=variables) as process:
        process.stdout.close()
        assert b"pipe" not in process.stderr.read() and process.wait() == 0
    assert (sheet / "results/report.html").exists()


def test_a_file_that_a_reader_holds_is_replaced_once_it_lets_go(tmp_path, monkeypatch):
    refusals, replace = [PermissionError("held")] * 2, Path.replace

    def held(*paths):
        if refusals:
            raise refusals.pop()
        return replace(*paths)

    monkeypatch.setattr(Path, "replace", held)
    write({tmp_path / "table.csv": b"new"})
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"new"]
