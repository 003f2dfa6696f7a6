"""Tables: the compiled parser against the reading cell by cell, maps, headings and worksheets."""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxchem as jc
from jaxchem.io.tables import numerals, text
from jaxchem.io.tables.decoding import decoded

CELLS = st.sampled_from(
    [
        *("0.5", "12", "-3.25e-2", "1.234", "+7.", "0,5", "1,234", "12,5", '"4.5"', '"1,5"', " 2 "),
        *(
            "",
            "",
            "NaN",
            "n.a.",
            "inf",
            "1e999",
            "1D3",
            "1 234,5",
            "tea",
            '"a;b"',
            "1_0",
            "\u22121",
        ),
    ]
)


def grid_or_error(content):
    try:
        grid = text.from_text(Path("a"), content, None)
    except ValueError as error:
        return "may mark decimals" in str(error) or str(error)
    return grid.numbers, grid.words, grid.filled, grid.lengths, grid.numerals


@settings(max_examples=150)
@given(
    st.lists(st.tuples(st.lists(CELLS, min_size=1, max_size=5), st.integers(1, 12)), max_size=4),
    st.sampled_from(",;\t "),
)
def test_blocks_give_what_cells_give(runs, delimiter):
    content = "".join((delimiter.join(cells) + "\n") * count for cells, count in runs)
    with mock.patch.object(text, "_parsed", return_value=None):
        expected = grid_or_error(content)
    np.testing.assert_equal(grid_or_error(content), expected)


@pytest.mark.parametrize(
    ("delimiter", "mark", "encoding", "name", "end"),
    [
        (",", ".", "utf-8", "{}", "\n"),
        (";", ",", "utf-16", "{}", ";\r\n"),
        (",", ".", "utf-8", '"tea, {}"', "\n"),
    ],
)
def test_a_large_export_is_not_read_cell_by_cell(tmp_path, delimiter, mark, encoding, name, end):
    values = np.random.default_rng(0).random((300, 200)).round(5)
    values[7, 9] = np.nan
    rows = [["Sample" if "tea" in name else "Time", *map(str, range(400, 600))]]
    rows += [
        [name.format(i), *(f"{v}".replace(".", mark).replace("nan", "") for v in row)]
        for i, row in enumerate(values)
    ]
    content = f"Run 7{end}" + "".join(delimiter.join(row) + end for row in rows) + f"Lamp on{end}"
    (tmp_path / "a.csv").write_bytes(content.encode(encoding))
    value = numerals.Numerals.value
    with mock.patch.object(numerals.Numerals, "value", autospec=True, side_effect=value) as slow:
        found = jc.io.read(tmp_path / "a.csv")
    np.testing.assert_array_equal(found.values, values)
    assert found.axes[1][[0, -1]].tolist() == [400, 599] and slow.call_count < values.size / 40


def written(path, rows, delimiter="\t"):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows), "utf-8")
    return path


def test_many_files_show_progress_in_a_terminal(tmp_path, capsys, monkeypatch):
    paths = [written(tmp_path / "a.txt", [[400, 0.5], [401, 0.7]])] * 3
    jc.io.read(paths)
    assert not capsys.readouterr().err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    jc.io.read(paths)
    assert "0/3" in capsys.readouterr().err


X, Y, SHIFTS = [-6.0, -2, 2], [17.5, 15, 12.5, 10], [1020.4, 1014.9, 1009.5, 1003.9, 998.4]
CUBE = np.random.default_rng(0).random((3, 4, 5)).round(4)
ORDERS = {
    "by rows": list(np.ndindex(3, 4)),
    "by columns": [(i, j) for j in range(4) for i in range(3)],
    "to and fro": [(i, 3 - j if i % 2 else j) for i, j in np.ndindex(3, 4)],
}


@pytest.mark.parametrize("order", ORDERS)
def test_a_map_in_any_layout_and_order(tmp_path, order):
    pixels = ORDERS[order]
    wide = [[X[i], Y[j], *CUBE[i, j]] for i, j in pixels]
    long = [[X[i], Y[j], SHIFTS[k], CUBE[i, j, k]] for i, j in pixels for k in range(5)]
    layouts = [
        *([[*corner, *SHIFTS], *wide] for corner in (["", ""], ["X (µm)", "Y (µm)"], [0, 0])),
        long,
        [["#X", "", "#Y", "", "#Wave", "", "#Intensity"], *long],
        [[X[i], Y[j], SHIFTS[k], CUBE[i, j, k]] for k in range(5) for i, j in pixels],
        [[7, *row] for row in long],
    ]
    for rows in layouts:
        found = jc.io.read(written(tmp_path / "map.txt", rows))
        np.testing.assert_array_equal(found.values, CUBE)
        assert [axis.tolist() for axis in found.axes] == [X, Y, SHIFTS]
    with pytest.raises(ValueError, match="line 59: this pixel lacks"):
        jc.io.read(written(tmp_path / "map.txt", long[:-1]))


def test_a_line_scan_is_a_spectrum_a_pixel(tmp_path):
    rows = [["", "", *SHIFTS], *([i, 2 * i + 1, *CUBE[0, i]] for i in range(4))]
    found = jc.io.read(written(tmp_path / "line.txt", rows))
    np.testing.assert_array_equal(found.values, CUBE[0])
    assert found.labels[0] == ("0, 1", "1, 3", "2, 5", "3, 7")


