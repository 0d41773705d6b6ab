"""The ranks of a job. This is the only module that imports mpi4py, and only under a launcher."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, cast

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
from xpure.parallel.ranks import Ranks
from xpure.parallel.shared_array import SharedArray
from xpure.parallel.shared_memory import SharedMemory
from xpure.sphere.distributed.team import ALONE, T, Team

log = logging.getLogger("xpure")


def connect() -> "World":
    """Return the world of all ranks under mpirun or srun; else of this process, without MPI."""
    expected, rank = launched_size(), launcher_rank()
    if expected == 1 and "mpi4py.MPI" not in sys.modules:
        return World()
    with start_deadline():
        mpi = _start_mpi()
        if mpi.COMM_WORLD.size > 1:
            return World(mpi)
    if rank > 0 or (expected is not None and expected > 1):
        raise InputError(
            f"the launcher started {expected or 'several'} processes, but MPI sees each alone: "
            f"the launcher does not match the MPI library ({mpi.get_vendor()[0]}), or a wrapper "
            "between them closes its connection. Start xpure itself with that library's mpirun, "
            "or srun with --mpi=pmi2 or --mpi=pmix."
        )
    return World()


def _start_mpi() -> Any:
    """Import and return mpi4py's MPI, which starts the library."""
    try:
        with without_stale_variables():
            from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        raise InputError(
            f"started by an MPI launcher, but no MPI library loads ({str(error).splitlines()[0]}). "
            "Load your site's MPI module, install the `mpich` extra, or run without the launcher."
        ) from None
    return MPI


class TeamAndPeers(NamedTuple):
    """A rank's team, and its `peers`: the ranks in its seat of every team, which hold its rings."""

    team: Team
    peers: "World"


