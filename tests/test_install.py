"""Installed away from the checkout, with no compiler and no MPI."""

import os
import shutil
import subprocess
import sys
import venv

import pytest
from running import ROOT

SMALL = [
    "nside=32",
    "bins={lmin: 10, width: 18}",
    "windows.standard.length_arcmin=300",
    "simulations.count=8",
    "formalisms=hybrid",
]


def call(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree as a repository of its own, so that uncommitted work is tested too."""
    folder = tmp_path_factory.mktemp("source") / "xpure"
    ignored = shutil.ignore_patterns(".*", "__pycache__", "runs", "docs", "tests", "xpure-cache")
    shutil.copytree(ROOT, folder, ignore=ignored)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
        call("git", *words, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def clean_environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder)
    return folder / "bin"


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_the_quickstart_runs_when_installed(repository, clean_environment, tmp_path, source):
    target = f"git+file://{repository}"
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, repository)
        (target,) = tmp_path.glob("*.whl")
    pip = sys.executable, "-m", "pip", "--python", clean_environment / "python"
    call(*pip, "uninstall", "--yes", "xpure")
    call(*pip, "install", "--no-compile", "--only-binary", ":all:", "--no-binary", "xpure", target)

    options = {"cwd": tmp_path, "env": {k: v for k, v in os.environ.items() if k != "PYTHONPATH"}}
    xpure = clean_environment / "xpure"
    assert "paper_balloon" in call(xpure, "example", **options)
    (tmp_path / "quickstart.yaml").write_text(call(xpure, "example", "quickstart", **options))
    call(
        xpure, "run", "quickstart.yaml", *(word for s in SMALL for word in ("--set", s)), **options
    )
    assert (tmp_path / "runs/quickstart/report.html").exists()
    assert list(clean_environment.parent.glob("lib/*/site-packages/xpure/py.typed"))
