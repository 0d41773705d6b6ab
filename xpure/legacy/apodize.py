"""`apodizemask IN OUT [options]`: tapers a binary mask."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xpure.arrays import RealMap
from xpure.errors import InputError
from xpure.formats.maps.cards import FRAME_CARDS
from xpure.formats.maps.healpix_file import HealpixFile, write_table
from xpure.legacy.translate import assumed_ordering
from xpure.sphere.grids.distance import border_pixels, distance_to
from xpure.sphere.grids.grid import Grid
from xpure.windows.tapers import PROFILES

log = logging.getLogger(__name__)

USAGE = (
    "apodizemask IN OUT [-radius ARCMIN] [-minpix 0|1] [-inside] [-spline] [-distin F] [-distout F]"
)


@dataclass
class Arguments:
    """The command line of `apodizemask`, under the original's names."""

    source: str
    target: str  # "null" writes no window
    radius: float = 60.0  # the length of the taper, in arcmin
    minpix: int = 0
    inside: bool = False
    spline: bool = False  # a spline in place of the C1 profile
    distin: str | None = None  # a file of distances to the edge, to read
    distout: str | None = None  # or to write

    @property
    def tapers_observed(self) -> bool:
        """Whether the roll-off lies within the observed pixels rather than the masked ones."""
        return (self.minpix == 1) == self.inside


def parse_arguments(words: Sequence[str]) -> Arguments:
    """Read the command line. Unknown options earn only a warning."""
    if len(words) < 2 or words[0].startswith("-"):
        raise InputError(f"usage: {USAGE}")
    source, target, *rest = words
    arguments = Arguments(source, target)
    kinds = {"-radius": float, "-minpix": int, "-distin": str, "-distout": str}
    while rest:
        word = rest.pop(0)
        if word in kinds:
            try:
                setattr(arguments, word[1:], kinds[word](rest.pop(0)))
            except (IndexError, ValueError):
                raise InputError(f"{word} lacks a valid value. Usage: {USAGE}") from None
        elif word in ("-inside", "-spline"):
            setattr(arguments, word[1:], True)
            if rest[:1] == ["1"]:  # users' scripts pass `-inside 1`
                rest.pop(0)
        else:
            log.warning("the argument %s is unknown, and ignored.", word)
    if arguments.minpix not in (0, 1) or not 0 < arguments.radius <= 10800:
        raise InputError(f"-minpix must be 0 or 1, and -radius between 0 and 10800. Usage: {USAGE}")
    return arguments


def _read(path: str, key: str) -> tuple[HealpixFile, RealMap]:
    """Return a file, and its first column on the full sky in RING order, with 0 where missing."""
    file = HealpixFile(Path(path), key, assumed_ordering(path, key).get("ordering"))
    return file, np.nan_to_num(file.take(file.columns[:1], np.arange(file.sphere.size))[0])


def _write(path: str, like: HealpixFile, values: RealMap, cards: dict[str, object]) -> None:
    """Write a full-sky RING map as float32, in the ordering and frame of the file `like`."""
    grid = Grid.full_sky(like.sphere)
    if like.nested:
        values = values[like.sphere.from_nested(grid.pixels)]
    cards = cards | {"ORDERING": "NESTED" if like.nested else "RING", "EXTNAME": "ARRAY"}
    cards |= {name: like.cards[name] for name in FRAME_CARDS if name in like.cards}
    write_table(Path(path), grid, {"TEMPERATURE": values.astype(np.float32)}, cards, partial=False)


def apodize(arguments: Arguments, threads: int) -> None:
    """Run `apodizemask`: taper a binary mask by each pixel's distance to its edge."""
    file, mask = _read(arguments.source, "IN")
    if not np.isin(mask, (0, 1)).all():
        raise InputError(
            f"{arguments.source} is not a binary mask. Give one that holds only 0 and 1."
        )
    tapered_value = 1 if arguments.tapers_observed else 0
    grid = Grid(file.sphere, np.flatnonzero(mask == tapered_value))
    radius = np.radians(arguments.radius / 60)
    if radius < grid.sphere.resolution:
        pixel = np.degrees(grid.sphere.resolution) * 60
        raise InputError(
            f"-radius {arguments.radius:g} is shorter than a pixel ({pixel:.1f} arcmin). Raise it."
        )
    cards: dict[str, object] = {"MINPIX": arguments.minpix, "INSIDE": int(arguments.inside)}
    if arguments.distin is None:
        limit = np.pi if arguments.distout else radius  # saved distances serve any radius
        distance = grid.on_sphere(distance_to(grid, border_pixels(grid), limit, threads))
    else:
        saved, distance = _read(arguments.distin, "-distin")
        same_options = all(saved.cards.get(card, value) == value for card, value in cards.items())
        if not same_options or not np.array_equal(np.flatnonzero(distance), grid.pixels):
            raise InputError(
                f"{arguments.distin} was made for another mask, -minpix or -inside. Drop -distin."
            )
    if arguments.distout is not None:
        _write(arguments.distout, file, distance, cards)
    if arguments.target != "null":
        rise = PROFILES["spline" if arguments.spline else "C1"](np.minimum(distance / radius, 1))
        _write(arguments.target, file, rise if arguments.tapers_observed else 1 - rise, {})
