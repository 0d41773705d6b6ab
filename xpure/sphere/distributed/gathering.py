"""Maps out of a team's zones: whole on its lead, or in chunks that are the same for any team."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import PIXEL_CHUNK, Grid


def gathered(team: Team, values: NDArray) -> NDArray:
    """One whole map on the lead, and an empty one elsewhere."""
    return values if team.size == 1 else np.concatenate([values[:0], *team.to_lead(values)])


def whole_grid(grid: Grid) -> Grid:
    """That of `gathered` maps, on which the lead works alone."""
    return grid if grid.team.size == 1 else Grid(grid.sphere, gathered(grid.team, grid.pixels))


def scattered(grid: Grid, values: NDArray) -> NDArray:
    """Each member's part of the lead's whole map. The others pass an empty one."""
    counts = np.array(grid.team.collect(grid.size)) * grid.team.leads
    return grid.team.exchange(values, counts)[0]


def own_chunks(grid: Grid) -> range:
    """The numbers of the chunks of the whole grid that this member holds some of."""
    stop = -(-(grid.offset + grid.size) // PIXEL_CHUNK)
    return range(grid.offset // PIXEL_CHUNK, stop if grid.size else 0)


def whole_chunks(grid: Grid, *maps: NDArray) -> Iterator[tuple[int, list[NDArray]]]:
    """The chunks that begin on this member, by number, each completed by the following members.

    The call is collective, and the iteration is not.
    """
    team, head = grid.team, min(-grid.offset % PIXEL_CHUNK, grid.size)
    ends, counts = np.cumsum(team.collect(grid.size)), np.zeros(team.size, int)
    if head:
        counts[np.searchsorted(ends, grid.offset // PIXEL_CHUNK * PIXEL_CHUNK, "right")] = head
    tails = [np.concatenate(team.exchange(values[:head], counts)) for values in maps]

    def chunk(start: int) -> list[NDArray]:
        own = [values[start : start + PIXEL_CHUNK] for values in maps]
        is_last = start + PIXEL_CHUNK >= grid.size
        return list(map(np.append, own, tails)) if is_last and len(tails[0]) else own

    starts = range(head, grid.size, PIXEL_CHUNK)
    return (((grid.offset + start) // PIXEL_CHUNK, chunk(start)) for start in starts)
