"""A large array that all ranks fill, and of which a node holds one copy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from xpure.arrays import Numbers, Reals

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class SharedArray:
    """An array of `values` with one copy on each node. The methods are collective.

    The first rank of `node` keeps the copy; without a node, each rank keeps its own. `settle` waits
    for all ranks and their writes. `add` sums the copies, on their keepers.
    """

    values: Reals
    settle: Callable[[], None]
    add: Callable[[Numbers], None]
    node: Any = None

    def change(self, function: Callable[[Reals], T]) -> T:
        """Run a function once on each copy, and return its result on all ranks of that copy."""
        self.settle()
        result = function(self.values) if self.node is None or self.node.rank == 0 else None
        self.settle()
        return cast(T, result if self.node is None else self.node.bcast(result))

    def complete(self) -> None:
        """Give all copies all entries, after each has been written by at most one rank."""
        self.change(self.add)
