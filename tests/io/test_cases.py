"""Small files in the vendors' layouts, each with its right answer, from outside the project."""

import json
import re

import numpy as np
import pytest

import jaxchem as jc

REFUSED = {
    "envi_header.hdr": "ENVI header.*separate file",
    "jcamp_line_lost_and_line_repeated.jdx": "line 16: its X value is 1010, where 1020 is due",
    "mat_complex.mat": "spectra is complex",
    "xlsx_formula_not_calculated.xlsx": "row 2, column 4: a formula has no saved result",
    "sheet_spoiled_heading.csv": "column 3: the heading .* is a spreadsheet error",
}


def check(path, case):
    read = jc.io.read_sheet if path.name.startswith("sheet") else jc.io.read
    if "refuse" in case:
        with pytest.raises(ValueError, match=f"{re.escape(path.name)}.*{REFUSED[path.name]}"):
            read(path)
        return
    found = read(path)
    values = found.values[~np.isnan(found.values)]
    assert list(found.values.shape) == case["shape"]
    assert found.values.size - values.size == case.get("missing", 0)
    expected = case["first"], case["last"], case["sum"]
    np.testing.assert_allclose([values[0], values[-1], values.sum()], expected, rtol=1e-7)
    for axis, ends in zip(found.axes, case["axes"], strict=True):
        assert axis is None if ends is None else axis[[0, -1]] == pytest.approx(ends)
    assert list(found.units) == case.get("units", list(found.units))
    assert found.unit == case.get("unit", found.unit)
    if "labels" in case:
        assert [labels and list(labels) for labels in found.labels] == case["labels"]


def test_every_case(shared_file, subtests):
    listed = shared_file("../cases/files/EXPECTED.json")
    cases = json.loads(listed.read_text("utf-8"))
    assert len(cases) >= 27
    for name, case in cases.items():
        with subtests.test(name):
            check(listed.parent / name, case)
