"""A large array that all ranks fill, and of which a node holds one copy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from xpure.arrays import Numbers, Reals

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SharedArray:
    """The methods are collective. The first rank of `node` keeps the copy; without, each its own.

    `settle` waits for all ranks and their writes. `add` sums the copies, on their keepers.
    """

    values: Reals
    settle: Callable[[], None]
    add: Callable[[Numbers], None] | None = None
    node: Any = None

    def change(self, function: Callable[[Reals], T]) -> T:
        """Run once on each copy."""
        self.settle()
        result = function(self.values) if self.node is None or self.node.rank == 0 else None
        self.settle()
        return cast(T, result if self.node is None else self.node.bcast(result))

    def complete(self) -> None:
        """After each entry has been written by at most one rank, give all copies all entries."""
        self.change(self.add or (lambda _: None))
