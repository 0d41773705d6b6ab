"""The id of a run, which follows what was read and nothing that was computed."""

import shutil

import numpy as np
import pytest
from running import cap_mask, correlated_maps, small_config, write_config, write_stokes, write_table

import xpure
from xpure.inputs.settings import load_config
from xpure.inputs.survey import read_survey
from xpure.sphere.distributed.team import ALONE
from xpure.sphere.grids.healpix import Healpix

INSIDE = np.flatnonzero(cap_mask(16))[100]
OUTSIDE = np.flatnonzero(cap_mask(16) == 0)[100]
CONFIG = small_config(
    mask="mask.fits",
    convert={"nside": True},
    maps={
        "A": {
            "file": "map.fits",
            "beam": "beam.txt",
            "noise": {"uK_arcmin": 300, "hits": "hits.fits"},
            "templates": "template*.fits",
            "remove": "dipole",
        },
        "B": {"file": "fine.fits"},
    },
)


def write_inputs(folder, changed=None, pixel=INSIDE):
    """Write the same files each time, but for one number in the one that is `changed`."""

    def values(name, array):
        array = array.copy()
        array[..., pixel % array.shape[-1]] *= 1 - 1e-9 * (name == changed)
        return array

    folder.mkdir(exist_ok=True)
    write_stokes(folder / "map.fits", values("map", correlated_maps(16)))
    write_stokes(folder / "template1.fits", values("template", correlated_maps(16, 1)))
    write_stokes(folder / "fine.fits", values("fine", correlated_maps(32)))
    write_table(folder / "mask.fits", {"MASK": values("mask", cap_mask(16))})
    write_table(folder / "hits.fits", {"HITS": values("hits", np.linspace(1, 3, 3072))})
    np.savetxt(folder / "beam.txt", np.c_[np.arange(48), values("beam", np.linspace(1, 0.5, 48))])
    return write_config(folder, CONFIG)


def run_id(config, *overrides):
    return read_survey(load_config(config, overrides), ALONE)[0].key


@pytest.mark.parametrize("name", ["map", "template", "fine", "mask", "hits", "beam"])
def test_one_number_in_any_input_changes_it(tmp_path, name):
    assert run_id(write_inputs(tmp_path)) != run_id(write_inputs(tmp_path, name))


def test_places_unused_pixels_and_keys_of_inference_do_not(tmp_path):
    first = run_id(write_inputs(tmp_path / "here"))
    assert run_id(shutil.copytree(tmp_path / "here", tmp_path / "there") / "run.yaml") == first
    config = write_inputs(tmp_path / "here", "map", OUTSIDE)
    assert run_id(config, "fit.parameters=r", "null_tests.lmin=9", "covariance.probes=3") == first
    assert run_id(config, "simulations.seed=2") != first


def test_a_folder_continues_where_computed_values_round_otherwise(tmp_path, monkeypatch):
    """As they do under another version of NumPy, or on another processor."""
    config = write_inputs(tmp_path)
    first = xpure.load(xpure.run(config)).cards["RUN_ID"]
    window = Healpix.window
    monkeypatch.setattr(Healpix, "window", lambda *both: window(*both) * (1 + 4e-16))
    assert xpure.load(xpure.run(config)).cards["RUN_ID"] == first


def test_it_is_the_same_in_every_release(tmp_path):
    """Folders store it, so a change here makes them refuse their own configs."""
    ramp = np.arange(3 * 3072).reshape(3, -1) % 17 / 8
    write_stokes(tmp_path / "map.fits", ramp, "mK")
    write_table(tmp_path / "mask.fits", {"MASK": 1.0 * (np.arange(3072) < 2000)})
    (tmp_path / "beam.txt").write_bytes(b"".join(b"%d 1\n" % ell for ell in range(48)))
    config = small_config(mask="mask.fits", maps={"A": {"file": "map.fits", "beam": "beam.txt"}})
    assert run_id(write_config(tmp_path, config)) == "c3042066463c1bd9d19bceda52d11533"
