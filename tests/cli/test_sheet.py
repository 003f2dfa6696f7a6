"""The draft of a sheet, and the table with a sample a row. All invented."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxchem as jc
from jaxchem.cli import main
from jaxchem.cli.commands.quantify import wide_table
from jaxchem.cli.commands.sheet import _role
from jaxchem.cli.rows.records import ResultRecord

ROLES = {
    "=river.csv": "unknown",
    "calcite.csv": "unknown",
    "QC_1.csv": "test",
    "standards/a.csv": "standard",
    "std2.csv": "standard",
    "Std10.csv": "standard",
    "stdBlank.csv": "blank",
    "unknowns/a.csv": "unknown",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for level, name in enumerate(ROLES, 1):
        (path := Path("runs", name)).parent.mkdir(parents=True, exist_ok=True)
        rows = (f"{400 + i},{level * value}\n" for i, value in enumerate([1, 4, 9, 5, 2]))
        path.write_text("nm,A\n" + "".join(rows))
    Path("runs/notes.txt").write_text("The lamp is new.")
    Path("runs/.hidden").write_text("1\n2\n")
    return Path("runs")


def test_a_control_sample_is_known_without_a_separator():
    roles = [_role(Path(name)) for name in ("QCmid.csv", "lowQC2.csv", "calcium.csv")]
    assert roles == ["test", "test", "unknown"]


def test_a_draft_lists_what_can_be_read_and_is_never_replaced(folder, capsys):
    assert main(["sheet", "runs", "--analytes", "dye", "salt"]) == 0
    assert "notes.txt: it holds no table" in capsys.readouterr().err
    table = pd.read_csv(path := folder / "sheet.csv")
    assert list(table) == ["sample", "role", "dye", "salt", "file", "note"]
    assert list(zip(table.file.str.removeprefix("./"), table.role, strict=True)) == [*ROLES.items()]
    assert table["sample"][0] == "'=river" and table["sample"].is_unique
    with pytest.raises(ValueError, match="this standard has no concentration"):
        jc.io.read_sheet(path)
    table.loc[table.role == "standard", "dye"] = 1
    table.to_csv(path, index=False)
    assert jc.io.read_sheet(path).X.values[:, 0].tolist() == list(range(1, 9))
    before = path.read_bytes()
    assert main(["sheet", "runs"]) == 2 and path.read_bytes() == before
    (folder / "short.csv").write_text("400,1.5\n401,2.5\n")
    assert main(["sheet", "runs", "--out", "other/b.csv"]) == 0
    assert "sheet.csv: it is a sheet itself" in capsys.readouterr().err
    table = pd.read_csv("other/b.csv")
    assert table.dropna(subset="note").file.tolist() == ["../runs/short.csv"] and len(table) == 9


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("lost", "no such folder"),
        ("runs/std2.csv", "is a file"),
        ("empty", "no file that can be read"),
        ("runs --analytes role", "cannot head an analyte"),
        ("runs --out a.xlsx", "must end in .csv"),
    ],
)
def test_a_draft_that_cannot_be_made(folder, capsys, line, cause):
    Path("empty").mkdir()
    assert main(["sheet", *line.split()]) == 2 and cause in capsys.readouterr().err


def test_the_wide_table_keeps_replicates_and_flags():
    def record(analyte, value, status="CONVERGED", note=""):
        numbers = np.nan, value, value / 10, *[np.nan] * 5, 0, np.nan
        return ResultRecord("s", "unknown", analyte, *numbers, status, reason=note)

    records = [record("A", 1), record("B", 2), record("A", 3), record("B", 4, "OUTLIER", "high")]
    assert wide_table(records) == [
        ["sample", "role", "A", "B", "A std", "B std", "status", "note"],
        ["s", "unknown", 1, 2, 0.1, 0.2, "CONVERGED", ""],
        ["s", "unknown", 3, 4, 0.3, 0.4, "B: OUTLIER", "B: high"],
    ]


def test_quantify_writes_both_tables_and_replaces_neither(folder, capsys):
    rows = [f"runs/{name},{level if level > 1 else ''}\n" for level, name in enumerate(ROLES, 1)]
    Path("sheet.csv").write_text("file,=dye\n" + "".join(rows))
    (wide := Path("results/concentrations-wide.csv")).parent.mkdir()
    wide.write_text("mine")
    line = ["quantify", "sheet.csv", "--components", "1"]
    assert main(line) == 2 and wide.read_text() == "mine"
    assert main([*line, "--force"]) < 2
    found = pd.read_csv(wide)["'=dye"]
    np.testing.assert_array_equal(found, pd.read_csv("results/concentrations.csv").concentration)
    np.testing.assert_allclose(found, range(1, 9), rtol=1e-3)
