"""Real ranks: the arrays that they share, and failures that end them all."""

import subprocess

import pytest
from running import cli, launcher, python_on_ranks, small_config, write_config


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


def test_refused_runs_give_their_communicators_back():
    """MPI gives a new communicator the lowest free handle, and MPICH has only some 2,000."""
    code = """
from mpi4py import MPI
import xpure

def next_handles():
    made = [MPI.COMM_WORLD.Dup() for _ in range(8)]
    handles = {communicator.py2f() for communicator in made}
    for communicator in made:
        communicator.Free()
    return handles

before = next_handles()
for config in ({"maps": {}}, {"maps": {"A": "absent.fits"}, "bins": {"width": 5}}):
    try:
        xpure.run(config)
    except xpure.InputError:
        assert next_handles() == before
    else:
        raise AssertionError
"""
    done = python_on_ranks(2, code)
    assert done.returncode == 0, done.stderr
