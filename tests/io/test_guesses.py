"""What the reader says when it guesses or refuses, on invented files."""

import numpy as np
import pytest
import scipy.io

import jaxchem as jc
from jaxchem.io.eems import optical_axes

VALUES = np.random.default_rng(0).random((12, 5)).round(4)
NM, SPECTRUM = 400 + 2 * np.arange(12), VALUES[:, 0]
TRACE = list(zip(NM, SPECTRUM, strict=True))
MATRIX = [[nm, *row] for nm, row in zip(NM, VALUES, strict=True)]


@pytest.fixture
def saved(tmp_path):
    def save(rows, name="a.csv"):
        (tmp_path / name).write_text("".join(",".join(map(str, r)) + "\n" for r in rows), "utf-8")
        return tmp_path / name

    return save


def column(cells):
    return [[cell] for cell in cells]


@pytest.mark.parametrize(
    ("rows", "name"),
    [
        (column([12, 400, 422, 1, 2, 4, *SPECTRUM]), "a.asp"),
        (column(["@1 May", "#Leaf", *np.ravel(TRACE)]), "a.dta"),
        ([["Day", "1/2/3"], ["Lux", 7], *([f"{x}nm", y] for x, y in TRACE), ["CRI", 9]], "a.txt"),
        ([["Leaf two"], ["\0" * 40], ["Wavelength", "R"], *TRACE], "a.txt"),
        ([["Wavelength\0\0", "R"], *TRACE], "a.txt"),
    ],
)
def test_a_spectrum_in_an_unusual_layout(saved, rows, name):
    found = jc.io.read(saved(rows, name))
    np.testing.assert_equal([found.values, found.axes[0]], [SPECTRUM, NM])


def test_what_heads_a_column_and_what_does_not(saved):
    found = jc.io.read(saved([["#Laser=", "green"], *TRACE]))
    assert (found.names, found.unit) == (("",), "")
    found = jc.io.read(saved(column(["Absorbance", *SPECTRUM])))
    assert found.values.tolist() == SPECTRUM.tolist() and found.unit == "Absorbance"


@pytest.mark.parametrize("mode", ["EX", "SYN"])
def test_scan_numbers_give_way_to_scan_names(saved, mode):
    names = ["", *(f"a_{mode}_{nm}.00" for nm in range(20, 70, 10))]
    found = jc.io.read(saved([names, ["", 1, 2, 3, 4, 5], *MATRIX]))
    assert found.axes[1].tolist() == [20, 30, 40, 50, 60]


@pytest.mark.parametrize(
    ("corner", "last", "order"),
    [("Em/Ex", 422, (0, 1)), ("Excitation\\Emission (nm)", 422, (1, 0)), ("Ex/Em", 380, (0, 1))],
)
def test_a_corner_names_both_axes(saved, corner, last, order):
    found = jc.io.read(saved([[corner, *range(last - 40, last + 1, 10)], *MATRIX]))
    assert optical_axes(found) == order and found.names[order[0]] == "emission"


RISING = np.column_stack([[1.1, 1.5, 2.7, 3.1, 5.9], VALUES[:5]])
NAMED = [[f"s{i}", *row] for i, row in enumerate(VALUES)]


@pytest.mark.parametrize(
    ("rows", "said", "expected"),
    [
        (column([12, 400, 422, 1, *SPECTRUM]), "first 4 numbers were taken for a header", SPECTRUM),
        ([[7, *row] for row in TRACE], "column 2 was taken for the axis", SPECTRUM),
        (column(NM), "only column runs evenly from 400 to 422.*taken for values.*axes=", NM),
        (column(["Wavelength (nm)", *NM[::-1]]), "only column runs evenly from 422", NM[::-1]),
        (RISING, "first column, from 1.1 to 5.9, was taken.*axes=", VALUES[:5]),
        (RISING.T, "first row, from 1.1 to 5.9, was taken.*axes=", VALUES[:5].T),
        ([["nm", *"abcdef"], *([*row, ""] for row in MATRIX)], "'f'.*no values", VALUES),
        ([["Time", *NM[:5]], *(["", *row] for row in VALUES)], "'Time'.*no values", VALUES),
        ([["nm", "", 2, 4, 6, 8], *MATRIX], "heading of column 2 is empty", VALUES),
        ([["name", *NM[:4], "fat"], *NAMED], "'fat'.*no channels", VALUES[:, :4]),
        (
            [["name", "gain", "mode", *NM[:5]], *([row[0], 2, "on", *row[1:]] for row in NAMED)],
            "'gain'.*no channels",
            VALUES,
        ),
        (
            [["nm", "R"], *zip([*NM[:6], *NM[6:] - 3.5], SPECTRUM, strict=True)],
            r"turns back at line 8 \(408.5 after 410\)",
            SPECTRUM,
        ),
    ],
)
def test_a_guess_is_said(saved, rows, said, expected):
    with pytest.warns(UserWarning, match=said):
        np.testing.assert_array_equal(jc.io.read(saved(rows)).values, expected)


