"""Small files in the vendors' layouts, each with its right answer, from outside the project."""

import json
import re
from contextlib import nullcontext

import numpy as np
import pytest

import jaxchem as jc

REFUSED = {
    "envi_header.hdr": "ENVI header.*separate file",
    "jcamp_line_lost_and_line_repeated.jdx": "line 16: its X value is 1010, where 1020 is due",
    "mat_complex.mat": "spectra is complex",
    "xlsx_formula_not_calculated.xlsx": "row 2, column 4: a formula has no saved result",
    "sheet_spoiled_heading.csv": "column 3: the heading .* is a spreadsheet error",
    "axis_all_zero.csv": 'every value of the axis "wavelength" is 0',
    "git_lfs_pointer.txt": "it is a Git LFS pointer, not the data",
    "jcamp_gcms_pages.jdx": r"mass spectra in pages \(##PAGE\), which are not read",
    "times_swapped_headed.csv": r"the axis turns back at line 8 \(1.05 after 1.06\)",
    "times_swapped_unheaded.csv": r"the axis turns back at line 7 \(1.05 after 1.06\)",
}
# What is said, and the shape where it is the other answer that the case's note allows.
WARNED = {
    "constant_id_column.csv": ("column 2 was taken for the axis", None),
    "rows_after_text_columns.csv": ("left out .*ScansToAverage", None),
    "empty_last_column_named.csv": ("left out .*vial D", (10, 3)),
    "named_column_after_spectra.csv": ("left out .*ratio", (4, 8)),
    "one_heading_empty.csv": ("the heading of column 2 is empty", (8, 5)),
    "unheaded_first_column_rises.csv": ("first column.* taken for an axis: set axes=", (5, 5)),
    "unheaded_first_row_rises.csv": ("first row.* taken for an axis: set axes=", (5, 8)),
}


def check(path, case):
    read = jc.io.read_sheet if path.name.startswith("sheet") else jc.io.read
    warning, shape = WARNED.get(path.name, (None, None))
    if "refuse" in case and not warning:
        with pytest.raises(ValueError, match=f"{re.escape(path.name)}.*{REFUSED[path.name]}"):
            read(path)
        return
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        found = read(path)
    if shape:
        assert found.values.shape == shape
        if "axes=" not in warning:
            return
        found = read(path, axes=(False, False))
    values = found.values[~np.isnan(found.values)]
    assert list(found.values.shape) == case["shape"]
    assert found.values.size - values.size == case.get("missing", 0)
    expected = case["first"], case["last"], case["sum"]
    np.testing.assert_allclose([values[0], values[-1], values.sum()], expected, rtol=1e-7)
    for axis, ends in zip(found.axes, case["axes"], strict=True):
        assert axis is None if ends is None else axis[[0, -1]] == pytest.approx(ends)
    assert list(found.units) == case.get("units", list(found.units))
    assert list(found.names) == case.get("names", list(found.names))
    assert found.unit == case.get("unit", found.unit)
    if "labels" in case:
        assert [labels and list(labels) for labels in found.labels] == case["labels"]


@pytest.mark.parametrize("folder", ["files", "exports"])
def test_every_case(shared_file, subtests, folder):
    listed = shared_file(f"../cases/{folder}/EXPECTED.json")
    cases = json.loads(listed.read_text("utf-8"))
    assert len(cases) >= 26
    for name, case in cases.items():
        with subtests.test(name):
            check(listed.parent / name, case)