def test_variable_or_axes_settle_a_doubtful_column(tmp_path):
    rows = [
        ["Wavelength (nm)", "Energy (eV)", "Counts"],
        [400, 3.1, 7],
        [500, 2.48, 9],
        [600, 2.07, 8],
    ]
    path = written(tmp_path / "a.txt", rows)
    with pytest.raises(ValueError, match=r'column 2 \("Energy \(eV\)"\) may be coordinates'):
        jc.io.read(path)
    for variable in "Counts", "3":
        found = jc.io.read(path, variable)
        assert found.values.tolist() == [7, 9, 8] and found.axes[0].tolist() == [400, 500, 600]
    assert jc.io.read(path, axes=(True, False)).values.shape == (3, 2)
    design = [["sugar", "acid", "salt", "taste"], *([*at, sum(at)] for at in np.ndindex(2, 2, 4))]
    assert jc.io.read(written(path, design)).values.shape == (16, 4)


@pytest.mark.parametrize(
    ("form", "is_axis"),
    [
        *((form, True) for form in ("{} nm", "EX_{}", "X{}", "A{}", "Abs {}", "{} mM", "t={}")),
        *((form, False) for form in ("lot {}", "S{}", "sample_{}", "{}.csv", "vial {}b")),
    ],
)
def test_a_number_in_a_heading_is_an_axis_or_part_of_a_name(tmp_path, form, is_axis):
    titles = [form.format(number) for number in (307, 309, 312, 331)]
    rows = [["Time (min)", *titles], *([i / 2, *row] for i, row in enumerate(CUBE[0].T))]
    found = jc.io.read(written(tmp_path / "a.txt", rows))
    assert (found.axes[1] is not None) == is_axis and found.labels[1] == tuple(titles)


def test_scans_that_are_empty_or_stopped_early_are_missing_values(tmp_path):
    rows = [["a", "", "b", "", "c", ""], ["Wavelength (nm)", "Abs"] * 3]
    rows += [
        [w, a, *([w, b] if w > 1005 else ["", ""]), w, ""]
        for w, a, b in zip(SHIFTS, *CUBE[0, :2], strict=True)
    ]
    found = jc.io.read(written(tmp_path / "a.csv", rows, ","))
    expected = [CUBE[0, 0], [*CUBE[0, 1, :3], np.nan, np.nan], [np.nan] * 5]
    np.testing.assert_array_equal(found.values.T, expected)
    assert found.labels[1] == ("a", "b", "c")


def test_a_total_is_no_spectrum(tmp_path):
    rows = [["Sample", *SHIFTS], *([f"s{i}", *v] for i, v in enumerate(CUBE[0]))]
    with pytest.warns(UserWarning, match="line 6: left out, as it sums up"):
        found = jc.io.read(written(tmp_path / "a.txt", [*rows, ["Total", *CUBE[0].sum(axis=0)]]))
    np.testing.assert_array_equal(found.values, CUBE[0])


SPECTRA = (np.arange(1, 6)[:, None] * np.exp(-((np.arange(8) / 6) ** 2))[None]).round(4)
SHEET = [
    [name, level, *x] for name, level, x in zip("aabbc", [10, 20, 30, "", ""], SPECTRA, strict=True)
]


@pytest.mark.parametrize(
    "title", ["#VALUE!", "#ЗНАЧ!", "#####", "Err:502", "4O0", "about 400", "x"]
)
@pytest.mark.parametrize("column", [2, 9])
def test_a_spoiled_heading_never_makes_a_channel_an_analyte(tmp_path, title, column):
    header = ["sample", "2,4-D", *range(400, 416, 2)]
    assert jc.io.read_sheet(written(tmp_path / "a.txt", [header, *SHEET])).analytes == ("2,4-D",)
    header[column] = title
    with pytest.raises(ValueError, match=f'line 1, column {column + 1}: .*"{title}"'):
        jc.io.read_sheet(written(tmp_path / "a.txt", [header, *SHEET]))


def test_repeated_names_are_kept_as_they_are(tmp_path):
    header = ["sample", "A", *range(400, 416, 2)]
    sheet = jc.io.read_sheet(written(tmp_path / "a.txt", [header, *SHEET]))
    assert sheet.names == tuple("aabbc")
    np.testing.assert_array_equal(sheet.X.values, SPECTRA)
    written(tmp_path / "s.txt", [[400, 0.5], [401, 0.7]])
    rows = [["name", "file"], *[["007", "s.txt"]] * 3]
    assert jc.io.read_sheet(written(tmp_path / "a.txt", rows)).names == ("007",) * 3


def test_hidden_worksheets_and_notes_are_passed_over(tmp_path):
    book, header = openpyxl.Workbook(), ["sample", "A", *range(400, 416, 2)]
    pages = {"old": [header, *SHEET[:2]], "notes": [["By hand"]], "now": [header, *SHEET]}
    for name, rows in pages.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book["old"].sheet_state = "hidden"
    book.save(path := tmp_path / "a.xlsx")
    assert len(jc.io.read_sheet(path).names) == 5
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no channels")
        assert [len(jc.io.read(path, name).values) for name in (None, "old")] == [5, 2]


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(["µM", "°C", "caféine", "cm⁻¹", "λ", "H₂O", "Проба", "吸光度", "‰"]),
        min_size=2,
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
)
def test_symbols_in_names_are_read_as_they_were_written(tmp_path_factory, names, encoding):
    names = [name.encode(encoding, "replace").decode(encoding) for name in names]
    content = ",".join(names) + "\n" + (",".join(["0.25"] * len(names)) + "\n") * 3
    (path := tmp_path_factory.getbasetemp() / "symbols.csv").write_bytes(content.encode(encoding))
    assert decoded(path, None) == content
