"""Tables and sheets as people save them: the clean result, or an error that names the cause."""

import csv
import io
import re
import warnings

import numpy as np
import pytest
from helpers import peaks
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxchem as jc

STYLES = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "mark": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "end": st.sampled_from(["\n", "\r\n", "\r"]),
        "title": st.sampled_from(
            [[], [["Run of 3 May, µg/L"], []], [["Points", 12], ["Gain", 2.5]]]
        ),
        "gap": st.integers(0, 9),
        "trailing": st.booleans(),
        "format": st.sampled_from(["{:.6f}", "{:.6E}", "{:g}"]),
    }
)
CLEAN = {"delimiter": ",", "mark": ".", "encoding": "utf-8", "end": "\n", "title": []}
CLEAN |= {"gap": None, "trailing": False, "format": "{:g}"}


def saved(path, rows, style=CLEAN):
    def cell(value):
        is_text = isinstance(value, str)
        return value if is_text else style["format"].format(value).replace(".", style["mark"])

    rows, text = [*style["title"], *rows], io.StringIO()
    if style["gap"] is not None:
        rows.insert(style["gap"], [""] * len(rows[-1]))
    writer = csv.writer(text, delimiter=style["delimiter"], lineterminator=style["end"])
    writer.writerows([*map(cell, row), *[""] * style["trailing"]] for row in rows)
    path.write_bytes(text.getvalue().encode(style["encoding"]))
    return path


