"""From a folder as an Aqualog exports it to a report."""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxchem as jc
from jaxchem.cli import main

NAME = "B1S12022-09-29-09-10-M3"


@pytest.fixture
def sample(shared_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(shared_file("files/aqualog"), "eems", ignore=shutil.ignore_patterns("LICENSE"))
    for path in Path("eems"), *Path("eems").iterdir():
        path.chmod(0o700)
    return Path("eems", NAME)


def test_its_three_files_are_one_row_and_the_blank_is_not_subtracted_again(sample):
    assert main(["sheet", "eems"]) == 0
    row = pd.read_csv("eems/sheet.csv").iloc[-1]
    assert (row.name, row["sample"], row.file, row.blank) == (0, NAME, f"{NAME}PEM.dat", "none")
    raw, (nm, absorbance) = jc.io.read(f"{sample}PEM.dat"), np.loadtxt(f"{sample}ABS.dat")[::-1].T
    assert raw.names == jc.io.read(f"{sample}BEM.dat").names == ("emission", "excitation")
    total = np.add.outer(*(np.interp(axis, nm, absorbance) for axis in raw.axes))
    found = jc.io.read_sheet("eems/sheet.csv").X.values[0]
    np.testing.assert_allclose(found, raw.values * 10 ** (total / 2))

    np.savetxt(f"{sample}ABS.dat", np.c_[nm, absorbance + 0.1], delimiter="\t")
    with pytest.warns(UserWarning, match="still absorbs at 450 nm"):
        found = jc.io.read_sheet("eems/sheet.csv").X.values[0]
    assert np.array_equal(np.isnan(found).any(axis=1), raw.axes[0] > 450.45)

    sheet = Path("eems/sheet.csv")
    sheet.write_bytes(sheet.read_bytes().replace(b"none", f"{NAME}BEM.dat".encode()))
    with pytest.raises(ValueError, match="has subtracted its blank already"):
        jc.io.read_sheet(sheet)


@pytest.mark.slow
def test_simulated_dilutions_of_it_are_quantified_from_the_drafted_sheet(sample):
    raw, rng = jc.io.read(f"{sample}PEM.dat"), np.random.default_rng(0)
    (nm, absorbance), amounts = np.loadtxt(f"{sample}ABS.dat")[::-1].T, [1, 2, 3, 4, 5, 2.5]
    left, values, right = np.linalg.svd(np.clip(raw.values, -300, 300))
    total = np.add.outer(*(np.interp(axis, nm, absorbance) for axis in raw.axes))
    head = "".join(Path(f"{sample}PEM.dat").read_text().splitlines(keepends=True)[:3]).rstrip("\n")
    Path("series").mkdir()
    for index, amount in enumerate(amounts):
        stem = f"series/{'std' if index < 5 else 'water'}{index}"
        signal = amount * values[0] * np.outer(left[:, 0], right[0]) * 10 ** (-amount * total / 2)
        rows = np.c_[raw.axes[0], rng.normal(signal, 1)]
        np.savetxt(f"{stem}PEM.dat", rows, "%.3f", "\t", header=head, comments="")
        np.savetxt(f"{stem}ABS.dat", np.c_[nm, amount * absorbance][::-1], delimiter="\t")
        shutil.copy(f"{sample}BEM.dat", f"{stem}BEM.dat")
    assert main(["sheet", "series"]) == 0
    sheet = pd.read_csv("series/sheet.csv").assign(analyte=[*amounts[:5], None])
    sheet.to_csv("series/sheet.csv", index=False)
    assert main(shlex.split("quantify series/sheet.csv --crop emission=300:520 -o out")) == 0
    found = pd.read_csv("out/concentrations.csv").set_index("sample").concentration
    assert found["water5"] == pytest.approx(2.5, rel=2e-3) and Path("out/report.html").exists()
