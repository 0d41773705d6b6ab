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
    """One process alone. A team of several replaces the first five methods."""

    seat, size = 0, 1
    on_node = 1  # how many members this one's node has

    def collect(self, value: T) -> list[T]:
        """Every member's small value."""
        return [value]

    def from_lead(self, value: T) -> T:
        return value

    def add(self, values: Array) -> Array:
        """The sum over the members. It may take the place of `values`."""
        return values

    def exchange(self, values: Array, counts: Indices) -> list[Array]:
        """Send consecutive runs of `counts` values to the members, and get one run from each."""
        return [values]

    def to_lead(self, values: Array) -> Iterator[Array]:
        """On the lead, all members' values in their order, in pieces. Elsewhere, nothing."""
        yield values

    @property
    def leads(self) -> bool:
        return self.seat == 0

    def count(self, flags: ArrayLike) -> int:
        return sum(self.collect(int(np.count_nonzero(flags))))

    def any(self, flags: ArrayLike) -> bool:
        return any(self.collect(bool(np.any(flags))))

    def all(self, flags: ArrayLike) -> bool:
        return all(self.collect(bool(np.all(flags))))

    def min(self, values: ArrayLike) -> float:
        return min(self.collect(float(np.min(values, initial=np.inf))))

    def max(self, values: ArrayLike) -> float:
        return max(self.collect(float(np.max(values, initial=-np.inf))))

    def joined(self, values: Array) -> Array:
        """All members' few values, along the last axis."""
        return np.concatenate(self.collect(values), axis=-1)  # type: ignore[return-value]

    def parted(self, maps: Any) -> Any:
        """For `digest`: each array in these lists and dicts as the whole that it is a part of."""
        if isinstance(maps, Mapping):
            return {key: self.parted(own) for key, own in maps.items()}
        if isinstance(maps, list | tuple):
            return [self.parted(own) for own in maps]
        return _Parts(self, maps) if isinstance(maps, np.ndarray) and maps.ndim else maps


ALONE = Team()


class _Parts(Parted):
    def __init__(self, team: Team, own: NDArray) -> None:
        self.team, self.own, self.dtype = team, own, own.dtype
        self.shape = *own.shape[:-1], sum(team.collect(own.shape[-1]))

    def pieces(self) -> Iterator[NDArray]:
        for row in np.ndindex(self.shape[:-1]):
            yield from self.team.to_lead(self.own[row])

    def agreed(self, key: str) -> str:
        return self.team.from_lead(key)


@dataclass(frozen=True, eq=False)
class Zone:
    """Member i holds the sphere's pixels from `edges[i]` up to the next edge: whole rings."""

    team: Team
    edges: Pixels

    @classmethod
    def balanced(cls, team: Team, first_pixel: Pixels, load: Indices) -> "Zone":
        """With nearly equal sums of a load that is given for each ring."""
        middles = np.cumsum(load) - load / 2
        cuts = np.searchsorted(middles, load.sum() * np.arange(team.size) / team.size)
        beyond = EVERYWHERE.edges[-1]
        return cls(team, np.append(np.append(first_pixel, beyond)[cuts], beyond))

    def own(self, size: int) -> range:
        """This member's pixels, of a sphere that has so many."""
        return range(*self.edges[self.team.seat : self.team.seat + 2].clip(max=size))

    def deliver(self, pixels: Pixels, *maps: NDArray) -> list[NDArray]:
        """Collective. Increasing pixels, and the values on them, go to the members that hold them.

        They come as one increasing run from each member.
        """
        if self.team.size == 1:
            return [pixels, *maps]
        counts = np.diff(np.searchsorted(pixels, self.edges))
        return [np.concatenate(self.team.exchange(own, counts)) for own in (pixels, *maps)]


EVERYWHERE = Zone(ALONE, np.array([0, np.iinfo(np.int64).max]))