class World:
    """The ranks of a job, or those of the communicator `ranks`. Without `mpi`, one process.

    Every method but `mine` and `owner` is collective: all ranks call it, in the same order.
    """

    def __init__(self, mpi: Any = None, ranks: Any = None) -> None:
        self._mpi = mpi
        self.rank, self.size, self.node_size = 0, 1, 1
        self._agreed: BaseException | None = None  # the last failure that all ranks raised
        self._teams = {1: TeamAndPeers(ALONE, self)}  # by their size
        self._parts: list[World] = []
        self._communicators: list[Any] = []  # made here, and MPICH has only some 2,000 to give
        if mpi is not None:
            self._all = mpi.COMM_WORLD if ranks is None else ranks
            self._node = self._all.Split_type(mpi.COMM_TYPE_SHARED)
            leaders = self._all.Split(0 if self._node.rank == 0 else mpi.UNDEFINED)
            self._memory = SharedMemory(mpi, self._all, self._node, leaders)
            self.rank, self.size, self.node_size = self._all.rank, self._all.size, self._node.size
            self._communicators = [made for made in (ranks, self._node, leaders) if made]
            from mpi4py.util import pkl5

            self._objects = pkl5.Intracomm(self._all)  # has no 2 GB limit

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def mine(self, tasks: Sequence[T]) -> list[T]:
        """Return this rank's share of the tasks, as `owner` deals them."""
        return [task for index, task in enumerate(tasks) if self.owner(index) == self.rank]

    def owner(self, index: int) -> int:
        """Return the rank that does the task of this index.

        Tasks are dealt back and forth, to even out costs that rise along the list.
        """
        lap, seat = divmod(index, self.size)
        return self.size - 1 - seat if lap % 2 else seat

    def wait(self) -> None:
        """Wait until all ranks have come here."""
        if self.size > 1:
            wait_for(self._all.Ibarrier())

    @property
    def teams(self) -> list[Ranks]:
        """The teams of several ranks that this rank is in: one for each size that was asked for."""
        return [team for team, _ in self._teams.values() if isinstance(team, Ranks)]

    def _part(self, ranks: Any) -> "World":
        """Return the world of a communicator of some of the ranks. It is freed with this one."""
        self._parts.append(World(self._mpi, ranks))
        return self._parts[-1]

    def in_teams(self, size: int) -> TeamAndPeers:
        """Divide the ranks into teams of `size`, and return this rank's team and peers.

        `size` divides the world's. Each team lies on as few nodes as can be.
        """
        if size not in self._teams:
            self.wait()
            by_node = self._all.Split(0, self._node.bcast(self.rank))
            number, seat = divmod(by_node.rank, size)
            members, peers = by_node.Split(number), by_node.Split(seat)
            failed = members.Dup()
            team = Ranks(self._mpi, members, failed, on_node=self.node_values(number).count(number))
            self._teams[size] = TeamAndPeers(team, self._part(peers))
            self._communicators += [by_node, members, failed]
        return self._teams[size]

    @contextmanager
    def first(self, count: int) -> Iterator["World | None"]:
        """Give the first `count` ranks a world of their own for the block.

        The others get None, and wait at the end of the block.
        """
        if count == self.size:
            yield self
            return
        ranks = self._all.Split(0 if self.rank < count else self._mpi.UNDEFINED)
        part = self._part(ranks) if ranks else None
        failure = None
        try:
            yield part
        except InputError as error:
            if part is None or error is not part._agreed:
                raise
            failure = error
        self._agree(failure)

    def broadcast(self, value: T, owner: int = 0) -> T:
        """Return a copy of the owner's value on every rank."""
        self.wait()
        return value if self.size == 1 else self._objects.bcast(value, root=owner)

    def gather(self, value: T) -> list[T]:
        """Return every rank's value on the root, and an empty list elsewhere."""
        self.wait()
        values: Any = [value] if self.size == 1 else self._objects.gather(value)
        return values if self.is_root else []

    def node_values(self, value: T) -> list[T]:
        """Return the values of all ranks on this rank's node."""
        return [value] if self.size == 1 else self._node.allgather(value)

    def add_up(self, array: Numbers, *, everywhere: bool = False) -> None:
        """Sum a contiguous array over the ranks, in place, on the root or on all."""
        self.wait()
        if self.size == 1:
            return
        for part in messages_of(array):
            if everywhere:
                self._all.Allreduce(self._mpi.IN_PLACE, part)
            elif self.is_root:
                self._all.Reduce(self._mpi.IN_PLACE, part)
            else:
                self._all.Reduce(part, None)

    def root_only(self, function: Callable[[], T]) -> T | None:
        """Run a function on the root, which alone gets the result.

        An InputError is raised on every rank.
        """
        for team in self.teams:
            team.is_apart = True  # so that a slip is an error, not a job that hangs
        try:
            return self.first_team_only(self._teams[1], function)
        finally:
            for team in self.teams:
                team.is_apart = False

    def first_team_only(self, teams: TeamAndPeers, function: Callable[[], T]) -> T | None:
        """Run a function on the root's team, which alone gets the result.

        `teams` comes from `in_teams`. An InputError of the whole team is raised on every rank. A
        failure of only some of its members ends the job.
        """
        result = failure = None
        if teams.peers.is_root:
            try:
                result = function()
            except InputError as error:
                if isinstance(teams.team, Ranks) and not teams.team.all_fail():
                    raise
                failure = error
        self._agree(failure)
        return result

    def _agree(self, failure: InputError | None) -> None:
        """Raise the root's failure on every rank, if it had one."""
        self._agreed = self.broadcast(failure)
        if self._agreed is not None:
            raise self._agreed

    def on_root(self, function: Callable[[], T]) -> T:
        """Run a function on the root, as `root_only` does, and `share` its result with all."""
        return cast(T, self.share(self.root_only(function)))

    def share(self, value: T, owner: int = 0) -> T:
        """Return the owner's value on every rank.

        Its large arrays are read-only, and a node holds them once.
        """
        return value if self.size == 1 else self._memory.share(value, owner, self.broadcast)

    @contextmanager
    def shared_array(self, shape: tuple[int, ...]) -> Iterator[SharedArray]:
        """Give zeros that a node holds once and any rank may write, until the block ends."""
        if self.size == 1:
            yield SharedArray(np.zeros(shape), self.wait, add=lambda _: None)
        else:
            with self._memory.array(shape, self.wait) as shared:
                yield shared

    @contextmanager
    def job(self) -> Iterator[None]:
        """Run the block as one job, and free the shared memory at its end.

        A failure on one rank alone ends them all.
        """
        try:
            yield
        except BaseException as error:
            if self.size == 1:
                raise
            if error is not self._agreed:
                # Ranks often fail together. The first to speak ends the others before they do.
                time.sleep(min(0.5 * self.rank, 1.5 + 0.01 * self.rank))
                message, status = describe_failure(error)
                log.error("rank %d: %s", self.rank, message)
                sys.stderr.flush()
                time.sleep(0.1)  # lets the launcher pass the message on
                self._all.Abort(status)
                os._exit(status)  # MPICH may return before its launcher has ended this rank
            traceback.clear_frames(error.__traceback__)  # their arrays lie in the shared memory
            self._free()
            raise
        self._free()

    def _free(self) -> None:
        """Free the parts of this world, its shared memory and the communicators that it made."""
        while self._parts:
            self._parts.pop()._free()
        if self.size > 1:
            self._memory.free()
        while self._communicators:
            self._communicators.pop().Free()
