"""What an MPI launcher says through the environment, known without loading MPI."""

import os
from collections.abc import Sequence

MPI_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")
MPI_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PALS_RANKID")


def _variable(names: Sequence[str]) -> int | None:
    return next((int(os.environ[n]) for n in names if os.environ.get(n, "").isdigit()), None)


def launcher_rank() -> int:
    return _variable((*MPI_RANKS, "SLURM_PROCID")) or 0


def launched_size() -> int | None:
    """How many processes were started together; None under a launcher that does not say."""
    interactive = "SLURM_PTY_PORT" in os.environ  # such a shell is one task, whatever its step has
    size = _variable(MPI_SIZES if interactive else (*MPI_SIZES, "SLURM_STEP_NUM_TASKS"))
    return size or (None if _variable(MPI_RANKS) is not None and not interactive else 1)