def quietly(read, *arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Windows-1252")
        return read(*arguments, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def layouts(values, rows, columns):
    """(cells, the rows' axis, the columns' axis) for each way to write a matrix."""
    body, cells = np.column_stack([rows, values]).tolist(), np.ndindex(values.shape)
    pairs = np.stack([rows[:, None] + 0 * values, values], axis=2).reshape(len(rows), -1).tolist()
    return {
        "bare": (values.tolist(), None, None),
        "rows": (body, rows, None),
        "columns": ([columns.tolist(), *values.tolist()], None, columns),
        "empty corner": ([["", *columns], *body], rows, columns),
        "zero corner": ([[0, *columns], *body], rows, columns),
        "no corner": ([columns.tolist(), *body], rows, columns),
        "words": ([["Time (min)", *(f"{c:g} nm" for c in columns)], *body], rows, columns),
        "named": (
            [["Sample", *columns], *([f"s {i}", *v] for i, v in enumerate(values))],
            None,
            columns,
        ),
        "pairs": ([[x for c in columns for x in (f"a_EX_{c:.2f}", "")], *pairs], rows, columns),
        "long": ([[rows[i], columns[j], values[i, j]] for i, j in cells], rows, columns),
    }


@settings(max_examples=400)
@given(st.integers(0, 10_000), st.integers(0, 9), STYLES)
def test_a_matrix_in_any_layout_and_style(folder, seed, layout, style):
    rng = np.random.default_rng(seed)
    shape = rng.integers(4, 12, 2)
    smooth = peaks(shape[0], [1], 0.6).T * peaks(shape[1], [1], 0.6)  # rises as an axis does
    values = (10.0 ** rng.integers(-2, 3) * (smooth + rng.normal(0, 0.003, shape))).round(6)
    steps = rng.choice([-2, 0.5, 5], 2)
    rows, columns = (300 + step * np.arange(n) for step, n in zip(steps, shape, strict=True))
    name, (cells, *axes) = list(layouts(values, rows, columns).items())[layout]
    if name == "no corner":
        style = {**style, "trailing": False}
    found = quietly(jc.io.read, saved(folder / "matrix.txt", cells, style))
    np.testing.assert_allclose(found.values, values, rtol=1e-5, err_msg=name)
    assert [a if a is None else a.tolist() for a in found.axes] == [
        a if a is None else a.tolist() for a in axes
    ]


@settings(max_examples=300)
@given(st.integers(0, 9), st.integers(0, 10_000), st.sampled_from(["n.d.", "#DIV/0!", "1.2.3"]))
def test_text_in_any_cell_of_a_matrix_is_never_skipped(folder, layout, seed, text):
    rng = np.random.default_rng(seed)
    values = rng.random((9, 5)).round(4)
    cells = list(layouts(values, 300.0 + np.arange(9), 500.0 + np.arange(5)).values())[layout][0]
    row = cells[rng.integers(-9, 0)]
    row[rng.integers(-min(5, len(row) - 2), 0)] = text
    with pytest.raises(ValueError, match=r"matrix.txt, line \d"):
        jc.io.read(saved(folder / "matrix.txt", cells))


@settings(max_examples=300)
@given(st.binary(max_size=60) | st.text('0123456789.,;\t\n "eE-a#', max_size=60).map(str.encode))
def test_any_bytes_give_an_array_or_one_line(folder, content):
    (folder / "any.csv").write_bytes(content)
    for read in jc.io.read, jc.io.read_sheet:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                found = read(folder / "any.csv")
        except ValueError as error:
            assert re.fullmatch(r"\S*any.csv[,:] .*", str(error))
        else:
            assert np.isfinite(getattr(found, "X", found).values).any()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,5\n2,05\n0,7\n", [1.5, 2.05, 0.7]),
        ("400,5\n401,7\n402,1\n403,9\n", [5, 7, 1, 9]),
        ("nm  A\n400  1.5\n401  NaN\n402  \u22122\n", [1.5, np.nan, -2]),
        ("400;1.234,5\n401;2.000\n402;7\n", [1234.5, 2000, 7]),
        ('400,"1,234.5"\n401,"2,000"\n402,7\n', [1234.5, 2000, 7]),
        ("400.5;0,5\n401.5;0.7\n", [0.5, 0.7]),
        ("0.00,.1\n0.01,.2\n0.01,.3\n0.02,.5\n0.03,.4\n", [0.1, 0.2, 0.3, 0.5, 0.4]),
        ("nm;S1;S1\nnm;CPS;CPS\n;250;255\n300;.1;.5\n301;.3;.2\n", [[0.1, 0.5], [0.3, 0.2]]),
        ("<>,1,2\nA,.1,.5\nB,.3,.2\n", [[0.1, 0.5], [0.3, 0.2]]),
        ("No.,EX,Data\n\n,250,255\n300,.1,.5\n301,.3,.2\n", [[0.1, 0.5], [0.3, 0.2]]),
        ("0,25;2 204,802\n0,75;569,460\n", [2204.802, 569.46]),
        ("1;2'204.802\n2;1'569.460\n", [2204.802, 1569.46]),
        (",Wavelength,A\n0,400,.5\n1,402,.7\n2,404,.1\n", [0.5, 0.7, 0.1]),
        ("A,Wavelength (nm)\n.5,400\n.7,402\n.1,404\n", [0.5, 0.7, 0.1]),
        (
            "".join(f"{12 + i / 120:.5f},{i * i},{9 * i * i}\n" for i in range(12)),
            [[i * i, 9 * i * i] for i in range(12)],
        ),
        ("sep=;\n400;1 234,5\n401;2\n", [1234.5, 2]),
    ],
)
def test_numbers_as_they_are_written(tmp_path, text, expected):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    np.testing.assert_array_equal(jc.io.read(tmp_path / "a.csv").values, expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n,,\n", "is empty"),
        ("400\t1,234\n401\t2,345\n", "line 1: the comma in 1,234 may mark decimals or thousands"),
        ("7,5\n3,2\n9,1\n", "may be one number or two"),
        ("400;0,5\n401;1.700\n402;0,9\n", "line 2, column 2.*decimal mark"),
        ("1,.5,.6\n2,.7,.8\n3,.1,.1\n4,.9", "line 4: it has 2 cells.*cut short"),
        ("nm,A\n200,OVRFLW\n210,OVRFLW\n220,.7\n230,.5\n240,.6\n", "column 2: .OVRFLW"),
        ("nm,A,B\n400,OVER,OVER\n410,.4,.1\n420,.3,.5\n430,.2,.3\n", "line 2, column 2"),
        ("0.1\n0.2\n0.4\n0.3\nOVER\n0.5\n", 'line 5: "OVER" interrupts'),
        ("nm,A\n1,.5\n2,.6\n3,.5\nnm,A\n1,.7\n2,.8\n", "line 5.*one table"),
        ("1,.5\n2,.6\n3,.1\n1,.7\n2,.8\n", "line 5: this scan lacks"),
        ("n.d.,.5,.2\n.3,.6,.1\n.1,.1,.9\n.8,.1,.2\n", 'line 1, column 1: "n.d."'),
        ('1,.5\n2,"0.6\n3,.1\n', "line 2: a quote is never closed"),
        ("t,Step,A\n0,1,.5\n1,1,.7\n2,1,.1\n", r'column 2 \("Step"\) may be coordinates'),
        ("".join(f"{i},{400 + i},{i % 3}.5\n" for i in range(9)), "columns 1, 2 may be"),
        ("".join(f"{i // 3},{i % 3},.{i},.3,.{i}1,.2\n" for i in range(9)), "columns 1, 2 may be"),
        ("t,400,#BEZUG!,404\n0,.1,.5,.2\n1,.3,.7,.1\n", "column 3: the heading .* spreadsheet"),
        ("t,400,402,4O4,406,408,410,412\n" + "0,.1,.5,.2,.1,.5,.2,.1\n" * 2, 'column 4.*"4O4"'),
        ("nm,A\nWavelength,A\n400,\n401,\n402,\n", 'no values beside "Wavelength"'),
        ("(2),.5,.1\n(1),.7,.2\n0,.1,.3\n(3),.2,.2\n", r'line 1, column 1: "\(2\)"'),
        ("400,.5\n401,.6\0\0\0\n402,.7\n", "line 2: the text holds a NUL byte"),
        ("\x89PNG\r\n\x1a\n\0\0", "neither text nor"),
    ],
)
def test_doubtful_tables_name_the_place_and_the_cause(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text, encoding="latin-1")
    with pytest.raises(ValueError, match=message):
        jc.io.read(tmp_path / "a.csv")


