"""Configs and output folders of released versions, which must work for good."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from comparing import assert_results_hold_the_files
from releases import assert_inferred_as_released, assert_same_as_released, unpack
from running import cli, contents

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
    "format2/coadds": dict.fromkeys(("f093", "f145", "f225"), "observed"),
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


@pytest.mark.parametrize("run", MAPS)
def test_old_folders_are_inferred_again_to_rounding(run, tmp_path):
    stored = stored_run(run, tmp_path)
    for path in tmp_path.rglob("*.fits"):
        if not path.is_relative_to(stored):
            path.unlink()
    cli("infer", stored, "--set=plots=false", "--output", tmp_path / "again")
    assert_inferred_as_released(tmp_path / "again", stored)
    assert set(xpure.load(tmp_path / "again").warnings) >= set(xpure.load(stored).warnings)


@pytest.mark.long
@pytest.mark.parametrize(
    "run", ["format1/splits", "eb88387/filtered", "eb88387/car", "format2/coadds"]
)
def test_old_folders_continue_under_their_id(run, tmp_path):
    stored = stored_run(run, tmp_path)
    before = xpure.load(stored).cards
    more = f"--set=simulations.count={before['NSIMS'] + 1}"
    for fit in ("r", "A_lens"):  # the second time, the folder is of the new format
        cli("run", stored / "config.yaml", more, f"--set=fit.parameters={fit}")
        results = xpure.load(stored)
        assert results.cards["RUN_ID"] == before["RUN_ID"]
        assert results.cards["NSIMS"] == before["NSIMS"] + 1
        assert list(results.fit(results.formalisms[0])["PARAMETER"]) == [fit]


@pytest.mark.long
def test_old_folders_refuse_other_keys_and_other_inputs(tmp_path):
    stored = stored_run("eb88387/coadds", tmp_path)
    config, before = stored / "config.yaml", contents(stored)
    done = cli("run", config, "--set=theory.r=0", "--dry-run", status=2)
    assert "different config or input" in done.stderr
    with fits.open(tmp_path / "inputs/f225_2.fits", mode="update") as hdus:
        hdus[1].data["Q_STOKES"] *= 1.01
    assert "different config or input" in cli("run", config, status=2).stderr
    assert contents(stored) == before
    cli("run", config, "--overwrite")
    assert contents(stored).keys() > before.keys()


@pytest.mark.long
def test_an_old_folder_without_its_tables_gives_what_it_can(tmp_path):
    stored = stored_run("eb88387/coadds", tmp_path)
    whole = xpure.infer(xpure.load(stored), {"fit": {"parameters": ["r"]}}).fit("hybrid")
    shutil.rmtree(tmp_path / "inputs")
    kept = {path: path.read_bytes() for path in stored.rglob("*") if path.stem in ("fit", "sacc")}
    done = cli("infer", stored, "--set=null_tests.lmin=10")
    assert "what `sacc` gave is left as it was" in done.stderr and "beam_145.txt" in done.stderr
    assert "what `fit` gave is left as it was" in done.stderr
    assert set(xpure.load(stored).null_tests("hybrid")["DOF"]) == {1, 2, 4}
    assert len(kept) == 2 and all(path.read_bytes() == data for path, data in kept.items())

    message = cli("infer", stored, "--set=fit.parameters=dust", status=2).stderr
    assert "`dust` in `fit.parameters` needs" in message and "bandpass_225.txt" in message
    assert "needs the run's beams" in cli("infer", stored, "--set=sacc=true", status=2).stderr
    cli("infer", stored, "--set=fit.parameters=r")
    assert xpure.load(stored).fit("hybrid")["VALUE"] == pytest.approx(whole["VALUE"], rel=1e-10)


def test_a_changed_bandpass_is_not_taken_for_that_of_an_old_run(tmp_path):
    stored = stored_run("eb88387/coadds", tmp_path)
    bandpass = tmp_path / "inputs/bandpass_225.txt"
    np.savetxt(bandpass, np.loadtxt(bandpass) + np.array([5, 0]))
    assert "no longer give" in cli("infer", stored, "--set=fit.parameters=dust", status=2).stderr


def test_bbpower_files_need_a_noise_bias_that_old_runs_may_lack(tmp_path):
    stored = stored_run("eb88387/rotated", tmp_path)
    config = stored / "config.yaml"
    config.write_text(config.read_text().replace("  noise:", "  frequency_ghz: 93\n    noise:"))
    assert "noise_bias.fits" in cli("infer", stored, "--set=sacc=bbpower", status=2).stderr


@pytest.mark.long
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
