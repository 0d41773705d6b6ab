"""The one loop over cached tasks: take what the cache has, deal the rest, and store each result.

Every task is an entry of its own. So a killed run resumes on any number of ranks, and a run with
more tasks computes only those that are new.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import Generic, TypeVar

import numpy as np

from xpure.digest import digest
from xpure.tasks.cache import Arrays
from xpure.tasks.context import Context

log = logging.getLogger(__name__)

T = TypeVar("T", bound=Hashable)
# Takes a batch of tasks to their results. All members of a team call it together.
Compute = Callable[[Sequence[T]], Iterable[Arrays]]


def one_at_a_time(compute: Callable[[T], Arrays]) -> Compute[T]:
    """Make a function of one task into one of a batch."""
    return partial(map, compute)


class CachedTasks(Generic[T]):
    """Some tasks, each with the key of its entry among those of a `kind`. All ranks use it alike.

    Up to `batch_size` tasks are computed together. `inputs_of` is for tasks that read files: it
    returns the rest of a task's key, and is called only by the team whose turn the task is.
    """

    def __init__(
        self,
        context: Context,
        kind: str,
        label: str,
        keys: Mapping[T, str],
        *,
        batch_size: int = 1,
        inputs_of: Callable[[T], object] | None = None,
    ) -> None:
        self.context, self.kind, self.label, self.keys = context, kind, label, dict(keys)
        self.batch_size, self.inputs_of = batch_size, inputs_of
        self.missing = list(keys)
        self.computed_count = 0

    def load(self, key: str) -> Arrays | None:
        """Read an entry on the team's lead. The other members get it empty, or None as it does."""
        cache, team = self.context.cache, self.context.team
        arrays = cache.load(self.kind, key) if cache and team.leads else None
        return (arrays or {}) if team.from_lead(arrays is not None) else None

    def store(self, key: str, arrays: Arrays) -> None:
        """Write an entry, as the team's lead has it."""
        if self.context.cache and self.context.team.leads:
            self.context.cache.store(self.kind, key, arrays)

    def stored(self) -> Iterator[tuple[T, Arrays]]:
        """Yield this team's share of the results in the cache. After that, `missing` is known."""
        if self.context.cache is None or self.inputs_of is not None:
            return
        peers, lacking = self.context.peers, set()
        for task in peers.mine(self.missing):
            if (arrays := self.load(self.keys[task])) is None:
                lacking.add(task)
            else:
                yield task, arrays
        lacking = peers.broadcast(set(chain(*peers.gather(lacking))))
        self.missing = [task for task in self.missing if task in lacking]

    def computed(self, compute: Compute[T]) -> Iterator[tuple[T, Arrays]]:
        """Compute, store and yield this team's share of the `missing` tasks."""
        peers, count = self.context.peers, 0
        mine = peers.mine(self.missing)
        ends = np.linspace(0, len(mine), 1 + -(-len(mine) // self.batch_size)).astype(int)
        batches = [mine[start:stop] for start, stop in pairwise(ends)]
        sizes = list(map(len, batches))
        for batch in self.context.progress(batches, self.label, len(self.missing), sizes):
            new = []
            for task in batch:
                arrays = None
                if self.inputs_of is not None:
                    self.keys[task] = digest(self.keys[task], self.inputs_of(task))
                    arrays = self.load(self.keys[task])
                if arrays is None:
                    new.append(task)
                else:
                    yield task, arrays
            for task, arrays in zip(new, compute(new)):
                self.store(self.keys[task], arrays)
                yield task, arrays
            count += len(new)
        self.computed_count = sum(peers.gather(count))

    def results(self, compute: Compute[T]) -> Iterator[tuple[T, Arrays]]:
        """Yield this team's share of all results, whether stored or computed."""
        return chain(self.stored(), self.computed(compute))

    def on_root(self, compute: Compute[T]) -> Callable[[T], Arrays]:
        """Do all tasks. Return a function by which the root reads any result, when it needs it."""
        cache, peers = self.context.cache, self.context.peers
        if cache is None:
            held: dict[T, Arrays] = {}
            for of_team in peers.gather(dict(self.results(compute))):
                held |= of_team
            return lambda task: held[task]
        for keys in peers.gather({task: self.keys[task] for task, _ in self.results(compute)}):
            self.keys.update(keys)

        def read(task: T) -> Arrays:
            arrays = cache.load(self.kind, self.keys[task])
            if arrays is None:
                raise OSError(0, "an entry of the cache vanished while the job ran")
            return arrays

        return read

    def everywhere(self, compute: Compute[T]) -> dict[T, Arrays]:
        """Do all tasks, and give every team all results. A node holds them once."""
        peers, mine, shared = self.context.peers, dict(self.results(compute)), {}
        for owner, tasks in enumerate(peers.broadcast(peers.gather(list(mine)))):
            for task in tasks:
                shared[task] = peers.share(mine.pop(task, {}), owner)
        return {task: shared[task] for task in self.keys}


def log_counts(label: str, *done: CachedTasks) -> None:
    """Log how many of these tasks were computed, and how many came from the cache."""
    computed = sum(tasks.computed_count for tasks in done)
    if total := sum(len(tasks.keys) for tasks in done):
        log.info("%s: %d computed, %d from the cache", label, computed, total - computed)