def test_options_settle_what_is_ambiguous(tmp_path):
    (path := tmp_path / "a.csv").write_text("1\t1,234\n2\t2,345\n")
    assert jc.io.read(path, decimal=",").values.tolist() == [1.234, 2.345]
    assert jc.io.read(path, decimal=".", axes=(False, False)).values.tolist() == [
        [1, 1234],
        [2, 2345],
    ]
    path.write_text("Имя;400;401;402\nПроба;1;5;3\nВода;4;2;6\n", encoding="cp1251")
    assert jc.io.read(path, encoding="cp1251").labels[0] == ("Проба", "Вода")
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        jc.io.read(path)
    path.write_text("Offset,250,255\nTemp,20.1,20.2\nLamp,Xe,Xe\n300,.1,.5\n301,.3,.2\n302,.1,.1\n")
    with pytest.warns(UserWarning, match="several rows could be"):
        assert jc.io.read(path).axes[1] is None


NM, SPECTRA = np.arange(400.0, 406), np.random.default_rng(0).random((4, 6)).round(4)
NAMES, LEVELS = ["low 1", "high, é", "x", "y"], [[0.5, 2], [1.25, ""], ["", ""], ["", ""]]


def write_spectra(folder):
    for i, spectrum in enumerate(SPECTRA):
        saved(folder / f"s{i}.csv", np.column_stack([NM, spectrum])[:: (-1) ** i].tolist())


@settings(max_examples=150)
@given(STYLES, st.sampled_from([str, str.upper, str.title]), st.booleans())
def test_a_sheet_of_files_or_spectra_in_any_style(folder, style, case, with_files):
    write_spectra(folder)
    signals = [[case(f"s{i}.csv")] for i in range(4)] if with_files else SPECTRA.tolist()
    header = [case("sample name"), "A", "B (mg/L)", case("batch")]
    rows = [[n, *y, case("old"), *x] for n, y, x in zip(NAMES, LEVELS, signals, strict=True)]
    header += [case("file")] if with_files else NM.tolist()
    sheet = quietly(jc.io.read_sheet, saved(folder / "sheet.csv", [header, *rows], style))
    assert sheet.names == tuple(NAMES) and sheet.analytes == ("A", "B (mg/L)")
    assert sheet.roles == ("standard",) * 2 + ("unknown",) * 2 and set(sheet.batch) == {"old"}
    np.testing.assert_array_equal(sheet.Y, [[0.5, 2], [1.25, np.nan], *[[np.nan] * 2] * 2])
    np.testing.assert_array_equal(sheet.X.values, SPECTRA)
    np.testing.assert_array_equal(sheet.X.axes[1], NM)


