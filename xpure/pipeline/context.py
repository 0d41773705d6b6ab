"""What every stage needs to spread its work and keep it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from xpure.formats.cache import Cache
from xpure.parallel.world import World
from xpure.pipeline.journal import progress

T = TypeVar("T")


@dataclass(frozen=True)
class Context:
    world: World
    threads: int
    cache: Cache

    def my_share(self, tasks: Sequence[T], label: str) -> Iterator[T]:
        return progress(self.world.mine(tasks), label, len(tasks), self.world.is_root)
