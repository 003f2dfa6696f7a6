"""The examples in the manual of release 0.1.0 still run, and give what they gave."""

import re
import shlex
import subprocess
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

from jaxchem.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.first_manual]

RELEASE = "607b16abb8617b23d3c81ce9444e1af23c900170"
ROOT = Path(__file__).resolve().parents[1]


def git(*arguments):
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8")


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The names in its own test of the manual, which find its pages and judge their results."""
    try:
        paths = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs").splitlines()
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("git does not have the commit of release 0.1.0")
    folder, test = tmp_path_factory.mktemp("release"), "tests/test_manual.py"
    for path in [test, *(path for path in paths if path.endswith(".md"))]:
        (folder / path).parent.mkdir(exist_ok=True)
        (folder / path).write_text(git("show", f"{RELEASE}:{path}"), "utf-8")
    names = {"__file__": str(folder / test)}
    exec((folder / test).read_text("utf-8"), names)
    return names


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
