"""Configs and output folders of released versions, which must work for good."""

import pytest
from comparing import assert_results_hold_the_files
from releases import assert_same_as_released, unpack
from running import cli

import xpure

MAPS = {
    "format1/splits": {"A": "observed", "B": "observed"},
    "format1/mock": {"sky": "mock"},
    "format1/own_simulations": {"P": "observed"},
    "eb88387/coadds": dict.fromkeys(("f093", "f145", "f225"), "observed"),
    "eb88387/filtered": {"A": "observed"},
    "eb88387/car": {"A": "observed"},
    "eb88387/quadratic": {"A": "observed"},
    "eb88387/rotated": dict.fromkeys("ABC", "observed"),
}
# The solver of optimised windows stops on its objective, at 1e-16, which fixes the windows
# themselves only to about the square root of that.
TOLERANCES = {"mock": 1e-6}


def stored_run(run, folder):
    archive, name = run.split("/")
    return unpack(archive, folder) / name


@pytest.mark.parametrize("run", MAPS)
def test_old_configs_give_the_same_numbers(run, tmp_path):
    stored = stored_run(run, tmp_path)
    out = xpure.run(stored.with_suffix(".yaml"), output=tmp_path / "new", threads=1)
    assert_same_as_released(out, stored, TOLERANCES.get(stored.name, 1e-10))


def test_an_old_folder_takes_more_realisations(tmp_path):
    """Its hash must be recognised. Nothing that enters this one depends on the processor."""
    stored = stored_run("format1/splits", tmp_path)
    cli("run", stored / "config.yaml", "--set", "simulations.count=13")
    assert '"realisations": 13' in (stored / "run.json").read_text()


@pytest.mark.parametrize("run", MAPS)
def test_old_folders_are_drawn(run, tmp_path):
    stored = stored_run(run, tmp_path)
    cli("plot", stored)
    assert "data:image/png" in (stored / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("run", MAPS)
def test_old_folders_load_whole(run, tmp_path):
    stored = stored_run(run, tmp_path)
    results = xpure.load(stored)
    assert results.maps == MAPS[run]
    assert len(results.warnings) == (stored.name == "own_simulations")
    assert_results_hold_the_files(results, stored)
