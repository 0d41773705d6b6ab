"""A team whose members are MPI ranks."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from xpure.arrays import Indices
from xpure.parallel import messages
from xpure.parallel.messages import messages_of, push, wait_for
from xpure.sphere.distributed.team import Array, T, Team

Bytes = NDArray[np.uint8]

PIECE_BYTES = 16 << 20  # of a map on its way to the lead
SMALL_BYTES = 1 << 16
FAILURE_SECONDS = 5  # within which members meet a failure that they all share

_OWN_TEAMS: dict[int, "Ranks"] = {}


def _own_team(size: int) -> "Ranks":
    """Return this rank's team of that size, for unpickling."""
    return _OWN_TEAMS[size]


def _bytes(values: NDArray) -> Bytes:
    """Return an array as flat bytes: a view, if it is contiguous."""
    return np.ascontiguousarray(values).reshape(-1).view(np.uint8)


def _runs(values: NDArray, counts: Indices) -> list[NDArray]:
    """Cut an array into consecutive views of these lengths."""
    return np.split(values, np.cumsum(counts)[:-1])


class Ranks(Team):
    """A team of the MPI ranks of the communicator `members`. `Team` describes the methods.

    `failed` is a second communicator of theirs, on which they meet after a failure. `sent` counts
    the bytes that this rank has given to `exchanges` all-to-alls. `is_apart` is set while the root
    works alone.
    """

    def __init__(self, mpi: Any, members: Any, failed: Any, on_node: int) -> None:
        self._mpi, self._members, self._failed = mpi, members, failed
        self.seat, self.size, self.on_node = members.rank, members.size, on_node
        self.sent = self.exchanges = 0
        self.is_apart = False
        _OWN_TEAMS[self.size] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by size alone: maps that go to the same seat of another team belong to it."""
        return _own_team, (self.size,)

    def _meet(self, request: Any) -> None:
        """Wait for the first request of a collective call, to which members may come late."""
        if self.is_apart:
            raise RuntimeError("the root alone began work that takes its whole team")
        wait_for(request)

    def collect(self, value: T) -> list[T]:
        content = np.frombuffer(pickle.dumps(value, 5), np.uint8)
        sizes = np.empty(self.size, np.int64)
        self._meet(self._members.Iallgather(np.array([len(content)], np.int64), sizes))
        if sizes.sum() > messages.MESSAGE_BYTES:
            return [self._broadcast(value, seat) for seat in range(self.size)]
        everyone = np.empty(sizes.sum(), np.uint8)
        push(self._members.Iallgatherv(content, [everyone, sizes]))
        return [pickle.loads(run.data) for run in _runs(everyone, sizes)]

    def _broadcast(self, value: T, seat: int) -> T:
        """Return the value of the member in this seat, however large it is."""
        content = bytearray(pickle.dumps(value, 5) if seat == self.seat else b"")
        size = int(self.add(np.array([len(content)]))[0])
        content = content if seat == self.seat else bytearray(size)
        for part in messages_of(np.frombuffer(content, np.uint8)):
            push(self._members.Ibcast(part, seat))
        return value if seat == self.seat else pickle.loads(content)

    def from_lead(self, value: T) -> T:
        return self._broadcast(value, 0)

    def add(self, values: Array) -> Array:
        total = np.ascontiguousarray(values)
        finish: Callable[[Any], None] = self._meet
        if total.nbytes > SMALL_BYTES:  # the members meet first, and then move it without pauses
            self._meet(self._members.Ibarrier())
            finish = push
        for part in messages_of(total):
            finish(self._members.Iallreduce(self._mpi.IN_PLACE, part))
        return cast(Array, total)

    def exchange(self, values: Array, counts: Indices) -> list[Array]:
        outgoing = _bytes(values)
        sizes = np.asarray(counts, np.int64) * values.itemsize
        # Each member hears what it will get, and each sender's longest run, so that all cut alike.
        told = np.stack([sizes, np.full(self.size, sizes.max())], axis=1)
        heard = np.empty_like(told)
        self._meet(self._members.Ialltoall(told, heard))
        expected, longest = heard[:, 0].copy(), heard[:, 1].max()
        incoming = np.empty(expected.sum(), np.uint8)
        step = max(messages.MESSAGE_BYTES // self.size, 1)
        if longest <= step:
            push(self._members.Ialltoallv([outgoing, sizes], [incoming, expected]))
        else:
            for start in range(0, longest, step):
                self._swap(
                    sent=[run[start : start + step] for run in _runs(outgoing, sizes)],
                    targets=[run[start : start + step] for run in _runs(incoming, expected)],
                )
        self.sent += int(sizes.sum() - sizes[self.seat])
        self.exchanges += 1
        return [cast(Array, run.view(values.dtype)) for run in _runs(incoming, expected)]

    def _swap(self, sent: list[Bytes], targets: list[Bytes]) -> None:
        """Send one piece to each member, and fill one of the `targets` from each.

        They go through buffers of their own, as MPI's displacements are 32-bit too.
        """
        sizes, expected = np.array(list(map(len, sent))), np.array(list(map(len, targets)))
        outgoing, incoming = np.concatenate(sent), np.empty(expected.sum(), np.uint8)
        push(self._members.Ialltoallv([outgoing, sizes], [incoming, expected]))
        for target, run in zip(targets, _runs(incoming, expected)):
            target[:] = run

    def to_lead(self, values: Array) -> Iterator[Array]:
        pieces = messages_of(np.ascontiguousarray(values), PIECE_BYTES)
        lengths = self.collect(list(map(len, pieces)))
        call = np.empty(0, np.uint8)  # by which the lead tells a member that its turn has come
        if not self.leads:
            wait_for(self._members.Irecv(call, 0))
            for piece in pieces:
                push(self._members.Isend(_bytes(piece), 0))
            return
        yield values
        for seat in range(1, self.size):
            push(self._members.Isend(call, seat))
            for length in lengths[seat]:
                piece = np.empty(length, values.dtype)
                push(self._members.Irecv(_bytes(piece), seat))
                yield cast(Array, piece)

    def all_fail(self) -> bool:
        """Return whether every other member fails too. Only a member that has failed calls it."""
        return wait_for(self._failed.Ibarrier(), FAILURE_SECONDS)
