"""The command line, from files to a report."""

import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxchem as jc
from bench.coverage import LEVELS, NOISE, signals
from jaxchem.cli import main, output, specs
from jaxchem.io import atomic
from jaxchem.studies.twins import TWINS

NAMES = ["<b>", "$x$", "=1+1", r"$\broken{$"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(shlex.split(line)), *capsys.readouterr())


@pytest.fixture
def folder(tmp_path):
    """Twelve standards and four unknowns with an interferent, a matrix a file."""
    amounts = np.vstack([np.pad(LEVELS, ((0, 0), (0, 1))), np.tile([0.6, 0.5, 0.7], (4, 1))])
    X = np.tensordot(amounts, signals("matrix"), 1)
    X += np.random.default_rng(0).normal(0, NOISE, X.shape)
    for i, x in enumerate(X):
        pd.DataFrame(x, np.arange(24) / 2, np.arange(300, 320))[:: (-1) ** i].to_csv(
            tmp_path / f"{i}.csv"
        )
    sheet = pd.DataFrame(LEVELS, columns=["<i>A", "$B$"]).reindex(range(16))
    sheet["file"], sheet["sample"] = [f"{i}.csv" for i in range(16)], [*range(12), *NAMES]
    sheet.to_csv(tmp_path / "sheet.csv", index=False)
    return tmp_path


def test_quantify_then_the_same_from_a_saved_model(run, folder):
    assert run("quantify sheet.csv --method blls")[0] == 0
    table = pd.read_csv("results/concentrations.csv")
    unknown = table[table.role == "unknown"]
    np.testing.assert_allclose(unknown.concentration, [0.6, 0.5] * 4, atol=0.01)
    assert unknown["sample"][::2].tolist() == ["<b>", "$x$", "'=1+1", NAMES[3]]
    report = (folder / "results/report.html").read_text()
    assert "<b>" not in report and "<i>" not in report and "&lt;b&gt;" in report
    assert (
        report.count("src=") == report.count('src="data:image/png') == 8
        and "http" not in report.split("base64")[0]
    )
    assert "jaxchem quantify sheet.csv --method blls" in report

    code, _, error = run("quantify sheet.csv")
    assert (
        code == 2 and "exists" in error and report == (folder / "results/report.html").read_text()
    )
    assert run("calibrate sheet.csv --method BLLS(1)")[0] == 0
    (folder / "13.csv").write_bytes((folder / "13.csv").read_bytes()[:-300])
    code, out, error = run(
        "predict model.jcm " + " ".join(f"{i}.csv" for i in range(16)) + " --force"
    )
    assert code == 1 and "NOT_READ" in out and error.count("\n") == 1 and "13.csv, line 25" in error
    again, kept = pd.read_csv("results/concentrations.csv"), table["sample"] != "$x$"
    np.testing.assert_allclose(again.concentration[kept], table.concentration[kept], atol=1e-12)
    assert again.concentration[~kept].isna().all()


@pytest.mark.slow
def test_measured_amino_acids_give_the_apis_numbers(run, measured, tmp_path):
    data = measured("amino-eem")
    for i, x in enumerate(data["X"]):
        pd.DataFrame(x, data["emission_nm"], data["excitation_nm"]).to_csv(tmp_path / f"{i}.csv")
    sheet = pd.DataFrame(
        {"File": ["0.csv", "3.csv", "4.csv"], "Trp": [data["Y"][0, 0], None, None]}
    )
    sheet.to_excel(tmp_path / "sheet.xlsx", index=False)
    assert run("quantify sheet.xlsx")[0] == 0
    found = pd.read_csv("results/concentrations.csv")
    expected = jc.predict(
        jc.calibrate(jc.BLLS(), data["X"][:1], data["Y"][:1, 0]), data["X"][[0, 3, 4]]
    )
    np.testing.assert_allclose(found.concentration, expected.concentrations[:, 0], rtol=1e-9)
    np.testing.assert_allclose(found["std"], expected.std[:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("quantify lost.csv", "lost.csv: there is no such file"),
        ("quantify .", "is a folder: give a sheet"),
        ("quantify 0.csv --method parafac", "no standards"),
        ("quantify nd.csv", 'nd.csv, line 2, column 1: "n.d." is not a number'),
        ("quantify empty.csv", "empty.csv: the file is empty"),
        ("quantify sheet.csv --method svm", 'no method "svm"'),
        ("quantify sheet.csv --method 'MCR(exit())'", "plain values"),
        ("quantify sheet.csv --method blls --components 2", "no use for --components"),
        ("quantify sheet.csv --preprocess 'SavitzkyGolay(4)'", "odd window"),
        ("quantify sheet.csv -o 0.csv", "cannot be written"),
        ("calibrate sheet.csv -o sheet.csv --force", "is an input"),
        ("predict sheet.csv 0.csv", "sheet.csv: it is no jaxchem model"),
        ("study oils --vary speed=1", "one of samples, noise"),
    ],
)
def test_bad_input_gets_one_line(run, folder, line, message):
    (folder / "nd.csv").write_text("A,file\nn.d.,0.csv\n")
    (folder / "empty.csv").touch()
    code, _, error = run(line)
    assert code == 2 and message in error and error.count("\n") == 1
    assert not (folder / "results").exists()


