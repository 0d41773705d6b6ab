"""Whole runs on real ranks: the same numbers on any count of them, and clean failures."""

import re

import numpy as np
import pytest
from comparing import assert_same_results
from running import FORMALISMS, cli, correlated_maps, small_config, write_config, write_stokes


def busy_config(folder):
    """Every stage that is spread over ranks, with arrays large enough to be shared."""
    maps = {
        "A": {
            "file": write_stokes(folder / "a.fits", correlated_maps(32)),
            "noise": {"uK_arcmin": 100},
        },
        "B": {
            "noise": {"uK_arcmin": 3},
            "windows": {"pure": {"kind": "analytic", "length_arcmin": 600}},
        },
    }
    return small_config(
        nside=32,
        formalisms=FORMALISMS[1:],
        bins={"edges": [10, 22, 34, 46, 58]},
        mask={"cap": {"radius_deg": 80}},
        windows={"standard": {"kind": "analytic", "length_arcmin": 400}},
        maps=maps,
        simulations={"count": 9, "mock_data": True},
        coupling={"write_unbinned": True},
    )


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    config = busy_config(folder)
    cli("run", write_config(folder, config), env={"MPI4PY_LIBMPI": "/no/such/libmpi.so"})
    return config, folder / "out"


@pytest.mark.parametrize(("ranks", "threads"), [(1, 2), (2, 1), (3, 1)])
def test_ranks_and_threads_change_nothing(serial, tmp_path, ranks, threads):
    config, expected = serial
    done = cli("run", write_config(tmp_path, config), "--threads", threads, ranks=ranks)
    assert done.stdout.count(f"on {ranks} rank(s) with {threads} thread(s)") == 1
    assert_same_results(tmp_path / "out", expected, 1e-9)


@pytest.mark.long
def test_threads_do_not_change_the_keys_of_a_run_or_its_cache(tmp_path):
    """At Nside 64, BLAS would spread the sums of the pixel window over threads."""
    config, keys = small_config(nside=64, windows=None, bins={"edges": [10, 30]}), []
    for threads in ("1", "2"):
        path = write_config(tmp_path / threads, config)
        cli("run", path, "--threads", threads, env={"OPENBLAS_NUM_THREADS": threads})
        keys.append({p.name for p in path.parent.glob("xpure-cache/*/*.npz")})
    assert keys[0] and keys[0] == keys[1]


@pytest.mark.long
def test_more_ranks_than_rows_or_realisations(tmp_path):
    config = small_config(
        bins={"edges": [2, 30], "guard": False},
        simulations={"count": 2, "mock_data": True},
        covariance={"probes": 2},
    )
    for ranks in (0, 3):
        cli("run", write_config(tmp_path / str(ranks), config), ranks=ranks)
    assert_same_results(tmp_path / "3/out", tmp_path / "0/out", 1e-9)


@pytest.mark.parametrize("ranks", [0, 3])
@pytest.mark.parametrize(
    ("changes", "phrase"),
    [({"nsid": 16}, "Did you mean `nside`"), ({"maps": {"A": {"file": "gone.fits"}}}, "gone.fits")],
)
def test_bad_input_gives_one_message_and_status_2(tmp_path, ranks, changes, phrase):
    done = cli("run", write_config(tmp_path, small_config(**changes)), ranks=ranks, status=2)
    assert done.stderr.count(phrase) == 1
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


def test_a_failure_on_one_rank_ends_the_job(tmp_path):
    """Rank 1 meets a bad simulation while rank 0 waits for it."""
    for index in range(2):
        write_stokes(tmp_path / f"sim{index}.fits", correlated_maps(16) * [1, np.nan][index])
    config = small_config(maps={"A": {"simulations": "sim*.fits"}})
    done = cli("run", write_config(tmp_path, config), ranks=2, status=2)
    assert len(re.findall(r"error: rank 1: .*sim1\.fits", done.stderr)) == 1
