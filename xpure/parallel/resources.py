"""The cores and memory that a job may use, cgroup and Slurm limits included."""

import math
import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import ducc0
import psutil
from threadpoolctl import threadpool_limits

from xpure.errors import InputError
from xpure.parallel.launcher import under_mpirun
from xpure.parallel.world import World
from xpure.sphere.distributed.team import Team

CGROUP_ROOT = Path("/sys/fs/cgroup")
CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def _cgroup_folders(controller: str, root: Path, membership: Path) -> Iterator[Path]:
    """Yield the folders of this process's cgroups and their ancestors, under version 1 or 2.

    Any of them may set a limit.
    """
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, cgroup = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                relative = Path(cgroup.lstrip("/"))
                for part in (relative, *relative.parents):
                    yield root / (controller if controllers else "") / part


def _numbers(path: Path) -> list[int]:
    """Read the whole numbers in a file: none if it is absent or says that there is no limit."""
    try:
        words = path.read_text().split()
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdigit() for word in words) else []


def cgroup_memory(root: Path = CGROUP_ROOT, membership: Path = CGROUP_MEMBERSHIP) -> float:
    """Return the bytes that this process's cgroups allow, or infinity."""
    limits = [
        number
        for folder in _cgroup_folders("memory", root, membership)
        for number in _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    ]
    return min(limits, default=math.inf)


def cgroup_cores(root: Path = CGROUP_ROOT, membership: Path = CGROUP_MEMBERSHIP) -> float:
    """Return the cores that this process's cgroups allow, or infinity."""
    # A folder has the quota and its period in one file under version 2, and in two under version 1.
    quotas = [
        _numbers(folder / "cpu.max")
        + _numbers(folder / "cpu.cfs_quota_us")
        + _numbers(folder / "cpu.cfs_period_us")
        for folder in _cgroup_folders("cpu", root, membership)
    ]
    return min((quota[0] / quota[1] for quota in quotas if len(quota) == 2), default=math.inf)


def _setting(name: str) -> float:
    """Return the positive number that an environment variable lists first, or infinity."""
    value = os.environ.get(name, "").split(",")[0]
    return int(value) if value.isdigit() and int(value) > 0 else math.inf


def slurm_cores() -> float:
    """Return the CPUs that Slurm gives the ranks on this node, or infinity."""
    step = _setting("SLURM_CPUS_ON_NODE")
    if not under_mpirun():
        return step
    # That step may be sized for mpirun's one daemon, while the ranks fill the job's share.
    # The list reads as in "16(x2),8", and nothing here says which entry is this node's.
    job = re.findall(r"(?:^|,)(\d+)", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    return max(step, min(map(int, job), default=0))


def slurm_memory() -> float:
    """Return the bytes that Slurm gives the ranks on this node, or infinity."""
    # A job sets one of the two, and may inherit the other. Refuse only what fits neither.
    limits = (_setting("SLURM_MEM_PER_NODE"), _setting("SLURM_MEM_PER_CPU") * slurm_cores())
    return max(filter(math.isfinite, limits), default=math.inf) * 2**20


def memory_limit(ranks_on_node: int) -> tuple[float, str]:
    """Return the bytes that this node's ranks may use together, and what sets that limit."""
    in_use = psutil.Process().memory_info().rss * ranks_on_node
    return min(
        (psutil.virtual_memory().available + in_use, "the free memory"),
        (cgroup_memory(), "the cgroup limit"),
        (slurm_memory(), "the Slurm allocation"),
    )


def cores_per_rank(world: World) -> float:
    """Return this rank's share of the cores that the job may use on its node. Collective."""
    affinity = getattr(os, "sched_getaffinity", None)
    own_cores = affinity(0) if affinity else set(range(os.cpu_count() or 1))
    together = set().union(*world.node_values(own_cores))
    node = min(len(together), cgroup_cores(), slurm_cores())
    return min(len(own_cores), node / world.node_size)


def default_threads(cores: float) -> int:
    """Return the threads for a rank with so many cores, within what OpenMP and Slurm are told."""
    return max(int(min(cores, _setting("OMP_NUM_THREADS"), _setting("SLURM_CPUS_PER_TASK"))), 1)


@contextmanager
def thread_limit(threads: int) -> Iterator[None]:
    """Give ducc0 and BLAS exactly this many threads, whatever OMP_NUM_THREADS says."""
    before = ducc0.misc.thread_pool_size()
    ducc0.misc.resize_thread_pool(threads)
    try:
        with threadpool_limits(threads):
            yield
    finally:
        ducc0.misc.resize_thread_pool(before)


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    with suppress(OSError):  # unlike getrusage, this does not count the parent before an exec
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def require_room(team: Team, nbytes: float, remedy: str, whole: float = 0) -> None:
    """Raise an InputError unless this node has room for its share of a team's maps.

    The team holds `nbytes` between its members, and the lead needs `whole` bytes besides.
    """
    share = nbytes * team.on_node / team.size
    require_memory(share + whole if team.leads else share, team.on_node, remedy)


def require_memory(needed: float, ranks_on_node: int, remedy: str) -> None:
    """Raise an InputError that ends with `remedy`, unless this node has `needed` bytes."""
    limit, source = memory_limit(ranks_on_node)
    if needed > limit:
        raise InputError(
            f"this job needs about {needed / 1e9:.2f} GB on a node, but {source} is "
            f"{limit / 1e9:.2f} GB. {remedy}"
        )
