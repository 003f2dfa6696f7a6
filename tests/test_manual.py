"""Every example in the README and the manual runs, prints what its page shows, and is right.

Most of the time goes to compiling a program for each method, set of options and array shape. The
pages share those programs, so a new example should take the data and options of an existing one.
"""

import io
import re
import runpy
import shlex
import sys
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import peaks
from matplotlib import pyplot
from test_layout import public

import jaxchem as jc
from jaxchem.cli import main
from jaxchem.cli.commands import devices

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
COMMAND = re.compile(r"^(?:\.venv/bin/)?(jaxchem .*|python docs/.*)", re.M)
EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.S)
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
# Versions of JAX round differently, so an iterative fit may stop a step sooner or later.
TOLERANCE = 0.02
MAY_PRINT_UNSHOWN = {"files.md", "command-line.md", "upgrading.md", "architecture.md"}


def examples(page):
    """Each block of Python or of commands, with the text block that follows it, if one does."""
    blocks = EXAMPLE.findall(PAGES[page].read_text("utf-8"))
    return [block for block in blocks if block[0] == "python" or COMMAND.search(block[1])]


def run(language, code, names, monkeypatch):
    """What the example prints."""
    with redirect_stdout(io.StringIO()) as printed:
        if language == "python":
            exec(code, names)
        for command in COMMAND.findall(code) if language == "sh" else ():
            program, *words = shlex.split(command, comments=True)
            if program == "jaxchem":
                assert main(words) == command.endswith("# exits with 1"), command
            else:
                monkeypatch.setattr(sys, "argv", words)
                runpy.run_path(str(ROOT / words[0]), run_name="__main__")
    pyplot.close("all")
    return printed.getvalue()


def same_line(shown, printed):
    """Words and counts are equal. Decimals may differ by `TOLERANCE`, and by 1 in the last place.

    Spaces are ignored, since NumPy pads numbers. It also drops their last zeros, so the last place
    is that of the line's longest number.
    """
    shown, printed = NUMBER.split(shown), NUMBER.split(printed)
    if [text.split() for text in shown[::2]] != [text.split() for text in printed[::2]]:
        return False
    place = 10.0 ** min((Decimal(n).as_tuple().exponent for n in shown[1::2]), default=0)
    return all(
        a == b
        if a.isdigit() and b.isdigit()
        else abs(float(a) - float(b)) <= TOLERANCE * abs(float(a)) + 1.001 * place
        for a, b in zip(shown[1::2], printed[1::2], strict=True)
    )


def same_output(shown, printed):
    """A line of `...` stands for any number of lines. Empty lines are ignored."""

    def agree(shown, printed):
        if not shown:
            return not printed
        if shown[0].strip() == "...":
            return any(agree(shown[1:], printed[i:]) for i in range(len(printed) + 1))
        return bool(printed) and same_line(shown[0], printed[0]) and agree(shown[1:], printed[1:])

    return agree(*(list(filter(str.strip, text.splitlines())) for text in (shown, printed)))


def results(folder):
    return pd.read_csv(Path(folder, "concentrations.csv"))


def quantified(names, within=0.1, result="prediction"):
    concentrations = (names.get(result) or names["found"]).concentrations
    true = np.asarray(names["data"].Y)[:, : concentrations.shape[1]]
    assert np.all(jc.merit.rmsep(true, concentrations) < within * true.max(axis=0))


def converged(*fits):
    return lambda names: np.testing.assert_array_equal([names[fit].status for fit in fits], 0)


def drawn(code):
    """The manual holds each picture that the example saves."""
    for picture in re.findall(r'savefig\("(.*?)"', code):
        assert Path(picture).stat().st_size > 10_000 and (ROOT / "docs/pictures" / picture).exists()


def commanded(names):
    assert "CONVERGED" in next(Path().rglob("concentrations.csv")).read_text("utf-8-sig")


def from_exports(names):
    first, last = (results(f"hplc/{run}").set_index("sample") for run in ("first", "results"))
    assert set(first.status[first.analyte == "A"]) == {"OUTLIER"}
    assert set(last.index[last.status != "CONVERGED"]) == {"standard 3"}
    assert "listed as 5 but reads 7" in first.note["standard 3"].iloc[0]
    assert "LOD" in last.note["sample 3"].iloc[1]
    script = runpy.run_path(str(ROOT / "docs/scripts/exports.py"))
    for name, role, *amounts in script["RUNS"]:
        if role in ("test", "unknown"):
            np.testing.assert_allclose(last.concentration[name], amounts[:2], atol=0.1)
    shown = re.search(r"```csv\n(.*?)```", PAGES["tutorial-exports.md"].read_text("utf-8"), re.S)
    assert set(shown[1].splitlines()) < set(Path("hplc/sheet.csv").read_text().splitlines())


