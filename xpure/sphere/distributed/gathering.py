"""Maps out of a team's zones: whole on its lead, or in chunks that are the same for any team."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import PIXEL_CHUNK, Grid


def gathered(team: Team, values: NDArray) -> NDArray:
    """Gather a map on the team's lead. The other members get an empty array."""
    return values if team.size == 1 else np.concatenate([values[:0], *team.to_lead(values)])


def whole_grid(grid: Grid) -> Grid:
    """Return the grid of `gathered` maps, on which the lead works alone."""
    return grid if grid.team.size == 1 else Grid(grid.sphere, gathered(grid.team, grid.pixels))


def scattered(grid: Grid, values: NDArray) -> NDArray:
    """Return this member's part of the lead's whole map. The others pass an empty array."""
    sizes = np.array(grid.team.collect(grid.size))
    return grid.team.exchange(values, sizes if grid.team.leads else np.zeros_like(sizes))[0]


def own_chunks(grid: Grid) -> range:
    """Return the numbers of the chunks of the whole grid that this member holds some of."""
    stop = int(np.ceil((grid.offset + grid.size) / PIXEL_CHUNK))
    return range(grid.offset // PIXEL_CHUNK, stop if grid.size else 0)


def whole_chunks(grid: Grid, *maps: NDArray) -> Iterator[tuple[int, list[NDArray]]]:
    """Yield (number, the maps on it) for each chunk that begins on this member.

    The following members complete the last one. The call is collective, and the iteration is not.
    """
    # The first `head` pixels here belong to a chunk that begins on an earlier member.
    head = min(-grid.offset % PIXEL_CHUNK, grid.size)
    ends = np.cumsum(grid.team.collect(grid.size))
    counts = np.zeros(grid.team.size, int)
    if head:
        counts[np.searchsorted(ends, grid.offset // PIXEL_CHUNK * PIXEL_CHUNK, "right")] = head
    tails = [np.concatenate(grid.team.exchange(values[:head], counts)) for values in maps]

    def chunk(start: int) -> list[NDArray]:
        pieces = [values[start : start + PIXEL_CHUNK] for values in maps]
        is_last = start + PIXEL_CHUNK >= grid.size
        return list(map(np.append, pieces, tails)) if is_last and len(tails[0]) else pieces

    starts = range(head, grid.size, PIXEL_CHUNK)
    return (((grid.offset + start) // PIXEL_CHUNK, chunk(start)) for start in starts)
