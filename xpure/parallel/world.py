"""The ranks of a job. This is the only module that imports mpi4py, and only under a launcher."""

import logging
import math
import os
import pickle
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from xpure.arrays import Numbers
from xpure.errors import InputError, describe_failure
from xpure.parallel.launcher import (
    launched_size,
    launcher_rank,
    start_deadline,
    without_stale_variables,
)
from xpure.parallel.messages import messages_of, wait_for
from xpure.parallel.ranks import Bytes, Ranks
from xpure.parallel.shared_array import SharedArray
from xpure.sphere.distributed.team import ALONE, Team

T = TypeVar("T")

SHARED_FROM_BYTES = 1 << 16
ALIGNMENT = 64
LEAST_WINDOW_BYTES = 4 << 20
SHM = Path("/dev/shm")
SHM_RESERVE_BYTES = 32 << 20  # for MPI's own messages

log = logging.getLogger("xpure")


def connect() -> "World":
    """All ranks under mpirun or srun; otherwise this process alone, without touching MPI."""
    expected, rank = launched_size(), launcher_rank()
    if expected == 1 and "mpi4py.MPI" not in sys.modules:
        return World()
    with start_deadline():
        mpi = _start_mpi()
        if mpi.COMM_WORLD.size > 1:
            return World(mpi)
    if rank > 0 or (expected or 1) > 1:
        raise InputError(
            f"the launcher started {expected or 'several'} processes, but MPI sees each alone: "
            f"the launcher does not match the MPI library ({mpi.get_vendor()[0]}), or a wrapper "
            "between them closes its connection. Start xpure itself with that library's mpirun, "
            "or srun with --mpi=pmi2 or --mpi=pmix."
        )
    return World()


def _start_mpi() -> Any:
    try:
        with without_stale_variables():
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"started by an MPI launcher, but no MPI library loads ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, install the `mpich` extra, or run without the launcher."
        ) from None
    return MPI


class Group(NamedTuple):
    """A rank's team, and its `peers`: the ranks in its seat of every team, which hold its rings."""

    team: Team
    peers: "World"