def studied(names):
    table = pd.DataFrame(names["table"]).query("analyte == 'A'")
    error = table.pivot(index="overlap", columns="method", values="rmsep")
    flagged = table.pivot(index="overlap", columns="method", values="failure_rate")
    assert error.BLLS.max() < 0.01 and error.MCR[0.8] > 10 * error.BLLS[0.8]
    assert flagged.BLLS.max() < 0.1 and flagged.MCR[0.8] > 0.9
    assert names["own"]["rmsep"][0] > 3 * names["own"]["rmsep"][-1]


def noisier(names):
    low, high = np.reshape(names["table"]["rmsep"], (2, 2))
    assert np.all(low < high)


def designed(names):
    np.testing.assert_allclose(names["best"], [450, 450, 503, 560, 560, 560], atol=1)
    errors = [names["predicted"], names["simulated"]]
    np.testing.assert_allclose(errors, [[0.0146, 0.0125], [0.0145, 0.0124]], atol=1e-4)


def extended(names):
    assert np.max(names["capped"].concentrations[:, 0]) <= 0.8 + 1e-9
    assert names["shrunk"].status == 0 and 0.1 < names["shrunk"].lack_of_fit < 5
    assert names["kinetics"].model.rate == pytest.approx(0.7)
    quantified(names)


def built(names):
    assert float(names["rate"]) == pytest.approx(0.5, rel=0.01)
    assert jc.merit.similarity(names["resolved"], names["spectra"]).min() > 0.999
    assert jc.merit.similarity(names["sharpened"], names["spectra"]).min() > 0.999
    np.testing.assert_allclose(names["separated"].amounts, [0.7])


def spiked(names):
    np.testing.assert_allclose(names["prediction"].concentrations, [[2]], atol=0.02)
    serum = results("serum/results").set_index("sample").loc["serum"]
    assert abs(serum.concentration - 2) < 3 * serum["std"] < 0.1 and serum.status == "CONVERGED"
    assert re.search(
        r"at (69|70)\S* ± .* a matrix effect", Path("serum/results/report.html").read_text("utf-8")
    )
    shown = re.search(r"```csv\n(.*?)```", PAGES["standard-addition.md"].read_text("utf-8"), re.S)
    assert set(shown[1].splitlines()) < set(Path("serum/sheet.csv").read_text().splitlines())


def fitted(names):
    assert names["binding"].model.log_beta[2] == pytest.approx(4, abs=0.05)
    assert names["choice"].best == "the guest absorbs"
    assert names["steps"].species == ("A", "B", "C", "D")
    np.testing.assert_allclose(names["mixed"].reports[0].model.pka, [3.4, 5.1], atol=0.3)
    for folder, true in ("binding", [4]), ("acid", [4.5, 6.5]), ("rate", [300]):
        constants = pd.read_csv(f"{folder}/constants.csv").value
        np.testing.assert_allclose(constants[: len(true)], true, rtol=0.02)


def resolved_fluorescence(names):
    heights = np.sort(pd.read_csv("results/fmax.csv", index_col="sample").max())
    np.testing.assert_allclose(heights, [1, 2, 3], rtol=0.1)
    assert Path("results/openfluor.txt").exists()


def transferred(names):
    quantified(names)
    quantified(names, result="transferred")
    np.testing.assert_allclose(np.mean(names["vip"] ** 2, axis=1), 1)


def searched(names):
    assert np.all(jc.merit.relative_error(names["data"].Y, names["predicted"]) < 10)
    assert names["scores"].min() > 0.95


def all_of(*checks):
    return lambda names: [check(names) for check in checks]


OUTCOMES = {
    "README.md": all_of(quantified, commanded),
    "blls.md": quantified,
    "calibration.md": quantified,
    "chromatograms.md": quantified,
    "command-line.md": commanded,
    "devices.md": quantified,
    "extending.md": extended,
    "files.md": quantified,
    "fluorescence.md": resolved_fluorescence,
    "hard-models.md": fitted,
    "interferents.md": quantified,
    "mcr.md": quantified,
    "moving-peaks.md": quantified,
    "parafac.md": quantified,
    "pls.md": transferred,
    "resolution.md": converged("fit", "smooth", "mapped", "multilinear", "shifted"),
    "scikit-learn.md": searched,
    "solvers.md": built,
    "standard-addition.md": spiked,
    "standards.md": lambda names: np.testing.assert_equal(
        np.flatnonzero(names["model"].standards.status), [7]
    ),
    "studies.md": noisier,
    "titration.md": quantified,
    "tutorial-design.md": designed,
    "tutorial-exports.md": from_exports,
    "tutorial-study.md": studied,
    "uncertainty.md": all_of(quantified, converged("fit", "bands")),
}