@pytest.mark.filterwarnings("error")
def test_a_lone_column_that_only_rises_or_is_declared_as_values_is_read_in_silence(saved):
    assert jc.io.read(saved(column(np.sort(SPECTRUM)))).values.tolist() == sorted(SPECTRUM)
    assert jc.io.read(saved(column(NM)), axes=(False, False)).values.tolist() == NM.tolist()


SWAPPED = [TRACE[i] for i in (0, 1, 2, 4, 3, *range(5, 12))]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (SWAPPED, r"turns back at line 5 \(406 after 408\)"),
        ([["time", "A"], *SWAPPED], "turns back at line 6"),
        ([["time", "A"], *([0, y] for y in SPECTRUM)], 'every value of the axis "time" is 0'),
        (column(np.ravel(TRACE)[:-1]), "line 23: no value follows"),
        ([[*row[:2], "ok", *row[2:]] for row in MATRIX], "column 3: .* a column of text"),
        ([*TRACE[:5], ["\0" * 9], *TRACE[6:]], "line 6: the text holds a NUL byte"),
        (column(["version https://git-lfs.github.com/spec/v1", "size 12"]), "Git LFS pointer"),
    ],
)
def test_a_refusal_names_its_cause(saved, rows, cause):
    with pytest.raises(ValueError, match=cause):
        jc.io.read(saved(rows))


def test_axes_settles_a_doubt_and_a_titration_may_turn_back(saved):
    assert jc.io.read(saved(RISING), axes=(False, False)).values.shape == (5, 6)
    assert jc.io.read(saved(RISING), axes=(True, False)).values.shape == (5, 5)
    assert jc.io.read(saved(SWAPPED), axes=(True, False)).axes[0][3] == 408
    assert jc.io.read(saved([["pH", "A"], *SWAPPED])).axes[0][3] == 408


def test_an_option_applies_or_is_said_to_have_no_effect(saved, tmp_path):
    scipy.io.savemat(binary := tmp_path / "a.mat", {"X": VALUES})
    np.save(tmp_path / "a.npy", VALUES)
    table = saved([["nm", *"abcde"], *MATRIX])
    for path, option, value in [
        (binary, "axes", (True, True)),
        (binary, "decimal", ","),
        (binary, "encoding", "cp1251"),
        (tmp_path / "a.npy", "variable", "X"),
        (table, "variable", "z"),
    ]:
        with pytest.warns(UserWarning, match=f"the option {option} has no effect"):
            np.testing.assert_array_equal(jc.io.read(path, **{option: value}).values, VALUES)
    np.testing.assert_array_equal(jc.io.read(table, "b").values, VALUES[:, 1])
    turned = saved([["A", "Wavelength"], *(row[::-1] for row in TRACE)])
    np.testing.assert_array_equal(jc.io.read(turned, "1").values, SPECTRUM)
    jc.io.read_sheet(saved([["file", "A"], ["a.mat", 1]], "sheet.csv"), decimal=".")


def test_a_sheet_with_units_totals_or_text(saved):
    saved(TRACE)
    header, rows = ["name", "file", "A", "B"], [["a", "a.csv", 1, 2], ["total", "a.csv", 3, 4]]
    sheet = jc.io.read_sheet(saved([header, ["", "", "mg/L", "-"], *rows], "sheet.csv"))
    assert sheet.analytes == ("A (mg/L)", "B") and sheet.names == ("a", "total")
    with pytest.warns(UserWarning, match="line 4: left out, as it sums up"):
        sheet = jc.io.read_sheet(saved([header, *rows, ["Total", "", 4, 6]], "sheet.csv"))
    assert sheet.Y.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match='a column of text, so head it "note"'):
        jc.io.read_sheet(saved([[*header, "site"], *([*row, "up"] for row in rows)], "sheet.csv"))
    with pytest.raises(ValueError, match='"inf" is no analyte'):
        jc.io.read_sheet(saved([["name", "inf", *NM[:4]], *NAMED], "sheet.csv"))
