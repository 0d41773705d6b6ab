"""What an MPI launcher says through the environment, known without loading MPI.

A launcher's variables outlive their meaning: the shell of `srun --pty` has them, and passes them
to every command and batch job. So those that came with a shell or a batch script do not count.
"""

import os
import stat
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

from xpure.errors import InputError

SHELLS = ("sh", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish")
START_SECONDS = 300  # on a busy file system, ranks finish their imports minutes apart


class Launcher(NamedTuple):
    """The names of a launcher's environment variables. The `marks` tell one launch from another."""

    rank: str
    size: str = ""
    marks: tuple[str, ...] = ()


OPEN_MPI = Launcher("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", ("PMIX_NAMESPACE",))
MVAPICH = Launcher("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE")
PMI_PORT = Launcher("PMI_ID", marks=("PMI_PORT",))
PMI = Launcher("PMI_RANK", "PMI_SIZE", ("PMI_FD", "MPI_LOCALNRANKS"))
PMIX = Launcher("PMIX_RANK", marks=("PMIX_NAMESPACE",))
PALS = Launcher("PALS_RANKID", marks=("PALS_APID",))
SLURM = Launcher("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", ("SLURM_TASK_PID",))
# An mpirun may run inside a Slurm step, and then it is the one that knows the ranks.
LAUNCHERS = (OPEN_MPI, MVAPICH, PMI_PORT, PMI, PMIX, PALS, SLURM)


def _number(name: str) -> int | None:
    """Return the whole number in an environment variable, or None."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def _is_interactive_shell(process: psutil.Process) -> bool:
    """Return whether a process is a shell on a terminal that runs no script."""
    program, *words = process.cmdline() or [""]
    has_script = any(
        not word.startswith("-") and before not in ("--rcfile", "--init-file")
        for before, word in zip([program, *words], words)
    )
    return Path(program).name.lstrip("-") in SHELLS and not has_script and bool(process.terminal())


def _is_batch_script(process: psutil.Process) -> bool:
    """Return whether a process is the script of a Slurm batch job."""
    with suppress(psutil.Error):
        if parent := process.parent():
            title = " ".join(parent.cmdline()).strip()
            return title.startswith("slurmstepd") and title.endswith(".batch]")
    # Some sites hide the processes of other users, slurmstepd among them.
    return any(word.endswith("/slurm_script") for word in process.cmdline())


def _inherited() -> Mapping[str, str]:
    """Return the environment with which the nearest prompt or batch script began.

    That is the nearest among this process and its ancestors.
    """
    with suppress(psutil.Error, OSError):
        process = psutil.Process()
        if hasattr(sys, "ps1") and os.isatty(0):  # Python's own prompt
            return process.environ()
        while process is not None:
            if _is_interactive_shell(process) or _is_batch_script(process):
                return process.environ()
            process = process.parent()
    return {}


@cache  # MPI may later open a socket of its own under that number
def _is_closed(descriptor: int | None) -> bool:
    """Return whether a file descriptor is given, and is not an open socket."""
    try:
        return descriptor is not None and not stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    except OSError:
        return True


def _pmi_is_cut_off() -> bool:
    """Return whether PMI_FD has come without the socket that it names."""
    return _is_closed(_number("PMI_FD"))


def _launchers() -> list[Launcher]:
    """Return the launchers that started this process, the one to believe first."""
    found = [each for each in LAUNCHERS if _number(each.rank) is not None or _number(each.size)]
    before = _inherited() if found else {}
    found = [
        each
        for each in found
        if any(os.environ.get(n) != before.get(n) for n in (each.rank, each.size, *each.marks))
    ]
    if SLURM in found and _pmi_is_cut_off() and not under_mpirun():  # an earlier step's PMI
        return [each for each in found if each is not PMI]
    return found


def launcher_rank() -> int:
    """Return this process's rank according to its launcher, or 0 without one."""
    return next((_number(each.rank) or 0 for each in _launchers()), 0)


def launched_size() -> int | None:
    """Return how many processes were started together, or None if the launcher does not say."""
    launchers = _launchers()
    tasks = _number(SLURM.size) if SLURM in launchers else None
    if launchers in ([], [SLURM]):
        return tasks or 1
    if size := _number(launchers[0].size):
        return size
    return tasks if tasks is not None and tasks > 1 else None


def under_mpirun() -> bool:
    """Return whether an mpirun started the ranks. A Slurm step's tasks are then its daemons."""
    return any(name in os.environ for name in ("MPI_LOCALNRANKS", "PMI_ID", OPEN_MPI.size))


@contextmanager
def without_stale_variables() -> Iterator[None]:
    """Hide the variables that would send MPI to a launcher that is not this job's."""
    launchers = _launchers()
    stale = PMI not in launchers or PMI_PORT in launchers or _pmi_is_cut_off()
    names = ("PMI_FD", "PMI_RANK", "PMI_SIZE") if stale else ()
    hidden = {name: os.environ.pop(name) for name in names if name in os.environ}
    try:
        yield
    finally:
        os.environ.update(hidden)


WATCHDOG = """
import os, select, signal, sys
rank, seconds, message = sys.argv[1:]
if not select.select([0], [], [], int(seconds))[0]:
    print(message, file=sys.stderr, flush=True)
    os.kill(int(rank), signal.SIGKILL)
"""


@contextmanager
def start_deadline() -> Iterator[None]:
    """End this process, with a message, if the block is not over in time.

    MPI starts without releasing the interpreter, so no thread or signal handler could do this.
    """
    seconds = _number("XPURE_MPI_TIMEOUT") if "XPURE_MPI_TIMEOUT" in os.environ else START_SECONDS
    if not seconds:
        raise InputError("XPURE_MPI_TIMEOUT must be a whole number of seconds, from 1.")
    message = (
        f"xpure: error: MPI has not started after {seconds} s. Either some of the launcher's "
        "processes do not run xpure, or the launcher does not match the MPI library. Start xpure "
        "itself with that library's mpirun, or srun with --mpi=pmi2 or --mpi=pmix. If the start "
        "is only slow, raise XPURE_MPI_TIMEOUT."
    )
    words = [sys.executable, "-I", "-S", "-c", WATCHDOG, str(os.getpid()), str(seconds), message]
    with subprocess.Popen(words, stdin=subprocess.PIPE) as watchdog:
        try:
            yield
        finally:
            watchdog.kill()
