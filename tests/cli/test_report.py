"""What a reader sees first, and the parts of a flagged sample. All simulated."""

import base64
import io
import re
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from helpers import peaks
from hypothesis import given
from hypothesis import strategies as st

import jaxchem as jc
from bench.coverage import LEVELS, NOISE, PH, signals
from jaxchem.cli import main
from jaxchem.cli.analysis import _parts
from jaxchem.cli.output import Invocation, text_table
from jaxchem.cli.report.page import Page
from jaxchem.cli.report.rounding import with_interval
from jaxchem.io import progress


@pytest.mark.parametrize(
    ("value", "interval", "text"),
    [
        (11.6234, 0.0537, "11.62 ± 0.05"),
        (7.91849, 0.0229, "7.918 ± 0.023"),
        (12345.6, 780, "12300 ± 800"),
        (-0.0004, 0.06, "0.00 ± 0.06"),
        (0.5, 0.0996, "0.50 ± 0.10"),
        (2.6712e-6, 5.1e-8, "(2.67 ± 0.05)e-6"),
        (3.14159, np.inf, "3.14 ± ∞"),
        (3.14159, np.nan, "3.14"),
        (np.nan, 1, ""),
    ],
)
def test_a_result_is_rounded_to_its_interval(value, interval, text):
    assert with_interval(value, interval / 1.96) == text


@given(st.floats(-1e4, 1e4), st.floats(-14, 14))
def test_rounding_keeps_the_value_and_the_interval_in_any_unit(deviations, exponent):
    std = 10.0**exponent
    found = re.fullmatch(r"\(?(\S+) ± ([\d.]+)\)?(e\S+)?", with_interval(deviations * std, std))
    value, interval = (float(number + (found[3] or "")) / std for number in found.groups()[:2])
    assert abs(value - deviations) < 0.15 * 1.96 and interval == pytest.approx(1.96, rel=0.15)


