"""Filters beside the other features: ranks, the cache, job arrays, splits and coadds."""

import re

import numpy as np
import pytest
from comparing import assert_results_hold_the_files, assert_same_results
from filtered_skies import ring_scan
from running import cli, correlated_maps, run, small_config, stack, write_config, write_stokes
from scipy import sparse

import xpure

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    """One map of each kind, and their output folder."""
    folder, rng = tmp_path_factory.mktemp("filtered"), np.random.default_rng(0)
    matrix = sparse.eye_array(9216) - 0.01 * sparse.random(9216, 9216, 2e-3, random_state=rng)
    sparse.save_npz(folder / "matrix.npz", matrix.tocsr())
    noise = {"noise": {"uK_arcmin": 3}}
    dust = write_stokes(folder / "dust.fits", correlated_maps(16))
    maps = {
        "A": noise | {"filter": {"ring_polynomial": 1}, "templates": [dust]},
        "B": noise | {"filter": {"matrix": folder / "matrix.npz", "ordering": "ring"}},
        "C": noise | {"remove": "dipole"},
    }
    config = small_config(
        maps=maps,
        simulations={"count": 8, "mock_data": True},
        covariance={"probes": 2},
        coupling={"precision": 0.4},
    )
    return config, run(folder, config)


@pytest.mark.long
def test_ranks_change_nothing_and_lost_pieces_are_computed_again(serial, tmp_path):
    config, expected = serial
    path = write_config(tmp_path, config)
    cli("run", path, ranks=3)
    assert_same_results(tmp_path / "out", expected, 1e-9)
    pieces = sorted(tmp_path.glob("xpure-cache/filters/*.npz"))
    for piece in pieces[::2]:
        piece.unlink()
    log = cli("run", path, "--set", "plots=true", ranks=2).stdout
    counts = np.array(re.findall(r"pieces: (\d+) computed, (\d+) from the cache", log), int)
    assert counts.sum(axis=0).tolist() == [len(pieces[::2]), len(pieces[1::2])]
    assert_same_results(tmp_path / "out", expected, 1e-9)
    assert (tmp_path / "out/plots/transfer_A_x_A.png").exists()


@pytest.mark.long
def test_a_job_array_probes_in_its_set_up(serial, tmp_path):
    config, expected = serial
    path = write_config(tmp_path, config)
    cli("run", path, "--setup-only")
    for arguments in (["--part", "0/2"], []):
        log = cli("run", path, *arguments).stdout
        assert set(re.findall(r"pieces: (\d+) computed", log)) == {"0"}
    assert_same_results(tmp_path / "out", expected, 1e-9)


def test_results_hold_the_files(serial):
    assert_results_hold_the_files(xpure.load(serial[1]), serial[1])


@pytest.mark.parametrize("degrees", [(1, 1), (0, 2)])
def test_coadds_of_filtered_splits_are_unbiased_and_have_their_errors(degrees):
    noise = {"uK_arcmin": 5, "knee": {"ell": 10, "alpha": -2}}
    maps = {n: {"noise": noise, "filter": {"ring_polynomial": d}} for n, d in zip("AB", degrees)}
    config = small_config(
        maps={name: keys | {"fields": "QU"} for name, keys in maps.items()},
        splits={"sky": ["A", "B"]},
        pairs="coadds",
        simulations={"count": 300},
        covariance={"probes": 20},
    )
    results, names = xpure.analyse(config, threads=1), ("EE", "BB", "EB")
    summary = results.summary("hybrid", "sky")
    mean, expected, sigma, trace = (
        stack(summary, s, names) for s in ("_MEAN", "_EXPECTED", "_STD", "_TRACE")
    )
    assert np.abs((mean - expected) / sigma).max() < 3.5 * np.hypot(300**-0.5, 0.1)
    assert np.abs(trace / sigma - 1).max() < 0.2  # the scatter is known to 5%
    difference = results.splits("hybrid", "sky/DIFF_1_2")
    null = stack(difference, "_MEAN", names) / stack(difference, "_STD", names)
    assert np.abs(null).max() < 3.5 * np.hypot(300**-0.5, 0.1)


def test_noise_from_filtered_splits_is_not_filtered_again():
    scan, rng = ring_scan(32, 40, [16, 32, 48, 64]), np.random.default_rng(0)
    keys = {"filter": {"ring_polynomial": 2}, "noise": "from_splits", "fields": "QU"}
    maps = {name: keys | {"file": scan.noise(rng)} for name in "ABCD"}
    changes = {"maps": maps, "splits": {"sky": list(maps)}, "pairs": "coadds"}
    changes |= {"formalisms": ["standard"], "coupling": {"precision": 0.5}}
    measured = xpure.analyse(scan.config | changes, threads=1)
    true = {name: own | {"noise": {"uK_arcmin": 2}} for name, own in maps.items()}
    modelled = xpure.analyse(scan.config | changes | {"maps": true}, threads=1)
    ratio = np.divide(*(r.noise_bias("standard", "sky")["EE"] for r in (measured, modelled)))
    assert np.abs(ratio - 1).max() < 0.15  # three differences of 90 modes give 9%
