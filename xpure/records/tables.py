"""The tables and images that results are made of. A product is what one file holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xpure.arrays import Map, Reals
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid

POWER_UNIT = "uK^2"
# The columns that hold the errors from each covariance, as in TT_STD.
SIGMA_SUFFIXES = {
    "FISHER": "_FISHER",
    "MONTE_CARLO": "_STD",
    "TRACE": "_TRACE",
    "EXACT": "_EXACT",
    "RESPONSE": "_RESPONSE",
}

Cards = Mapping[str, str | int | float]
Columns = Mapping[str, NDArray]


@dataclass(frozen=True, eq=False)
class Table:
    columns: Columns
    units: Mapping[str, str] = field(default_factory=dict)
    cards: Cards = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Image:
    """`content` is a function where all images together might not fit in memory."""

    content: Reals | Callable[[], Reals]
    unit: str = ""
    cards: Cards = field(default_factory=dict)

    @property
    def values(self) -> Reals:
        return self.content() if callable(self.content) else self.content


Entry = Table | Image
Tables = Mapping[str, Entry]


class WcsArray(np.ndarray):
    """An image with its `wcs`, as pixell's ndmap is."""

    wcs: Any


class SkyMap(NamedTuple):
    grid: Grid
    values: Map
    frame: str | None

    def array(self) -> Map:
        """On the full sky, or for CAR pixels in the smallest image that holds it."""
        inside = self.grid.subset(self.values != 0) if self.values.any() else self.grid
        if (box := Box.around(inside)) is None:
            return self.grid.on_sphere(self.values)
        from astropy.wcs import WCS  # slow to import

        image = box.image(self.grid, self.values).view(WcsArray)
        image.wcs = WCS(box.cards(self.frame))
        return image
