"""Memory that the ranks of a node share, so that the node holds a large array only once.

A "window" here is MPI's word for a block of such memory, not a window on the sky. Where MPI cannot
make one, each rank holds a copy.
"""

import logging
import math
import pickle
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from xpure.arrays import Numbers
from xpure.parallel.messages import messages_of
from xpure.parallel.ranks import Bytes
from xpure.parallel.shared_array import SharedArray, T

SHARED_FROM_BYTES = 1 << 16
ALIGNMENT = 64
LEAST_WINDOW_BYTES = 4 << 20
SHM = Path("/dev/shm")
SHM_RESERVE_BYTES = 32 << 20  # for MPI's own messages


class SharedMemory:
    """The shared memory of a world of several ranks. Every method is collective.

    The communicators hold `everyone`, the ranks of this `node`, and the `leaders`: the first rank
    of each node. On the other ranks, `leaders` is null.
    """

    def __init__(self, mpi: Any, everyone: Any, node: Any, leaders: Any) -> None:
        self._mpi, self._all, self._node, self._leaders = mpi, everyone, node, leaders
        self._windows: list[Any] = []
        self._lent: list[Any] = []  # windows of single arrays
        self._unused: Bytes = np.empty(0, np.uint8)  # the rest of the last window
        self._pooled = 0  # the bytes of all windows that `share` has made
        self._has_windows = True  # until MPI has failed to make one

    def share(self, value: T, owner: int, broadcast: Callable[[Any, int], Any]) -> T:
        """Return the owner's value on every rank, its large arrays read-only and held once a node.

        The rest of the value goes by `broadcast`, as a pickle.
        """
        large: list[Bytes] = []

        def keep_in_pickle(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes >= SHARED_FROM_BYTES:
                large.append(np.frombuffer(buffer.raw(), np.uint8))
            return buffer.raw().nbytes < SHARED_FROM_BYTES

        is_owner = self._all.rank == owner
        skeleton = pickle.dumps(value, 5, buffer_callback=keep_in_pickle) if is_owner else b""
        skeleton, sizes = broadcast((skeleton, [len(array) for array in large]), owner)
        if not sizes:
            return pickle.loads(skeleton)
        starts = np.cumsum([0] + [math.ceil(size / ALIGNMENT) * ALIGNMENT for size in sizes])
        memory, is_shared = self._allocate(int(starts[-1]))
        views = [memory[start : start + size] for start, size in zip(starts, sizes)]
        for view, source in zip(views, large):  # only the owner has any
            view[:] = source
        if is_shared:
            self._copy_to_nodes(memory, owner)
        else:
            _copy(self._all, memory, owner)
        return pickle.loads(skeleton, buffers=[view.data.toreadonly() for view in views])

    @contextmanager
    def array(self, shape: tuple[int, ...], wait: Callable[[], None]) -> Iterator[SharedArray]:
        """Give zeros that any rank may write, until the block ends. `wait` is a barrier."""
        size = 8 * math.prod(shape)
        if (memory := self._new_window(size, size)) is None:
            yield SharedArray(np.zeros(shape), wait, partial(self._add, self._all))
            return
        window = self._windows.pop()
        self._lent.append(window)  # it is freed with the block, unless that fails

        def settle() -> None:
            wait()
            window.Fence()

        shared = SharedArray(
            memory.view(float).reshape(shape), settle, partial(self._add, self._leaders), self._node
        )
        shared.change(lambda values: values.fill(0))
        yield shared
        self._lent.remove(window)
        window.Free()

    def free(self) -> None:
        """Free the memory of all values that were shared."""
        self._unused, self._pooled = np.empty(0, np.uint8), 0
        for windows in (self._lent, self._windows):
            while windows:
                windows.pop().Free()

    def _add(self, communicator: Any, array: Numbers) -> None:
        """Sum an array over the ranks of a communicator, in place on all of them."""
        if communicator.size > 1:
            for part in messages_of(array):
                communicator.Allreduce(self._mpi.IN_PLACE, part)

    def _allocate(self, size: int) -> tuple[Bytes, bool]:
        """Return `size` bytes, and whether the node shares them.

        They are cut from a pool, as MPICH has only some 2,000 windows to give.
        """
        if size > len(self._unused):
            # Windows that grow with the pool stay few, and pages cost nothing until written.
            more = self._new_window(size, max(size, self._pooled // 4, LEAST_WINDOW_BYTES))
            if more is None:
                return np.empty(size, np.uint8), False
            self._unused, self._pooled = more, self._pooled + len(more)
        memory, self._unused = self._unused[:size], self._unused[size:]
        return memory, True

    def _new_window(self, least: int, size: int) -> Bytes | None:
        """Make a window and return its memory: `size` bytes, or as many as there is room for.

        If that is under `least`, or MPI makes no window, warn and return None.
        """
        # Containers often have a tiny /dev/shm, and overrunning it kills a process without a word.
        free = shutil.disk_usage(SHM).free if SHM.is_dir() else sys.maxsize
        size = min(size, self._all.allreduce(free, self._mpi.MIN) - SHM_RESERVE_BYTES)
        if size < least:
            _warn_of_copies(f"{SHM} is too small", "Enlarge it")
            return None
        window, memory = None, np.empty(0, np.uint8)
        if self._has_windows:
            with suppress(self._mpi.Exception):
                own_bytes = size + ALIGNMENT if self._node.rank == 0 else 0
                window = self._mpi.Win.Allocate_shared(own_bytes, 1, comm=self._node)
                memory = np.frombuffer(window.Shared_query(0)[0], np.uint8)
        if self._node.allreduce(window is not None, self._mpi.LAND):  # freeing takes them all
            self._windows.append(window)
        self._has_windows = self._all.allreduce(len(memory) > size, self._mpi.LAND)
        if not self._has_windows:
            _warn_of_copies(
                "this MPI cannot make shared windows", "With Open MPI, add sm to OMPI_MCA_osc"
            )
            return None
        start = self._node.bcast(-memory.ctypes.data % ALIGNMENT)
        return memory[start : start + size]

    def _copy_to_nodes(self, memory: Bytes, owner: int) -> None:
        """Copy what the owner wrote into the last window to the other nodes, by their leaders."""
        self._windows[-1].Fence()
        has_owner = self._node.allreduce(self._all.rank == owner, self._mpi.LOR)
        if self._leaders:
            _copy(self._leaders, memory, self._leaders.allgather(has_owner).index(True))
        self._windows[-1].Fence()


def _copy(communicator: Any, memory: Bytes, source: int) -> None:
    """Copy the bytes of the rank `source` to the other ranks of a communicator."""
    for part in messages_of(memory):
        communicator.Bcast(part, root=source)


def _warn_of_copies(cause: str, remedy: str) -> None:
    logging.getLogger("xpure").warning(
        "%s, so each rank holds its own copy of maps and windows, and the job needs more memory "
        "than planned. %s, or use fewer ranks with more threads each.",
        cause,
        remedy,
    )
