"""Configs and output folders of released versions, which must work for good."""

import tarfile

import pytest
from running import ROOT, assert_results_hold_the_files, assert_same_results, cli

import xpure

# The solver of optimised windows stops on its objective, at 1e-16, which fixes the windows
# themselves only to about the square root of that.
TOLERANCES = {"splits": 1e-10, "own_simulations": 1e-10, "mock": 1e-6}


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(ROOT / "tests/released/format1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize("name", TOLERANCES)
def test_old_configs_give_the_same_numbers(stored, name):
    out = xpure.run(stored / f"{name}.yaml", output=stored / "new", threads=1)
    assert_same_results(out, stored / name, TOLERANCES[name])


def test_an_old_folder_takes_more_realisations(stored):
    """Its hash must be recognised. Nothing that enters this one depends on the processor."""
    cli("run", stored / "splits/config.yaml", "--set", "simulations.count=13")
    assert '"realisations": 13' in (stored / "splits/run.json").read_text()


@pytest.mark.parametrize("name", TOLERANCES)
def test_old_folders_are_drawn(stored, name):
    cli("plot", stored / name)
    assert "data:image/png" in (stored / name / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "maps"),
    [
        ("splits", {"A": "observed", "B": "observed"}),
        ("mock", {"sky": "mock"}),
        ("own_simulations", {"P": "observed"}),
    ],
)
def test_old_folders_load_whole(stored, name, maps):
    results = xpure.load(stored / name)
    assert results.maps == maps
    assert len(results.warnings) == (name == "own_simulations")
    assert_results_hold_the_files(results, stored / name)
