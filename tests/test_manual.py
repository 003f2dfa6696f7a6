"""Every example in the README and the manual runs, and gives what its page leads one to expect."""

import re
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxchem as jc
from jaxchem.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page].read_text("utf-8"), re.DOTALL)


def quantified(names, within=0.1):
    data, found = names["data"], names["found"]
    true = np.asarray(data.Y)[:, : found.concentrations.shape[1]]
    assert np.all(jc.merit.rmsep(true, found.concentrations) < within * true.max(axis=0))


def converged(*results):
    return lambda names: np.testing.assert_array_equal([names[r].status for r in results], 0)


def designed(names):
    assert names["simulated"] == pytest.approx(np.array(names["predicted"]), rel=0.03)
    assert names["simulated"][1] < 0.9 * names["simulated"][0]


def extended(names):
    assert np.max(names["capped"].concentrations[:, 0]) <= 0.8 + 1e-9
    assert names["kinetics"].model.rate == pytest.approx(0.7)
    quantified(names)


def drawn_and_searched(names):
    assert Path("drinks.png").stat().st_size > 10_000
    assert np.all(jc.merit.relative_error(names["data"].Y, names["predicted"]) < 10)


def banded(names):
    converged("fit", "bands")(names)
    quantified(names)


def studied(names):
    assert len(names["table"]["rmsep"]) == 16 and np.all(np.isfinite(names["table"]["rmsep"]))


OUTCOMES = {
    "README.md": quantified,
    "calibration.md": quantified,
    "chromatograms.md": quantified,
    "devices.md": quantified,
    "extending.md": extended,
    "files.md": drawn_and_searched,
    "gradients.md": designed,
    "hard-models.md": quantified,
    "interferents.md": quantified,
    "moving-peaks.md": quantified,
    "resolution.md": converged("fit"),
    "standards.md": lambda names: np.testing.assert_equal(
        np.flatnonzero(names["model"].standards.status), [7]
    ),
    "studies.md": studied,
    "uncertainty.md": banded,
}


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")])
@pytest.mark.slow
def test_python_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with jax.numpy_rank_promotion("allow"):
        exec("\n".join(examples(page, "python")), names)
        OUTCOMES[page](names)


@pytest.mark.parametrize("page", ["README.md", "command-line.md"])
@pytest.mark.slow
def test_commands(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in re.findall(r"^(?:\.venv/bin/)?jaxchem (.*)", "".join(examples(page, "sh")), re.M):
        assert main(shlex.split(line)) == 0
    assert "CONVERGED" in next(tmp_path.rglob("concentrations.csv")).read_text("utf-8-sig")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text("utf-8"))
    for target, anchor in links:
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
