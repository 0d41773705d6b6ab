"""Catalogues of sources to mask, from text, FITS or an array."""

import logging
import re
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables import read_columns
from xpure.formats.units import is_stated
from xpure.sources import Source

log = logging.getLogger(__name__)

COORDINATES = {
    ("GLON", "GLAT"): "galactic",
    ("L", "B"): "galactic",
    ("RA", "DEC"): "equatorial",
    ("ELON", "ELAT"): "ecliptic",
    ("LON", "LAT"): None,
}
DEGREES = {"DEG": 1, "ARCMIN": 1 / 60, "ARCSEC": 1 / 3600, "RAD": 180 / np.pi}
UNIT = "(DEG|ARCMIN|ARCSEC|RAD)(?:REE|UTE|OND|IAN)?S?"
TITLE = re.compile(f"(RADIUS|[GE]?LON|[GE]?LAT|RA|DEC|L|B)(?:G?ITUDE)?(?:J2000)?(?:{UNIT})?")


@dataclass(frozen=True)
class Catalogue:
    lon_deg: Reals
    lat_deg: Reals
    radius_arcmin: Reals | None
    frame: str | None


def _angles(
    path: Source, key: str, titles: list[str], units: list[str], columns: list[Reals]
) -> dict[str, Reals]:
    """The columns whose titles name an angle, in degrees."""
    found = {}
    for title, unit, values in zip(titles, units, columns):
        match = TITLE.fullmatch(plain(title))
        stated = re.fullmatch(UNIT, plain(unit))
        if (match and is_stated(unit) and not stated) or (not match and "RADIUS" in plain(title)):
            raise InputError(
                f"{path} ({key}): the unit of `{title}` is unclear. Use deg, arcmin, arcsec or "
                "rad, as in radius_arcmin."
            )
        if match:
            default = "ARCMIN" if match[1] == "RADIUS" else "DEG"
            used = stated[1] if stated else match[2] or default
            log.info("  %s: %s is read in %s", path, title, used.lower())
            found[match[1]] = values * DEGREES[used]
    return found


def read_catalogue(path: Source, key: str) -> Catalogue:
    """Columns by title, or without titles: longitude, latitude and perhaps a radius."""
    titles, units, columns = read_columns(path, key)
    angles = _angles(path, key, titles, units, columns)
    names = next((pair for pair in COORDINATES if angles.keys() >= set(pair)), None)
    if names is not None:
        radius = 60 * angles["RADIUS"] if "RADIUS" in angles else None
        found = Catalogue(angles[names[0]], angles[names[1]], radius, COORDINATES[names])
    elif len(columns) in (2, 3) and not angles and not any(units):
        log.info("  %s: read as longitude and latitude in deg, and any radius in arcmin", path)
        found = Catalogue(columns[0], columns[1], columns[2] if len(columns) == 3 else None, None)
    else:
        raise InputError(
            f"{path} ({key}): cannot tell the coordinates among its {len(columns)} columns. Title "
            "them lon and lat, glon and glat, or ra and dec, and optionally radius_arcmin."
        )
    bad = ~((np.abs(found.lat_deg) <= 90) & (np.abs(found.lon_deg) <= 360))
    if found.radius_arcmin is not None:
        bad |= ~((found.radius_arcmin > 0) & (found.radius_arcmin <= 5400))
    if bad.any():
        raise InputError(
            f"{path} ({key}), source {np.argmax(bad) + 1}: its position or radius is out of "
            "range. Check the order and the units of the columns."
        )
    log.info("  %s: %d sources, frame %s", path, len(bad), found.frame or "not stated")
    return found