def test_the_verdict_names_what_needs_a_look_before_any_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng, pure = np.random.default_rng(0), peaks(30, [0.4, 0.6], 0.1)
    samples = {
        "sound": ("unknown", 0.5, 0.0),
        "spiked": ("unknown", 0.5, 0.5),
        "strong": ("unknown", 3.0, 0.5),
        "relabelled": ("test", 0.5, 0.5),
    }
    amounts = np.vstack([rng.uniform(0.2, 1, (12, 2)), [row[1:] for row in samples.values()]])
    X = amounts @ pure + rng.normal(0, 1e-3, (16, 30))
    X[13, 12] += 0.5
    table = pd.DataFrame(amounts, columns=["A", "B"])
    table.loc[12:14], table.loc[15, "B"] = np.nan, 0.8
    table["sample"] = [*range(12), *samples]
    table["role"] = ["standard"] * 12 + [row[0] for row in samples.values()]
    table.join(pd.DataFrame(X, columns=range(400, 430))).to_csv("sheet.csv", index=False)

    assert main(["quantify", "sheet.csv"]) == 1
    printed, report = capsys.readouterr().out, (tmp_path / "results/report.html").read_text("utf-8")
    opening = printed[: printed.index("\nsample ")]
    assert opening.startswith("1 of 4 samples is flagged") and '"sound"' not in opening
    for text in 'Look at "spiked"', 'listed values of "relabelled"', 'Bring "strong"', "because":
        assert text in opening and text.replace('"', "&#34;") in report.split("<img")[0]
    assert report.index("<img") < report.index("<table")
    rows = {line.split()[0]: line for line in printed[len(opening) :].splitlines() if line}
    assert re.match(r"sound +0\.(50|49)\d+ ± 0\.00\d+ +< LOD \(0\.00\d+\)$", rows["sound"])
    assert rows["spiked"].count("!") == 2 and "out of range" in rows["strong"]
    assert re.findall("<h3>(.*?): [A-Z]+</h3>", report) == ["spiked"]

    # Beside a saved model, a listed value with no role is a test.
    assert main(["calibrate", "sheet.csv"]) == 0
    pd.read_csv("sheet.csv").drop(index=[*range(12), 13], columns="role").to_csv(
        "new.csv", index=False
    )
    assert main(["predict", "model.jcm", "new.csv", "--force"]) == 0
    printed = capsys.readouterr().out
    assert "3 samples quantified" in printed and 'listed values of "relabelled"' in printed
    assert pd.read_csv("results/concentrations.csv").role.iloc[-1] == "standard"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "kind", "late"),
    [
        (jc.BLLS(), "matrix", 0),
        (jc.BLLS(), "matrix", 1),
        (jc.UPLS(2), "matrix", 0),
        (jc.PARAFAC(2), "matrix", 0),
        (jc.MCR(2, time_axis=1), "resolved", 0),
        (jc.Titration([[3.0], [4.8]]), "titration", 0),
    ],
)
def test_a_sample_is_taken_apart_into_what_was_mixed(method, kind, late):
    rng, pure = np.random.default_rng(0), signals(kind)
    facts = {"ph": PH} if kind == "titration" else {}
    standards = np.tensordot(LEVELS, pure[:2], 1)
    standards += rng.normal(0, NOISE, standards.shape)
    model = jc.calibrate(method, standards, LEVELS, **facts)
    analytes = np.roll(0.6 * pure[0] + 0.5 * pure[1], late, axis=0)
    noise, seen = rng.normal(0, NOISE, analytes.shape), []
    X = (analytes + 0.7 * pure[2] + noise)[None]
    jc.predict(model, X, **facts, _inspect=lambda *block: seen.append(_parts(*block, 0)))
    (parts,) = seen
    assert np.corrcoef(parts.residual.ravel(), noise.ravel())[0, 1] > 0.7
    assert 0.6 * NOISE < parts.residual.std() < 1.1 * NOISE
    np.testing.assert_allclose(parts.fit, analytes, atol=0.1 * analytes.max())
    np.testing.assert_allclose(parts.interferents, 0.7 * pure[2], atol=0.1 * analytes.max())


def picture(names, label):
    page = Page("Names")
    page.figure("Lines.", jc.plot.profiles, np.eye(len(names), 5), names=names, label=label)
    report = page.finished(Invocation([], []), []).decode()
    ((kind, content),) = re.findall(r'<img [^>]*src="data:image/(\S+);base64,([^"]*)">', report)
    return kind, base64.b64decode(content)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["咖啡因", "カフェイン", "카페인", "कैफीन"])
def test_a_name_that_the_font_lacks_stays_text_for_the_browser(name):
    names = [name, "</text><script>&", r"$\broken{$ $x$"]
    kind, content = picture([*names, "a\x01b"], f"{name} (nm)")
    elements = list(ElementTree.fromstring(content).iter())
    texts = {element.text for element in elements if element.tag.endswith("}text")}
    assert kind == "svg+xml" and {*names, "a b", f"{name} (nm)"} <= texts
    assert not any(element.tag.endswith("script") for element in elements)
    assert picture(["caffeine"], name)[0] == "svg+xml"
    assert picture(["кофеин", "β-carotène"], "µm")[0] == "png"


def test_wide_letters_keep_a_terminals_columns_in_line():
    lines = text_table(["sample", "A"], [["绿茶", 1], ["tea", 2]]).splitlines()
    assert lines == ["sample  A", "绿茶    1", "tea     2"]


def test_a_terminal_is_told_each_stage_and_a_log_nothing(monkeypatch):
    for terminal in True, False:
        stream = io.StringIO()
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.setattr(sys, "stderr", stream)
        with progress.status_line(), progress.stage("solving"), progress.stage("compiling"):
            for _ in range(1000 * terminal):
                if "solving: compiling" not in stream.getvalue():
                    time.sleep(0.01)
        assert "solving: compiling" in stream.getvalue() if terminal else not stream.getvalue()
