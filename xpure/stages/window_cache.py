"""Cached windows, in chunks of the whole grid, so that any team reads what any other wrote."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from xpure.digest import digest
from xpure.sphere.distributed.gathering import own_chunks, whole_chunks
from xpure.sphere.grids.grid import PIXEL_CHUNK, Grid
from xpure.tasks.cache import Arrays, Cache
from xpure.tasks.cached import CachedTasks
from xpure.tasks.context import Context

MAPS = ("w0", "w1", "w2")  # any other array is small, and goes whole into each chunk


class WindowTasks(CachedTasks[str]):
    """Tasks whose results are maps on a `grid`, of which each member of a team holds its part."""

    def __init__(self, context: Context, label: str, keys: Mapping[str, str], grid: Grid) -> None:
        super().__init__(context, "windows", label, keys)
        self.grid = grid

    def store(self, key: str, arrays: Arrays) -> None:
        """Write the chunks that begin on this member."""
        if (cache := self.context.cache) is not None:
            names = [name for name in arrays if name in MAPS]
            for number, maps in whole_chunks(self.grid, *(arrays[name] for name in names)):
                cache.store(self.kind, digest(key, number), {**arrays, **dict(zip(names, maps))})

    def load(self, key: str) -> Arrays | None:
        """Read this member's part. Return None unless every member finds its own."""
        arrays = self._own_part(self.context.cache, key) if self.context.cache else None
        return arrays if self.grid.team.all(arrays is not None) else None

    def _own_part(self, cache: Cache, key: str) -> Arrays | None:
        grid = self.grid
        arrays: dict[str, NDArray] = {}
        for number in own_chunks(grid) or [0]:
            if (stored := cache.load(self.kind, digest(key, number))) is None:
                return None
            start = number * PIXEL_CHUNK - grid.offset
            for name, values in stored.items():
                if name not in arrays:
                    arrays[name] = np.empty(grid.size, values.dtype) if name in MAPS else values
                if name in MAPS:
                    inside = values[max(-start, 0) : grid.size - start]
                    arrays[name][max(start, 0) :][: len(inside)] = inside
        return arrays
