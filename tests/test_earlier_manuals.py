"""The examples in the manual of release 0.3.0 still run, and give the right results."""

import io
import runpy
import subprocess
import tarfile
from pathlib import Path

import pytest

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


def test_the_last_releases_examples(subtests, tmp_path_factory):
    """What they print may differ, as docs/upgrading.md says. What they compute is checked."""
    release = manual_of("d6ce50f", tmp_path_factory.mktemp("0.3.0"))
    release["test_examples"].__globals__["same_output"] = lambda shown, printed: True
    pages = [page for page in release["PAGES"] if release["examples"](page)]
    assert len(pages) > 20
    for page in pages:
        with subtests.test(page), pytest.MonkeyPatch.context() as monkeypatch:
            release["test_examples"](page, tmp_path_factory.mktemp("page"), monkeypatch)