def series_of_spectra():
    """Simulated files for the commands of hard-models.md."""
    rng, nm, pure = np.random.default_rng(0), np.arange(300, 330), peaks(30, [0.2, 0.5, 0.8], 0.2)
    totals = np.c_[np.full(20, 1e-4), np.linspace(0, 8e-4, 20)]
    ph, time = np.linspace(2, 9, 20), np.linspace(0, 10, 20)
    host = jc.Equilibrium([[1, 0], [0, 1], [1, 1]], [0, 0, 4], totals).profiles()[:, ::2]
    left = 1 / (2 * np.exp(300 * 1e-3 * time) - 1)  # of A, beside twice as much B
    for name, axis, signal in [
        ("host", pd.RangeIndex(20, name="addition"), 1e4 * host @ pure[:2]),
        ("acid", pd.Index(ph, name="pH"), jc.AcidBase([4.5, 6.5], ph).profiles() @ pure),
        ("run", pd.Index(time, name="time (s)"), np.c_[left, 1 - left] @ pure[:2]),
    ]:
        noisy = np.asarray(signal) + rng.normal(0, 0.001, signal.shape)
        pd.DataFrame(noisy, axis, nm).to_csv(f"{name}.csv")
    pd.DataFrame(totals, columns=["H", "G"]).to_csv("totals.csv", index=False)


def fluorescence_matrices():
    """Three simulated fluorophores, which reach heights of 1, 2 and 3."""
    rng, em, ex = np.random.default_rng(0), np.arange(380.0, 500, 4), np.arange(260.0, 330, 5)
    amounts = np.r_[np.eye(3), rng.uniform(0, 1, (3, 3))] * [1, 2, 3]
    modes = (peaks(len(axis), [0.2, 0.5, 0.8], 0.15) for axis in (em, ex))
    for i, matrix in enumerate(np.einsum("nk,ki,kj->nij", amounts, *modes)):
        pd.DataFrame(matrix + rng.normal(0, 0.001, matrix.shape), em, ex).to_csv(f"{i}.csv")
    Path("sheet.csv").write_text("sample,file\n" + "".join(f"s{i},{i}.csv\n" for i in range(6)))


READERS_OWN = {"hard-models.md": series_of_spectra, "fluorescence.md": fluorescence_matrices}


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p)])
@pytest.mark.slow
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Commands then share the tests' compiled programs, and leave the user's cache alone.
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    pyplot.switch_backend("agg")
    # `jaxchem devices` compiles every solver, and one shows that the command works.
    monkeypatch.setattr(devices, "CASES", {"fit_hard_model": devices.CASES["fit_hard_model"]})
    names = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        READERS_OWN.get(page, lambda: None)()
        for language, code, shown in examples(page):
            printed = run(language, code, names, monkeypatch)
            if shown or (language == "python" and page not in MAY_PRINT_UNSHOWN):
                assert same_output(shown, printed), f"{code}\nprints\n{printed}\nand not\n{shown}"
            drawn(code)
        OUTCOMES[page](names)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("[0.1  0.25] mg/L", "[0.11 0.25] mg/L\n", True),
        ("[0.1  0.25] mg/L", "[0.15 0.25] mg/L", False),
        ("[0.   1.25]", "[-0.01  1.26]", True),
        ("rate 1.00e-3", "rate 1.10e-3", False),
        ("2 interferents", "3 interferents", False),
        ("CONVERGED", "AMBIGUOUS", False),
        ("first\n...\nlast", "first\nsecond\nthird\nlast", True),
        ("first\n...\nlast", "first\nsecond", False),
        ("first", "first\nsecond", False),
        ("", "unshown", False),
        ("unprinted", "", False),
    ],
)
def test_the_comparison_of_outputs(shown, printed, same):
    assert same_output(shown, printed) == same


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8"))
    for target, anchor in links:
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_reference_shows_each_public_name_and_no_other():
    text = "".join(path.read_text("utf-8") for path in ROOT.glob("docs/reference/*.rst"))
    modules = re.findall(r"automodule:: (\S+)\n   :members:\n", text)
    named = re.findall(r"auto(?:class|function):: (\w+)(?:\(\))?\n", text)
    whole = [f"{module}.{name}" for module in modules for name in sys.modules[module].__all__]
    assert sorted([*whole, *(f"jaxchem.{name}" for name in named)]) == sorted(dict(public()))
    with_fields = re.findall(r"^(\w+):", (ROOT / "tests/api.txt").read_text("utf-8"), re.M)
    returned = re.findall(r"autoclass:: \S+\.(\w+)\(\)", text)
    assert set(with_fields) <= {*returned, *(name.rpartition(".")[2] for name, _ in public())}