def test_a_template_gives_the_demos_numbers(run):
    demo = run("demo antioxidant")[1]
    command = run("demo antioxidant --write template")[1].splitlines()[-1]
    code, out, _ = run(command.removeprefix("jaxchem"))
    errors = [[line for line in text.splitlines() if "RMSEP" in line] for text in (demo, out)]
    assert code == 0 and errors[0] == errors[1] and len(errors[0]) == 2
    assert run("demo antioxidant --write template")[0] == 2


def test_every_twins_options_can_be_written_and_read_back():
    for twin in TWINS.values():
        assert repr(specs.method_from(specs.written(twin.method))) == repr(twin.method)
        steps = specs.steps_from(list(map(specs.written, twin.preprocess)), ())
        assert repr(steps) == repr(list(twin.preprocess))


def test_resolve(run, folder):
    assert run("resolve 0.csv 1.csv")[0] == 0
    table = pd.read_csv("results/profiles.csv")
    spectra, true = table[table["mode"] == "spectra"], signals("matrix")[:2].sum(axis=1)
    assert spectra.place.tolist() == list(range(300, 320))
    assert np.corrcoef(spectra.iloc[:, 2:].T, true)[:2, 2:].max(axis=0).min() > 0.99


def test_study(run):
    line = "study antioxidant --method UPLS(6) --vary noise=0.001,0.004 --replicates 4 -o table.csv"
    assert run(line)[0] == 0
    rmsep = pd.read_csv("table.csv").query("analyte == 'PDA'").rmsep.tolist()
    assert rmsep[1] > 2 * rmsep[0] > 0


def test_the_ellipse_is_where_the_test_turns():
    true = np.linspace(10, 100, 10)
    found = true + np.random.default_rng(0).normal(size=10)
    slopes, intercepts = jc.plot.ejcr(true, found, ax=Figure().add_subplot()).lines[0].get_data()
    for slope, intercept in zip(slopes[::40], intercepts[::40], strict=True):
        test = jc.merit.ejcr(true, found - (slope - 1) * true - intercept)
        assert test.statistic == pytest.approx(test.critical)


def test_importing_loads_no_library_for_files_figures_or_the_terminal():
    names = "matplotlib openpyxl h5py spc_io brukeropus tqdm pandas sklearn scipy.io optax"
    code = f"import jaxchem, sys; print([name for name in {names.split()} if name in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_command_that_dies_while_replacing_leaves_no_old_result_beside_a_new_one(
    tmp_path, monkeypatch
):
    paths, replace = [tmp_path / name for name in "abc"], atomic._replace
    output.write(dict.fromkeys(paths, b"old"))
    seen = []

    def watched(partial, path):
        seen.append({each.read_bytes() for each in paths if each.exists()})
        replace(partial, path)

    monkeypatch.setattr(atomic, "_replace", watched)
    output.write(dict.fromkeys(paths[:2], b"new"), outdated=paths[2:])
    assert seen == [{b"old"}, {b"new"}] and not paths[2].exists()
