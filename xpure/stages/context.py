"""What every stage needs to spread its work and keep it, and how it states its needs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from xpure.formats.cache import Arrays, Cache, MemoryCache
from xpure.journal import progress
from xpure.parallel.world import World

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
    """

    threads: int
    world: World = field(default_factory=World)
    cache: Cache = field(default_factory=MemoryCache)
    part: Part = Part()
    in_memory: bool = False
    quiet: bool = False

    def progress(
        self, own: Sequence[T], label: str, total: int, sizes: Sequence[int] | None = None
    ) -> Iterator[T]:
        return progress(own, label, total, self.world.is_root and not self.quiet, sizes)

    def my_share(self, tasks: Sequence[T], label: str) -> Iterator[T]:
        return self.progress(self.world.mine(tasks), label, len(tasks))

    def missing(self, kind: str, keys: dict[T, str]) -> list[T]:
        """The tasks whose entries the cache lacks, as the root sees it. Collective."""
        own = keys.items() if self.world.is_root else ()
        return self.world.broadcast(
            [task for task, key in own if self.cache.load(kind, key) is None]
        )

    def cached(self, kind: str, key: str, compute: Callable[[], Arrays]) -> Arrays:
        arrays = self.cache.load(kind, key)
        if arrays is None:
            self.cache.store(kind, key, arrays := compute())
        return arrays

    def stored(self, kind: str, key: str) -> Arrays:
        arrays = self.cache.load(kind, key)
        if arrays is None:
            raise OSError(0, "an entry of the cache vanished while the job ran")
        return arrays


@dataclass(frozen=True)
class Needs:
    """A stage's large arrays, in bytes.

    `work` is on any rank while it runs, and `root_work` on the root while the others wait.
    `shared` stays to the end, once for each node, and `kept` on the root. `cached` and `written`
    go into the cache and the output folder.
    """

    work: float = 0
    root_work: float = 0
    shared: float = 0
    kept: float = 0
    cached: float = 0
    written: float = 0
