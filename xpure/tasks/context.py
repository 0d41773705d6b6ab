"""What every stage needs to spread its work over the ranks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

from xpure.journal import progress
from xpure.parallel.world import World
from xpure.sphere.distributed.team import Team
from xpure.tasks.cache import Cache

T = TypeVar("T")


@dataclass(frozen=True)
class Share:
    """One of `count` jobs that share the realisations and probes (`--part`), numbered from 0."""

    index: int = 0
    count: int = 1

    def of(self, tasks: Sequence[T]) -> Sequence[T]:
        return tasks[self.index :: self.count]


@dataclass(frozen=True)
class Context:
    """How to run. None of this changes a number.

    Without a `cache`, the results of tasks stay in memory. A task goes to a team of
    `ranks_per_task`.
    """

    threads: int
    world: World = field(default_factory=World)
    cache: Cache | None = None
    share: Share = Share()
    quiet: bool = False
    ranks_per_task: int = 1

    def in_teams(self, size: int) -> "Context":
        """Return this context with teams of another size. All ranks call it."""
        self.world.in_teams(size)
        return replace(self, ranks_per_task=size)

    @property
    def team(self) -> Team:
        """Return the ranks that share this rank's maps."""
        return self.world.in_teams(self.ranks_per_task).team

    @property
    def peers(self) -> World:
        """Return one rank of every team. They stand for the teams when tasks are dealt."""
        return self.world.in_teams(self.ranks_per_task).peers

    def on_first_team(self, function: Callable[[], T]) -> T | None:
        """Run a function that needs the pixels on the root's team alone. All ranks call it."""
        return self.world.first_team_only(self.world.in_teams(self.ranks_per_task), function)

    def progress(
        self, tasks: Sequence[T], label: str, total: int, sizes: Sequence[int] | None = None
    ) -> Iterator[T]:
        """Iterate over this rank's tasks, with the root's progress shown for all `total`."""
        return progress(tasks, label, total, self.world.is_root and not self.quiet, sizes)

    def dealt(self, tasks: Sequence[T], label: str) -> Iterator[T]:
        """Iterate over this team's share of some tasks whose results are not cached."""
        return self.progress(self.peers.mine(tasks), label, len(tasks))
