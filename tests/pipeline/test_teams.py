"""Real ranks that share one map: the same numbers, hashes and cache in any teams."""

import json
import re

import numpy as np
import pytest
from comparing import assert_same_results
from running import cli, correlated_maps, run, small_config, write_config, write_stokes, write_table
from scipy import sparse
from team_runs import in_teams, on_car, on_healpix, run_all, with_own_maps, with_splits


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    """For a maker of configs: its config, and the output of one process."""
    made = {}

    def of(make):
        if make not in made:
            folder = tmp_path_factory.mktemp(make.__name__)
            made[make] = (config := make(folder)), run(folder, config)
        return made[make]

    return of


def run_id(out):
    return json.loads((out / "run.json").read_text())["run_id"]


def assert_same_in_teams(alone, folder, ranks, sizes, makers):
    cases = {f"{make.__name__}{size}": (make, size) for make in makers for size in sizes}
    configs = {name: in_teams(alone(make)[0], size) for name, (make, size) in cases.items()}
    done = run_all(folder, ranks, configs)
    for name, (make, _) in cases.items():
        assert_same_results(folder / name / "out", alone(make)[1], 1e-9)
        assert run_id(folder / name / "out") == run_id(alone(make)[1])
    return done


@pytest.mark.parametrize(
    ("ranks", "sizes"),
    [
        (1, [2]),
        (2, [1, 2]),
        *(pytest.param(ranks, [1, 2, "all"], marks=pytest.mark.long) for ranks in (3, 5)),
    ],
)
def test_teams_change_nothing_on_either_grid(alone, tmp_path, ranks, sizes):
    done = assert_same_in_teams(alone, tmp_path, ranks, sizes, [on_healpix, on_car])
    taken = [int(size) for size in re.findall(r"ranks a task: (\d+) for inputs", done.stdout)]
    assert taken == [ranks if size == "all" else size for size in sizes if ranks > 1] * 2
    assert done.stderr.count(f"1 of the {ranks} ranks stay idle") == 2 * (ranks > 2)


@pytest.mark.long
def test_conversions_splits_and_own_maps_work_in_teams(alone, tmp_path):
    done = assert_same_in_teams(alone, tmp_path, 3, ["all"], [with_splits, with_own_maps])
    assert "whole maps for converting maps, on one rank" in done.stdout
    assert "whole maps for `noise: from_splits`, on one rank" in done.stdout


def test_any_teams_take_up_the_cache_of_a_single_rank(alone, tmp_path):
    made = {make.__name__: alone(make) for make in (on_healpix, on_car, with_own_maps)}
    configs = {
        name: in_teams(config, "all") | {"cache": out.parent / "xpure-cache"}
        for name, (config, out) in made.items()
    }
    counts = re.findall(r"(\d+) (?:computed|to compute), ", run_all(tmp_path, 3, configs).stdout)
    assert len(counts) > 12 and set(counts) == {"0"}


def test_auto_gives_one_map_to_all_ranks_and_realisations_to_each(tmp_path):
    """At Nside 256, where teams begin to pay. They lie on two nodes."""
    config = small_config(
        nside=256,
        lmax_signal=60,
        mask={"cap": {"radius_deg": 35}},
        simulations={"count": 8, "mock_data": True},
    )
    done = run_all(tmp_path, 2, {"auto": config}, MPIR_CVAR_NUM_CLIQUES="2")
    assert "2 for inputs, windows, coupling, observed; 1 for realisations" in done.stdout
    assert_same_results(tmp_path / "auto/out", run(tmp_path, config), 1e-9)


def test_steps_that_need_whole_maps_say_so_and_work(tmp_path):
    sparse.save_npz(tmp_path / "matrix.npz", sparse.diags_array(np.linspace(0.8, 1, 576)).tocsr())
    base = small_config(
        nside=4,
        bins={"edges": [2, 5, 8]},
        mask={"cap": {"radius_deg": 80}},
        windows={"pure": {"kind": "analytic", "length_arcmin": 3000}},
        simulations={"count": 2, "mock_data": True},
    )
    keys = {"noise": {"uK_arcmin": 3}}
    matrix = {"matrix": tmp_path / "matrix.npz", "ordering": "ring"}
    configs = {
        "quadratic": base | {"formalisms": ["hybrid", "quadratic"], "maps": {"A": keys}},
        "matrix": base | {"maps": {"A": keys | {"filter": matrix}}},
    }
    done = run_all(tmp_path, 2, {name: in_teams(own, 2) for name, own in configs.items()})
    assert "whole maps for the quadratic estimator, on every node" in done.stdout
    assert "2 for windows, coupling, observed, realisations" in done.stdout
    assert "whole maps for an observation matrix, on every node" in done.stdout
    assert done.stderr.count("`ranks_per_task` is taken to be 1") == 1
    for name, config in configs.items():
        assert_same_results(tmp_path / name / "out", run(tmp_path, config), 1e-8)


def test_bad_pixels_on_one_member_give_one_message_with_idle_ranks_too(tmp_path):
    maps = correlated_maps(16)
    maps[0, -3:] = np.nan
    config = small_config(mask=None, maps={"A": write_stokes(tmp_path / "a.fits", maps)})
    done = cli("run", write_config(tmp_path, in_teams(config, 2)), ranks=3, status=2)
    assert re.findall(r"error: (.*)absent in (\d+) pixels", done.stderr)[0][1] == "3"
    assert done.stderr.count("error:") == 1 and "Abort" not in done.stderr


def test_a_failure_that_one_member_alone_meets_ends_the_job(tmp_path):
    """Only the southern rank finds that the simulation lists a pixel twice."""
    pixels = np.append(np.arange(3072), 3071)
    maps = dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), correlated_maps(16)[:, pixels]))
    write_table(tmp_path / "sim0.fits", {"PIXEL": pixels} | maps, "uK", NSIDE=16)
    config = small_config(mask=None, maps={"A": {"simulations": "sim*.fits"}})
    done = cli("run", write_config(tmp_path, in_teams(config, 2)), ranks=2, status=2)
    assert len(re.findall(r"error: rank 1: .*lists some pixels twice", done.stderr)) == 1
    assert done.stderr.count("error:") == 1