class World:
    """Every method but `mine` is collective: all ranks call it, in the same order."""

    def __init__(self, mpi: Any = None, ranks: Any = None) -> None:
        self._mpi = mpi
        self.rank, self.size, self.node_size = 0, 1, 1
        self._windows: list[Any] = []
        self._unused: Bytes = np.empty(0, np.uint8)  # the rest of the last window
        self._pooled = 0
        self._has_windows = True
        self._agreed: BaseException | None = None
        self._groups = {1: Group(ALONE, self)}
        self._parts: list[World] = []
        self._communicators: list[Any] = []  # made here, and as scarce as windows
        if mpi is not None:
            self._all = ranks or mpi.COMM_WORLD
            self._node = self._all.Split_type(mpi.COMM_TYPE_SHARED)
            self._leaders = self._all.Split(0 if self._node.rank == 0 else mpi.UNDEFINED)
            self.rank, self.size, self.node_size = self._all.rank, self._all.size, self._node.size
            self._communicators = [own for own in (ranks, self._node, self._leaders) if own]
            from mpi4py.util import pkl5

            self._objects = pkl5.Intracomm(self._all)  # has no 2 GB limit

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def mine(self, tasks: Sequence[T]) -> list[T]:
        """This rank's tasks, dealt back and forth to even out costs that rise along the list."""
        return [task for index, task in enumerate(tasks) if self.owner(index) == self.rank]

    def owner(self, index: int) -> int:
        lap, seat = divmod(index, self.size)
        return self.size - 1 - seat if lap % 2 else seat

    def wait(self) -> None:
        if self.size > 1:
            wait_for(self._all.Ibarrier())

    @property
    def teams(self) -> list[Ranks]:
        """Those that this rank is in."""
        return [team for team, _ in self._groups.values() if isinstance(team, Ranks)]

    def _part(self, ranks: Any) -> "World":
        self._parts.append(World(self._mpi, ranks))
        return self._parts[-1]

    def grouped(self, size: int) -> Group:
        """In teams of a size that divides this one's, each on as few nodes as can be."""
        if size not in self._groups:
            self.wait()
            by_node = self._all.Split(0, self._node.bcast(self.rank))
            team, peers = (by_node.Split(n) for n in divmod(by_node.rank, size))
            failed, on_node = team.Dup(), self.node_values(by_node.rank // size)
            ranks = Ranks(self._mpi, team, failed, on_node.count(by_node.rank // size))
            self._groups[size] = Group(ranks, self._part(peers))
            self._communicators += [by_node, team, failed]
        return self._groups[size]

    @contextmanager
    def first(self, count: int) -> Iterator["World | None"]:
        """The world of so many ranks. The others get None, and wait at the end of the block."""
        if count == self.size:
            yield self
            return
        ranks, failure = self._all.Split(0 if self.rank < count else self._mpi.UNDEFINED), None
        part = self._part(ranks) if ranks else None
        try:
            yield part
        except InputError as error:
            if part is None or error is not part._agreed:
                raise
            failure = error
        self._agree(failure)

    def broadcast(self, value: T, owner: int = 0) -> T:
        self.wait()
        return value if self.size == 1 else self._objects.bcast(value, root=owner)

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        self.wait()
        return [value] if self.size == 1 else self._objects.gather(value) or []

    def node_values(self, value: T) -> list[T]:
        return [value] if self.size == 1 else self._node.allgather(value)

    def add_up(self, array: Numbers, *, everywhere: bool = False) -> None:
        """Sum a contiguous array over the ranks, in place, on the root or on all."""
        self.wait()
        if self.size == 1:
            return
        if everywhere:
            self._add_among(self._all)(array)
            return
        for part in messages_of(array):
            self._all.Reduce(
                self._mpi.IN_PLACE if self.is_root else part, part if self.is_root else None
            )

    def root_only(self, function: Callable[[], T]) -> T | None:
        """Run on the root, which alone gets the result. An InputError is raised on every rank."""
        for team in self.teams:
            team.is_apart = True  # so that a slip is an error, not a job that hangs
        try:
            return self.first_team_only(self._groups[1], function)
        finally:
            for team in self.teams:
                team.is_apart = False

    def first_team_only(self, group: Group, function: Callable[[], T]) -> T | None:
        """The same on the root's team. A failure of only some of its members ends the job."""
        result = failure = None
        if group.peers.is_root:
            try:
                result = function()
            except InputError as error:
                if isinstance(group.team, Ranks) and not group.team.all_fail():
                    raise
                failure = error
        self._agree(failure)
        return result

    def _agree(self, failure: InputError | None) -> None:
        self._agreed = self.broadcast(failure)
        if self._agreed is not None:
            raise self._agreed

    def on_root(self, function: Callable[[], T]) -> T:
        """As `root_only`, with the result shared."""
        return cast(T, self.share(self.root_only(function)))

    def share(self, value: T, owner: int = 0) -> T:
        """The owner's value on every rank, its large arrays read-only and held once a node."""
        if self.size == 1:
            return value
        large: list[Bytes] = []

        def keep_in_pickle(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes >= SHARED_FROM_BYTES:
                large.append(np.frombuffer(buffer.raw(), np.uint8))
            return buffer.raw().nbytes < SHARED_FROM_BYTES

        mine = self.rank == owner
        skeleton = pickle.dumps(value, 5, buffer_callback=keep_in_pickle) if mine else b""
        skeleton, sizes = self.broadcast((skeleton, [len(b) for b in large]), owner)
        if not sizes:
            return pickle.loads(skeleton)
        starts = np.cumsum([0] + [-(-size // ALIGNMENT) * ALIGNMENT for size in sizes])
        memory, is_shared = self._allocate(int(starts[-1]))
        views = [memory[start : start + size] for start, size in zip(starts, sizes)]
        for view, source in zip(views, large):
            view[:] = source
        self._spread(memory, owner, is_shared)
        return pickle.loads(skeleton, buffers=[view.data.toreadonly() for view in views])

    @contextmanager
    def shared_array(self, shape: tuple[int, ...]) -> Iterator[SharedArray]:
        """Zeros that a node holds once and any rank may write, until the block ends."""
        size = 8 * math.prod(shape)
        if self.size == 1:
            yield SharedArray(np.zeros(shape), self.wait)
        elif (memory := self._window(size, size)) is None:
            yield SharedArray(np.zeros(shape), self.wait, self._add_among(self._all))
        else:
            window, values = self._windows.pop(), memory.view(float).reshape(shape)

            def settle() -> None:
                self.wait()
                window.Fence()

            add = self._add_among(self._leaders) if self._leaders else None
            shared = SharedArray(values, settle, add, self._node)
            shared.change(lambda own: own.fill(0))
            yield shared
            window.Free()

    def _add_among(self, group: Any) -> Callable[[Numbers], None]:
        def add(array: Numbers) -> None:
            for part in messages_of(array) if group.size > 1 else ():
                group.Allreduce(self._mpi.IN_PLACE, part)

        return add

    def _allocate(self, size: int) -> tuple[Bytes, bool]:
        """Memory, and whether the node shares it. MPICH has only some 2,000 windows to give."""
        if size > len(self._unused):
            # Windows that grow with the pool stay few, and pages cost nothing until written.
            more = self._window(size, max(size, self._pooled // 4, LEAST_WINDOW_BYTES))
            if more is None:
                return np.empty(size, np.uint8), False
            self._unused, self._pooled = more, self._pooled + len(more)
        memory, self._unused = self._unused[:size], self._unused[size:]
        return memory, True

    def _window(self, least: int, size: int) -> Bytes | None:
        """Memory that the node shares: `size` bytes if there is room, or with a warning none."""
        # Containers often have a tiny /dev/shm, and overrunning it kills a process without a word.
        free = shutil.disk_usage(SHM).free if SHM.is_dir() else sys.maxsize
        size = min(size, self._all.allreduce(free, self._mpi.MIN) - SHM_RESERVE_BYTES)
        if size < least:
            _warn_of_copies(f"{SHM} is too small", "Enlarge it")
            return None
        window, memory = None, np.empty(0, np.uint8)
        if self._has_windows:
            with suppress(self._mpi.Exception):
                own = size + ALIGNMENT if self._node.rank == 0 else 0
                window = self._mpi.Win.Allocate_shared(own, 1, comm=self._node)
                memory = np.frombuffer(window.Shared_query(0)[0], np.uint8)
        if self._node.allreduce(window is not None, self._mpi.LAND):  # freeing takes them all
            self._windows.append(window)
        self._has_windows = self._all.allreduce(len(memory) > size, self._mpi.LAND)
        if not self._has_windows:
            remedy = "With Open MPI, add sm to OMPI_MCA_osc"
            _warn_of_copies("this MPI cannot make shared windows", remedy)
            return None
        start = self._node.bcast(-memory.ctypes.data % ALIGNMENT)
        return memory[start : start + size]

    def _spread(self, memory: Bytes, owner: int, is_shared: bool) -> None:
        """Copy the owner's bytes to the other nodes, or to all ranks if memory is not shared."""
        group, source = self._all, owner
        if is_shared:
            self._windows[-1].Fence()
            here = self._node.allreduce(self.rank == owner, self._mpi.LOR)
            group = self._leaders
            source = group.allgather(here).index(True) if group else 0
        for part in messages_of(memory) if group else ():
            group.Bcast(part, root=source)
        if is_shared:
            self._windows[-1].Fence()

    @contextmanager
    def job(self) -> Iterator[None]:
        """Frees shared memory at the end. A failure on one rank alone ends them all."""
        try:
            yield
        except BaseException as error:
            if self.size > 1 and error is not self._agreed:
                # Ranks often fail together. The first to speak ends the others before they do.
                time.sleep(min(0.5 * self.rank, 1.5 + 0.01 * self.rank))
                message, status = describe_failure(error)
                log.error("rank %d: %s", self.rank, message)
                sys.stderr.flush()
                time.sleep(0.1)  # lets the launcher pass the message on
                self._all.Abort(status)
                os._exit(status)  # MPICH may return before its launcher has ended this rank
            raise
        self._free()

    def _free(self) -> None:
        while self._parts:
            self._parts.pop()._free()
        self._unused, self._pooled = np.empty(0, np.uint8), 0
        while self._windows:
            self._windows.pop().Free()
        while self._communicators:
            self._communicators.pop().Free()


def _warn_of_copies(cause: str, remedy: str) -> None:
    log.warning(
        "%s, so each rank holds its own copy of maps and windows, and the job needs more memory "
        "than planned. %s, or use fewer ranks with more threads each.",
        cause,
        remedy,
    )
