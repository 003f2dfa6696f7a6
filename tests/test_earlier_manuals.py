"""The examples in the manuals of releases 0.1.0 and 0.2.0 still run, and give what they gave."""

import io
import re
import runpy
import shlex
import subprocess
import tarfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxchem.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.earlier_manuals]

ROOT = Path(__file__).resolve().parents[1]


def manual_of(commit, folder):
    """The names in a release's own test of its manual, which find its pages and judge them."""
    command = ["git", "archive", commit, "README.md", "docs", test := "tests/test_manual.py"]
    try:
        archive = subprocess.check_output(command, cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"git does not have the commit {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return runpy.run_path(str(folder / test))


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return manual_of("607b16a", tmp_path_factory.mktemp("0.1.0"))


def test_the_second_manual(subtests, tmp_path_factory):
    second = manual_of("0b9d6dc", tmp_path_factory.mktemp("0.2.0"))
    pages = [page for page in second["PAGES"] if any(second["examples"](page))]
    assert len(pages) > 20
    for page in pages:
        with subtests.test(page), pytest.MonkeyPatch.context() as monkeypatch:
            second["test_examples"](page, tmp_path_factory.mktemp("page"), monkeypatch)


def test_python_examples(release, subtests, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pages = [page for page in release["PAGES"] if release["examples"](page, "python")]
    assert len(pages) == 12
    for page in pages:
        with subtests.test(page), jax.numpy_rank_promotion("allow"):
            names = {"__name__": "__main__"}
            exec("\n".join(release["examples"](page, "python")), names)
            release["OUTCOMES"][page](names)


def run(release, page):
    script = "".join(release["examples"](page, "sh"))
    lines = re.findall(r"^(?:\.venv/bin/)?jaxchem (.*)", script, re.M)
    assert lines and [main(shlex.split(line)) for line in lines] == [0] * len(lines)


@pytest.mark.parametrize("page", ["README.md", "command-line.md"])
def test_commands_that_quantify(release, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(release, page)
    table = pd.read_csv(next(tmp_path.rglob("concentrations.csv")))
    assert np.mean(table.status == "CONVERGED") > 0.9
    known = table.dropna(subset="nominal")
    assert len(known) > 10
    for _, rows in known.groupby("analyte"):
        error = (rows.concentration - rows.nominal).to_numpy()
        assert np.sqrt(np.mean(error**2)) < 0.1 * rows.nominal.max()


def test_the_check_of_devices(release):
    run(release, "devices.md")
