"""What the readers ask of a file of maps, masks or weights, whatever its pixels."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xpure.arrays import Indices, Pixels, RealMap
from xpure.errors import InputError
from xpure.formats.fits_file import extension_hint
from xpure.formats.maps.cards import stated_convention
from xpure.sources import Source, StokesSource
from xpure.sphere.distributed.team import EVERYWHERE, Zone
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import UNSEEN
from xpure.sphere.grids.pixelisation import Pixelisation

LARGEST_DATUM = 1e30  # anything larger marks a missing pixel

# What a file is read as. This settles the titles of untitled columns, and how it is converted.
Content = Literal[
    "map", "mask", "footprint", "hits", "hits of a converted map", "covariance", "spin window",
    "weight",
]  # fmt: skip

# The titles that untitled columns get, by their number. Three covariances get none, as they could
# be TT QQ UU as well as QQ QU UU.
MATRICES = {2: "QQ UU", 4: "QQ QU UQ UU", 6: "TT TQ TU QQ QU UU", 9: "TT TQ TU QT QQ QU UT UQ UU"}
WEIGHTS = {3: "TT QQ UU"} | MATRICES
TITLES = {
    "map": {1: "T", 2: "Q U", 3: "T Q U"},
    "covariance": {1: "TT"} | MATRICES,
    "footprint": WEIGHTS,
    "weight": {1: "TT"} | WEIGHTS,
}


def default_titles(content: str, count: int) -> list[str]:
    """Return the titles of `count` untitled columns: the usual ones, or else numbers from 1."""
    usual = TITLES.get(content, {})
    return usual[count].split() if count in usual else [str(n + 1) for n in range(count)]


@dataclass(frozen=True)
class Column:
    """One map among those of a file, and how to decode its numbers.

    `table` and `field` say where its file holds it. A value is the stored number times `scale`,
    plus `zero`. Stored numbers equal to `null` or `bad_value` are missing.
    """

    name: str
    unit: str
    table: Any
    field: str
    scale: float = 1
    zero: float = 0
    null: int | None = None
    bad_value: float = UNSEEN

    def times(self, factor: float) -> "Column":
        """Return a column that reads as this one times a factor."""
        return replace(self, scale=self.scale * factor, zero=self.zero * factor)

    def values(self, rows: Any, which: Indices | slice) -> RealMap:
        """Decode the entries `which` of a chunk of rows as float64, with NaN for all missing."""
        raw = rows[self.field].reshape(-1)[which]
        if raw.dtype.kind == "i" and raw.dtype.itemsize == 1:  # a FITS logical
            return (raw == ord("T")).astype(float)
        with np.errstate(invalid="ignore"):
            values = raw.astype(float)
        bad = ~(np.abs(values) < LARGEST_DATUM)
        # UNSEEN often survives a change of unit or of sign.
        huge = np.flatnonzero(~bad & (np.abs(values) > 1e20))
        decades = np.log10(np.abs(values[huge] / UNSEEN))
        bad[huge] = np.abs(decades - np.round(decades)) < 1e-6
        if self.bad_value != UNSEEN:
            bad |= np.abs(values - self.bad_value) <= 1e-6 * abs(self.bad_value)
        if self.null is not None:
            bad |= raw == self.null
        values[bad] = np.nan
        return values if (self.scale, self.zero) == (1, 0) else values * self.scale + self.zero


class MapFile(ABC):
    """A file of maps: its header, and the means to read some of its pixels.

    `key` is the config section that names it. Only an image has a `box`. Unless it `is_titled`, the
    names of its columns are only the usual ones. `other_extensions` holds the names of the columns
    in each extension that is not read, and `further_names` those that could be missing Stokes
    parameters. Pixels are numbered ring by ring, whatever the order of the file.
    """

    source: StokesSource  # as the config names it
    sphere: Pixelisation
    columns: list[Column]
    box: Box | None = None
    frame: str | None = None
    nested = False
    is_titled = True
    further_names: Sequence[str] = ()
    has_foreign_axis = False  # such as FREQ, along which planes are no Stokes parameters
    has_default_axes = False  # RA and DEC, which pixell writes whatever the frame
    default_unit: str | None = None
    default_convention = "cosmo"

    def __init__(self, path: Source | str, key: str) -> None:
        self.path, self.key = path, key
        self.label = f"{path} (`{key}`)"  # as messages name it
        self.cards: dict[str, Any] = {}
        self.other_extensions: dict[str, Sequence[str]] = {}

    @property
    def names(self) -> list[str]:
        """The names of its columns."""
        return [column.name for column in self.columns]

    @property
    @abstractmethod
    def layout(self) -> str:
        """How it holds its pixels, in words for the log."""

    @property
    def extension_hint(self) -> str:
        """A sentence to end a message about its columns, if it has other extensions."""
        return extension_hint(list(self.other_extensions), self.key)

    def convention_card(self) -> str | None:
        """Return the polarisation convention in its header, in lower case, or None."""
        return stated_convention(self.cards)

    def warn_of_convention(self) -> None:  # noqa: B027
        """Warn if the header leaves the sign of U in doubt."""

    @abstractmethod
    def take(self, columns: Sequence[Column], pixels: Pixels) -> RealMap:
        """Read (columns, pixels) at distinct, increasing pixels, with NaN where it has none."""

    @abstractmethod
    def _nonzero(self, columns: Sequence[Column], share: slice) -> tuple[Pixels, RealMap]:
        """Read the nonzero pixels and values in this share of its chunks, in any order."""

    def nonzero(self, columns: Sequence[Column], zone: Zone = EVERYWHERE) -> tuple[Grid, RealMap]:
        """Read the grid where any column is neither 0 nor missing, and the values there.

        The values are (columns, pixels). The members of a team read the file by turns, and pass on
        what they find, so all of them must call this.
        """
        team = zone.team
        share = slice(team.seat, None, team.size)
        pixels, values = _in_order(*self._nonzero(columns, share))
        if team.size > 1:
            pixels, *rows = zone.deliver(pixels, *values)
            pixels, values = _in_order(pixels, np.array(rows))
        if team.any(pixels[1:] == pixels[:-1]):
            raise self._repeats()
        return Grid(self.sphere, pixels, zone), values

    def _repeats(self) -> InputError:
        """Return the error for a file that lists a pixel twice."""
        return InputError(f"{self.label} lists some pixels twice. Keep one row for each.")


def _in_order(pixels: Pixels, values: RealMap) -> tuple[Pixels, RealMap]:
    """Return the pixels and their values (columns, pixels), sorted by pixel."""
    if np.all(pixels[1:] >= pixels[:-1]):
        return pixels, values
    order = np.argsort(pixels, kind="stable")  # quick for runs
    return pixels[order], values[:, order]
