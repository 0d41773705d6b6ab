"""Whatever the launcher, and whatever an earlier one has left behind: one job, or a clear stop."""

import os
import pty
import shlex
import socket
import subprocess
import sys

import pytest
from running import environment, launcher

from xpure.parallel.launcher import LAUNCHERS, launched_size, launcher_rank

CONNECT = [
    sys.executable,
    "-c",
    "from xpure.parallel.world import connect; print(f'size={connect().size};')",
]
STEP = {"SLURM_PROCID": "1", "SLURM_STEP_NUM_TASKS": "4"}
DAEMON = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1", "MPI_LOCALNRANKS": "2"}
CUT_OFF = {"PMI_FD": "999", "PMI_RANK": "0", "PMI_SIZE": "1"}
# What `srun --mpi=pmi2 -n2 --pty bash` gives its shell, but for PMI_FD.
PROMPT = {
    "SLURM_PTY_PORT": "4000",
    "SLURM_PROCID": "0",
    "SLURM_STEP_NUM_TASKS": "2",
    "PMI_RANK": "0",
    "PMI_SIZE": "2",
}


def run(words, env=None, **options):
    options = {"capture_output": True, "text": True, "timeout": 120} | options
    return subprocess.run(words, env=environment(**env or {}), **options)


def needs_hydra():
    if "HYDRA" not in run([launcher(1)[0], "--version"]).stdout:
        pytest.skip("needs MPICH's mpirun")


@pytest.mark.parametrize(
    ("variables", "rank", "size"),
    [
        ({}, 0, 1),
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "8"}, 0, 1),
        (STEP, 1, 4),
        (STEP | {"SLURM_PTY_PORT": "4000"}, 1, 4),
        (STEP | CUT_OFF, 1, 4),
        (STEP | {"PMIX_RANK": "1"}, 1, 4),
        (STEP | {"OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_SIZE": "8"}, 5, 8),
        (DAEMON | {"PMI_ID": "1"}, 1, None),
        (DAEMON | CUT_OFF | {"PMI_RANK": "1", "PMI_SIZE": "2"}, 1, 2),
        ({"PALS_RANKID": "3"}, 3, None),
    ],
)
def test_the_launcher_that_knows_the_ranks_is_believed(monkeypatch, variables, rank, size):
    for each in LAUNCHERS:
        for name in (each.rank, each.size, *each.marks):
            monkeypatch.delenv(name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert (launcher_rank(), launched_size()) == (rank, size)


def at_a_prompt(words):
    """Type a command into a shell on a terminal, whose PMI socket never answers."""
    keyboard, terminal = pty.openpty()
    near, far = socket.socketpair()
    # A session takes the first terminal that it opens for its own.
    shell = ["sh", "-c", f"exec bash --norc <> {os.ttyname(terminal)}"]
    variables = PROMPT | {"PMI_FD": str(near.fileno()), "XPURE_MPI_TIMEOUT": "30", "HISTFILE": ""}
    with near, far, os.fdopen(keyboard, "w") as keys, os.fdopen(terminal):
        print(f"{shlex.join(words)}; exit", file=keys, flush=True)
        return run(shell, variables, pass_fds=[near.fileno()], start_new_session=True)


@pytest.mark.parametrize(("ranks", "size"), [(0, 1), (2, 2)])
def test_a_prompt_does_not_pass_on_its_launch(ranks, size):
    done = at_a_prompt([*launcher(ranks), *CONNECT])
    assert done.stdout.count(f"size={size};") == size, done.stderr


def test_ranks_that_meet_through_a_port_are_one_job():
    needs_hydra()
    done = at_a_prompt([*launcher(2), "-pmi-port", *CONNECT])
    assert done.stdout.count("size=2;") == 2, done.stderr


def test_a_wrapper_that_closes_the_connection_gives_a_stop():
    needs_hydra()
    wrapper = [sys.executable, "-c", "import subprocess, sys; subprocess.run(sys.argv[1:])"]
    done = run([*launcher(2), *wrapper, *CONNECT])
    assert done.stderr.count("MPI sees each alone") == 2
    assert "size=" not in done.stdout


def test_a_start_that_never_returns_gives_a_stop():
    absent = [":", "-n", "1", "sleep", "100"]
    done = run([*launcher(1), *CONNECT, *absent], {"XPURE_MPI_TIMEOUT": "1"})
    assert done.returncode != 0
    assert done.stderr.count("MPI has not started after 1 s") == 1


def test_a_bad_timeout_is_refused():
    done = run(CONNECT, STEP | {"XPURE_MPI_TIMEOUT": "5min"})
    assert "XPURE_MPI_TIMEOUT must be a whole number" in done.stderr
