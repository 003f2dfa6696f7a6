"""Standard addition from a sheet of simulated spectra."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import peaks

from jaxchem.cli import main


def write(rows):
    """Each row is its name, role, listed values, dilution and the amounts that its signal shows."""
    # The standards have the shape of those in test_flags.py, so that both compile once.
    rng, levels = np.random.default_rng(0), np.random.default_rng(1).uniform(0.2, 2, (12, 2))
    rows = [(f"s{i}", "standard", level, None, level) for i, level in enumerate(levels)] + rows
    table = pd.DataFrame(
        [(n, r, *y, d) for n, r, y, d, _ in rows], columns=["sample", "role", "A", "B", "dilution"]
    )
    X = np.array([row[-1] for row in rows]) @ peaks(30, [0.4, 0.6], 0.1) + rng.normal(
        0, 1e-3, (len(rows), 30)
    )
    table.join(pd.DataFrame(X, columns=range(400, 430))).to_csv("sheet.csv", index=False)


def series(name, response, spikes=((0.5, 0), (1, 0), (0, 0.5), (0, 1))):
    held = np.array([0.6, 0.3])
    return [(name, "unknown", (None, None), None, response * held)] + [
        (name, "addition", spike, 1.1, response * (held / 1.1 + spike)) for spike in spikes
    ]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_matrix_effect_is_corrected_named_and_feared_in_the_other_samples(capsys):
    write(
        [*series("sea", 0.8), *series("tap", 1.0), ("lake", "unknown", (None, None), None, (1, 1))]
    )
    assert main(["quantify", "sheet.csv"]) == 0
    table = pd.read_csv("results/concentrations.csv").set_index("sample")
    np.testing.assert_allclose(table.concentration[["sea", "tap"]], [0.6, 0.3] * 2, atol=0.01)
    assert (
        set(table.note[["sea", "tap"]]) == {"by standard addition"}
        and table.note["lake"].isna().all()
    )
    said = " ".join(capsys.readouterr().out.split())
    assert said.count("slope: a matrix effect") == said.count("shows no matrix effect") == 2
    assert 'Make additions to "lake" too' in said
    assert "<h2>Standard addition</h2>" in Path("results/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (series("sea", 1)[1:], 'the additions to "sea" have no sample'),
        (series("sea", 1, [(1, 0)]), "at least 2 additions"),
        (series("sea", 1, [(1, 1), (2, 2), (3, 3)]), "collinear"),
        (series("sea", 1, [(0, 0)]), "this addition adds nothing"),
        (
            [*series("sea", 1), ("lake", "unknown", (None, None), 2, (1, 1))],
            "has a dilution but no additions",
        ),
    ],
)
def test_bad_additions_name_their_cause(rows, cause, capsys):
    write(rows)
    assert main(["quantify", "sheet.csv"]) == 2
    assert cause in " ".join(capsys.readouterr().err.split())
