"""The processes that hold one map between them, as the maths sees them.

Every method is collective: all members call it, in the same order. So a branch around one must
not depend on a member's own values, and no loop around one may run over a set.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from xpure.arrays import Indices, Pixels
from xpure.digest import Parted

T = TypeVar("T")
Array = TypeVar("Array", bound=NDArray)


class Team:
    """The ranks that share a map. This class is a team of one, which needs no MPI.

    A member's `seat` is its number in the team, and seat 0 is the lead. A team of several replaces
    the first five methods.
    """

    seat, size = 0, 1
    on_node = 1  # how many members this one's node has

    def collect(self, value: T) -> list[T]:
        """Return every member's small value, in the order of their seats."""
        return [value]

    def from_lead(self, value: T) -> T:
        """Return the lead's value on every member."""
        return value

    def add(self, values: Array) -> Array:
        """Sum an array over the members. The sum may take the place of `values`."""
        return values

    def exchange(self, values: Array, counts: Indices) -> list[Array]:
        """Send consecutive runs of `counts` values to the members, and get one run from each."""
        return [values]

    def to_lead(self, values: Array) -> Iterator[Array]:
        """Yield all members' values on the lead, in their order and in pieces. Others get none."""
        yield values

    @property
    def leads(self) -> bool:
        """Whether this member is the lead."""
        return self.seat == 0

    def count(self, flags: ArrayLike) -> int:
        """Count the true flags of all members."""
        return sum(self.collect(int(np.count_nonzero(flags))))

    def any(self, flags: ArrayLike) -> bool:
        """Return whether any flag of any member is true."""
        return any(self.collect(bool(np.any(flags))))

    def all(self, flags: ArrayLike) -> bool:
        """Return whether all flags of all members are true."""
        return all(self.collect(bool(np.all(flags))))

    def min(self, values: ArrayLike) -> float:
        """Return the least of all members' values."""
        return min(self.collect(float(np.min(values, initial=np.inf))))

    def max(self, values: ArrayLike) -> float:
        """Return the greatest of all members' values."""
        return max(self.collect(float(np.max(values, initial=-np.inf))))

    def joined(self, values: Array) -> Array:
        """Join all members' few values along the last axis, on every member."""
        return np.concatenate(self.collect(values), axis=-1)  # type: ignore[return-value]

    def parted(self, maps: Any) -> Any:
        """Wrap each array in these lists and dicts, so that `digest` hashes the team's whole."""
        if isinstance(maps, Mapping):
            return {key: self.parted(item) for key, item in maps.items()}
        if isinstance(maps, list | tuple):
            return [self.parted(item) for item in maps]
        return _Parts(self, maps) if isinstance(maps, np.ndarray) and maps.ndim else maps


ALONE = Team()


class _Parts(Parted):
    """An array whose last axis is spread over a team. The lead hashes it."""

    def __init__(self, team: Team, part: NDArray) -> None:
        self.team, self.part, self.dtype = team, part, part.dtype
        self.shape = *part.shape[:-1], sum(team.collect(part.shape[-1]))

    def pieces(self) -> Iterator[NDArray]:
        for row in np.ndindex(self.shape[:-1]):
            yield from self.team.to_lead(self.part[row])

    def agreed(self, key: str) -> str:
        return self.team.from_lead(key)


@dataclass(frozen=True, eq=False)
class Zone:
    """How a team divides the sphere, in whole rings.

    Member i holds the pixels from `edges[i]` up to the next edge.
    """

    team: Team
    edges: Pixels

    @classmethod
    def balanced(cls, team: Team, first_pixel: Pixels, load: Indices) -> "Zone":
        """Divide the rings so that the members have nearly equal sums of each ring's `load`."""
        middles = np.cumsum(load) - load / 2
        cuts = np.searchsorted(middles, load.sum() * np.arange(team.size) / team.size)
        beyond = EVERYWHERE.edges[-1]
        return cls(team, np.append(np.append(first_pixel, beyond)[cuts], beyond))

    def own(self, size: int) -> range:
        """Return this member's pixels, of a sphere that has `size` of them."""
        return range(*self.edges[self.team.seat : self.team.seat + 2].clip(max=size))

    def deliver(self, pixels: Pixels, *maps: NDArray) -> list[NDArray]:
        """Send increasing pixels, and the maps' values on them, to the members that hold them.

        The result is [pixels, *maps], with one increasing run from each member. The call is
        collective.
        """
        if self.team.size == 1:
            return [pixels, *maps]
        counts = np.diff(np.searchsorted(pixels, self.edges))
        return [np.concatenate(self.team.exchange(values, counts)) for values in (pixels, *maps)]


EVERYWHERE = Zone(ALONE, np.array([0, np.iinfo(np.int64).max]))
