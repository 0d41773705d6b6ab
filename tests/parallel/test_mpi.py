"""Real ranks: the same numbers on any count of them, and clean failures."""

import re
import subprocess

import numpy as np
import pytest
from comparing import assert_same_results
from running import (
    FORMALISMS,
    cli,
    correlated_maps,
    launcher,
    python_on_ranks,
    small_config,
    write_config,
    write_stokes,
)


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


def test_threads_do_not_change_the_keys_of_a_run_or_its_cache(tmp_path):
    """At Nside 64, BLAS would spread the sums of the pixel window over threads."""
    config, keys = small_config(nside=64, windows=None, bins={"edges": [10, 30]}), []
    for threads in ("1", "2"):
        path = write_config(tmp_path / threads, config)
        cli("run", path, "--threads", threads, env={"OPENBLAS_NUM_THREADS": threads})
        keys.append({p.name for p in path.parent.glob("xpure-cache/*/*.npz")})
    assert keys[0] and keys[0] == keys[1]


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


def test_an_unexpected_error_on_one_rank_ends_the_job():
    code = """
from xpure.pipeline.running import job
with job() as (world, _):
    1 / (world.rank - 2)
    world.wait()
"""
    done = python_on_ranks(3, code)
    assert done.returncode == 1
    assert done.stderr.count("ZeroDivisionError") == 1


def test_ranks_share_one_read_only_copy():
    code = """
import ctypes, numpy as np
from xpure.pipeline.running import job
with job() as (world, _):
    shared = world.share({"map": np.arange(1e5)} if world.rank == 1 else None, owner=1)["map"]
    assert shared[-1] == 99999 and not shared.flags.writeable
    world.wait()
    if world.rank == 0:
        ctypes.c_double.from_address(shared.ctypes.data).value = 42
    world.wait()
    print("sees", shared[0])
"""
    # MPICH can be told to treat a machine as several nodes, which must not share.
    assert python_on_ranks(3, code).stdout.count("42.0") == 3
    if (
        "HYDRA"
        in subprocess.run([launcher(1)[0], "--version"], capture_output=True, text=True).stdout
    ):
        done = python_on_ranks(4, code, MPIR_CVAR_NUM_CLIQUES="2")
        assert (done.returncode, done.stdout.count("42.0")) == (0, 2)


def test_more_arrays_are_shared_than_mpich_has_windows():
    code = """
import numpy as np
from xpure.pipeline.running import job
with job() as (world, _):
    lengths = [8200 + i for i in range(2100)] + [10**7, 9000]
    shared = [world.share(np.full(n, n), owner=i % 2) for i, n in enumerate(lengths)]
    assert all(np.array_equal(a, np.full(n, n)) for a, n in zip(shared, lengths))
    assert all(a.ctypes.data % 64 == 0 for a in shared)
"""
    done = python_on_ranks(2, code)
    assert done.returncode == 0, done.stderr
    assert "its own copy" not in done.stderr


def test_ranks_hold_copies_where_there_are_no_shared_windows():
    if "Open MPI" not in subprocess.check_output([launcher(1)[0], "--version"], text=True):
        pytest.skip("only Open MPI can be made to refuse shared windows")
    code = """
import numpy as np
from xpure.pipeline.running import job
with job() as (world, _):
    for owner in (1, 0):
        copy = world.share(np.arange(1e5) + world.rank, owner)
        assert np.array_equal(copy, np.arange(1e5) + owner) and not copy.flags.writeable
"""
    done = python_on_ranks(2, code, OMPI_MCA_osc="rdma")
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("cannot make shared windows") == 1


def test_a_launcher_without_usable_mpi_stops(tmp_path):
    config = write_config(tmp_path, small_config())
    done = cli("run", config, ranks=2, status=2, env={"MPI4PY_LIBMPI": "/no/such/libmpi.so"})
    assert done.stderr.count("no MPI library loads") == 1
    done = cli("run", config, status=2, env={"SLURM_STEP_NUM_TASKS": "4"})
    assert "does not match the MPI library" in done.stderr
    assert not (tmp_path / "out").exists()