def test_a_bad_unknown_is_a_problem_and_a_bad_standard_an_error(tmp_path):
    write_spectra(tmp_path)
    saved(tmp_path / "moved.csv", np.column_stack([NM + 1, SPECTRA[0]]).tolist())
    rows = [["file", "A"], ["s0.csv", 1], ["moved.csv", ""], ["lost.csv", ""], ["s1.csv", ""]]
    sheet = jc.io.read_sheet(saved(tmp_path / "sheet.csv", rows))
    assert "moved.csv: its axis has 6 points from 401 to 406, not" in sheet.problems[1]
    assert "no such file" in sheet.problems[2] and sheet.problems[3] == ""
    assert np.isnan(sheet.X.values[1:3]).all() and (sheet.X.values[3] == SPECTRA[1]).all()
    for row, message in [
        (["moved.csv", 2], "moved.csv: its axis"),
        (["s2.csv", "n.d."], 'line 6, column 2: "n.d." is not a number'),
        (["s2.csv", 1, 5], "line 6, column 3: this column has no heading"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.io.read_sheet(saved(tmp_path / "sheet.csv", [*rows, row]))


def test_a_table_of_spectra_takes_no_sum_and_no_broken_header_for_data(tmp_path):
    rows = [["Probe", "A", *NM], ["a", 1, *SPECTRA[0]], ["b", 2, *SPECTRA[1]]]
    assert jc.io.read_sheet(saved(tmp_path / "a.csv", rows)).names == ("a", "b")
    with pytest.raises(ValueError, match='line 4: "Total" sums up'):
        jc.io.read_sheet(saved(tmp_path / "a.csv", [*rows, ["Total", 3, *SPECTRA[2]]]))
    rows[0][3] = "?"
    with pytest.raises(ValueError, match='column 3: "400" '):
        jc.io.read_sheet(saved(tmp_path / "a.csv", rows))


def test_several_files_make_a_larger_array_or_a_titration(tmp_path):
    write_spectra(tmp_path)
    rows = [["file 1", "file 2", "A"], ["s0.csv", "s1.csv; s2.csv", 1]]
    sheet = jc.io.read_sheet(saved(tmp_path / "sheet.csv", rows))
    np.testing.assert_array_equal(sheet.X.values[0], SPECTRA[:3].T)
    rows = [
        ["file", "pH", "A"],
        ["s0.csv;s1.csv;s2.csv", "2 3,5 7", 1],
        ["s3.csv;s0.csv", "0 4", ""],
    ]
    sheet = jc.io.read_sheet(saved(tmp_path / "sheet.csv", rows))
    np.testing.assert_array_equal(sheet.ph, [[2, 3.5, 7], [0, 4, np.nan]])
    np.testing.assert_array_equal(sheet.X.values[1, :2], SPECTRA[[3, 0]])


@pytest.mark.parametrize("cell", ["4OO", "", "NaN", "about 400", "#REF!"])
@pytest.mark.parametrize("signals", [1, 2, 5])
def test_a_first_row_with_no_place_on_the_axis_is_not_taken_for_a_header(tmp_path, cell, signals):
    values = np.random.default_rng(0).uniform(0.2, 0.8, (14, signals)).round(3)
    rows = [["Wavelength", *"ABCDE"[:signals]], *([400 + 2 * i, *v] for i, v in enumerate(values))]
    rows[1][0] = cell
    (path := tmp_path / "a.csv").write_text("".join(",".join(map(str, r)) + "\n" for r in rows))
    with pytest.raises(ValueError, match="line 2"):
        jc.io.read(path)
