"""What every stage needs to spread its work and keep it, and how it states its needs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from xpure.journal import progress
from xpure.parallel.world import World
from xpure.sphere.distributed.team import Team
from xpure.tasks.cache import Arrays, Cache, MemoryCache

T = TypeVar("T")


@dataclass(frozen=True)
class Part:
    """One of `count` jobs that share the realisations and probes, numbered from 0."""

    index: int = 0
    count: int = 1

    def of(self, total: int) -> list[int]:
        return list(range(self.index, total, self.count))


@dataclass(frozen=True)
class Context:
    """How to run. None of this changes a number.

    With `in_memory`, results are held whole; otherwise the large ones are made as they are written.
    A task goes to a team of `ranks_per_task`.
    """

    threads: int
    world: World = field(default_factory=World)
    cache: Cache = field(default_factory=MemoryCache)
    part: Part = Part()
    in_memory: bool = False
    quiet: bool = False
    ranks_per_task: int = 1

    def in_teams(self, size: int) -> "Context":
        """Collective."""
        self.world.grouped(size)
        return replace(self, ranks_per_task=size)

    @property
    def team(self) -> Team:
        return self.world.grouped(self.ranks_per_task).team

    @property
    def peers(self) -> World:
        """One rank of every team. They stand for the teams when tasks are dealt."""
        return self.world.grouped(self.ranks_per_task).peers

    def on_first_team(self, function: Callable[[], T]) -> T | None:
        """For what the root needs to know of the pixels. Collective."""
        return self.world.first_team_only(self.world.grouped(self.ranks_per_task), function)

    def progress(
        self, own: Sequence[T], label: str, total: int, sizes: Sequence[int] | None = None
    ) -> Iterator[T]:
        return progress(own, label, total, self.world.is_root and not self.quiet, sizes)

    def my_share(self, tasks: Sequence[T], label: str) -> Iterator[T]:
        return self.progress(self.peers.mine(tasks), label, len(tasks))

    def missing(self, kind: str, keys: dict[T, str]) -> list[T]:
        """The tasks whose entries the cache lacks, as the root sees it. Collective."""
        own = keys.items() if self.world.is_root else ()
        return self.world.broadcast(
            [task for task, key in own if self.cache.load(kind, key) is None]
        )

    def load(self, kind: str, key: str) -> Arrays | None:
        """For a whole team, as its lead sees the cache."""
        return self.team.from_lead(self.cache.load(kind, key) if self.team.leads else None)

    def store(self, kind: str, key: str, arrays: Arrays) -> None:
        """What all members of a team have."""
        if self.team.leads:
            self.cache.store(kind, key, arrays)

    def cached(self, kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        arrays = self.load(kind, key)
        if arrays is None:
            self.store(kind, key, arrays := compute())
        return arrays

    def stored(self, kind: str, key: str) -> Arrays:
        arrays = self.cache.load(kind, key)
        if arrays is None:
            raise OSError(0, "an entry of the cache vanished while the job ran")
        return arrays


@dataclass(frozen=True)
class Needs:
    """A stage's large arrays, in bytes.

    While it runs, every rank holds `work`, and the ranks of a task hold `spread` between them. A
    rank that is alone with its tasks takes `batches`, if those are more. `root_work` is on the root
    while the others wait.

    These stay to the end: `maps`, of which a node holds its ranks' rings for each size of team;
    `shared`, once for each node; and `kept`, on the root. `cached` and `written` go into the cache
    and the output folder.

    `tasks` counts those that can run at once, round by round. Without, all ranks share one job.
    """

    work: float = 0
    spread: float = 0
    batches: float = 0
    root_work: float = 0
    maps: float = 0
    shared: float = 0
    kept: float = 0
    cached: float = 0
    written: float = 0
    tasks: tuple[int, ...] = ()
