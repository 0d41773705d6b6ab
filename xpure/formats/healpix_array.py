"""Full-sky HEALPix arrays, read by the rules for files."""

from collections.abc import Iterator
from math import isqrt
from typing import Any

import numpy as np

from xpure import limits
from xpure.errors import InputError
from xpure.formats.array_input import array_columns, as_floats
from xpure.formats.healpix_file import Column, HealpixFile, Layout
from xpure.sources import InMemory
from xpure.sphere.grid import pixel_chunks
from xpure.sphere.healpix import UNSEEN

# The titles that untitled rows get, by their number. Three covariances could be TT QQ UU.
TITLES = {
    "map": {1: "T", 2: "Q U", 3: "T Q U"},
    "covariance": {1: "TT", 6: "TT TQ TU QQ QU UU"},
}


class HealpixArray(HealpixFile):
    """An array has no header: it is RING, COSMO and uK unless keys, or its own unit, say more."""

    default_unit = "uK"

    def __init__(self, source: InMemory, key: str, ordering: str | None, content: str) -> None:
        self.path, self.key, self.label = source, key, f"{source} (`{key}`)"
        titles, units, self._arrays = zip(*array_columns(source, f"`{key}`", along=None))
        size = len(self._arrays[0])
        self.nside, self.cards, self.frame = isqrt(size // 12), {}, None
        if size != 12 * self.nside**2 or self.nside > limits.NSIDE:
            raise InputError(
                f"{self.label} has {size} pixels. Give a full-sky HEALPix map: 12 nside^2 values, "
                f"up to Nside {limits.NSIDE}."
            )
        self.nested = self._is_nested(ordering or "ring", card_first=False)
        usual = TITLES.get(content, {}).get(len(titles), "").split() or range(1, len(titles) + 1)
        layout = Layout(0, size, np.dtype(float), None, 0, UNSEEN)
        self.columns = [
            Column(title or str(default), unit, layout, str(n), 1, 0, None)
            for n, (title, unit, default) in enumerate(zip(titles, units, usual))
        ]

    def _chunks(self, table: Layout, field: str) -> Iterator[tuple[Any, range]]:
        for part in pixel_chunks(table.rows):
            rows = {str(n): as_floats(values[part]) for n, values in enumerate(self._arrays)}
            yield rows, range(part.start, part.stop)
