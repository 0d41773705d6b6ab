"""Cached windows, in chunks of the whole grid, so that any team reads what any other wrote."""

import numpy as np

from xpure.arrays import Numbers
from xpure.digest import digest
from xpure.sphere.distributed.gathering import own_chunks, whole_chunks
from xpure.sphere.grids.grid import PIXEL_CHUNK, Grid
from xpure.tasks.cache import Arrays, Cache

KIND = "windows"
MAPS = ("w0", "w1", "w2")  # any other array is small, and goes whole into each chunk


def store_windows(cache: Cache, grid: Grid, key: str, arrays: Arrays) -> None:
    names = [name for name in arrays if name in MAPS]
    for number, maps in whole_chunks(grid, *(arrays[name] for name in names)):
        cache.store(KIND, digest(key, number), {**arrays, **dict(zip(names, maps))})


def _own_part(cache: Cache, grid: Grid, key: str) -> Arrays | None:
    arrays: dict[str, Numbers] = {}
    for number in own_chunks(grid) or [0]:
        if (stored := cache.load(KIND, digest(key, number))) is None:
            return None
        start = number * PIXEL_CHUNK - grid.offset
        for name, values in stored.items():
            if name not in arrays:
                arrays[name] = np.empty(grid.size, values.dtype) if name in MAPS else values
            if name in MAPS:
                own = values[max(-start, 0) : grid.size - start]
                arrays[name][max(start, 0) :][: len(own)] = own
    return arrays


def load_windows(cache: Cache, grid: Grid, key: str) -> Arrays | None:
    """None unless every member finds its part."""
    arrays = _own_part(cache, grid, key)
    return arrays if grid.team.all(arrays is not None) else None
