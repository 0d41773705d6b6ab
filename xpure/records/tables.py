"""The tables and images that results are made of, as they stand in the FITS files."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xpure.arrays import Map, Reals, Spectra
from xpure.estimator.bands import Bands
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.version import __version__

POWER_UNIT = "uK^2"
# The columns that hold the errors from each covariance, as in TT_STD.
SIGMA_SUFFIXES = {
    "FISHER": "_FISHER",
    "MONTE_CARLO": "_STD",
    "TRACE": "_TRACE",
    "EXACT": "_EXACT",
    "RESPONSE": "_RESPONSE",
    "CONDITIONED": "_CONDITIONED",
}

Cards = Mapping[str, str | int | float]
Columns = Mapping[str, NDArray]


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a FITS table, with their units and its header cards."""

    columns: Columns
    units: Mapping[str, str] = field(default_factory=dict)  # which may name more columns
    cards: Cards = field(default_factory=dict)

    @classmethod
    def from_rows(cls, rows: list[dict[str, Any]], **keys: Any) -> "Table":
        """Build a table from rows that all have the same titles."""
        return cls({title: np.array([row[title] for row in rows]) for title in rows[0]}, **keys)


@dataclass(frozen=True, eq=False)
class Image:
    """A FITS image. `content` is a function where all images together might not fit in memory."""

    content: Reals | Callable[[], Reals]
    unit: str = ""
    cards: Cards = field(default_factory=dict)

    @property
    def values(self) -> Reals:
        return self.content() if callable(self.content) else self.content


Entry = Table | Image
Tables = Mapping[str, Entry]  # all that one file holds, by the names of its extensions


def creation_cards() -> Cards:
    """Return the cards that say which release writes a file, and when."""
    date = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime())
    return {"CREATOR": f"xpure {__version__}", "DATE": date}


def spectra_table(spectra: Mapping[str, Spectra]) -> Table:
    """Tabulate C_l from l = 0, in uK^2."""
    ell = np.arange(len(next(iter(spectra.values()))))
    return Table({"ELL": ell, **spectra}, dict.fromkeys(spectra, POWER_UNIT))


def band_columns(bands: Bands) -> dict[str, NDArray]:
    """Return the columns that open every table of band powers."""
    return {"ELL": bands.centres, "ELL_MIN": bands.ell_min, "ELL_MAX": bands.ell_max}


def bands_of(table: Table, weighting: Any) -> Bands:
    """Return the reported bands of a table of band powers, which are means of "Dl" or "Cl"."""
    edges = np.append(table.columns["ELL_MIN"], table.columns["ELL_MAX"][-1] + 1)
    return Bands(tuple(edges.tolist()), weighting)


class WcsArray(np.ndarray):
    """An image with its `wcs`, as pixell's ndmap is."""

    wcs: Any


class SkyMap(NamedTuple):
    """A saved window: its `values` on the pixels of a `grid`, in a coordinate `frame`."""

    grid: Grid
    values: Map
    frame: str | None

    def array(self) -> Map:
        """Return it on the full sky, or for CAR pixels in the smallest image that holds it."""
        inside = self.grid.subset(self.values != 0) if self.values.any() else self.grid
        if (box := Box.around(inside)) is None:
            return self.grid.on_sphere(self.values)
        from astropy.wcs import WCS  # slow to import

        image = box.image(self.grid, self.values).view(WcsArray)
        image.wcs = WCS(box.cards(self.frame))
        return image
