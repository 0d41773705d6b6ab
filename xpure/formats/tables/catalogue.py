"""Catalogues of sources to mask, from text, FITS or an array."""

import logging
import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import Column, Table
from xpure.formats.units import is_stated, parse_frame
from xpure.sources import Source

log = logging.getLogger(__name__)

# The titles of longitude and latitude, best first, and the frame that they imply.
COORDINATES = {
    ("GLON", "GLAT"): "galactic",
    ("L", "B"): "galactic",
    ("RA", "DEC"): "equatorial",
    ("ELON", "ELAT"): "ecliptic",
    ("LON", "LAT"): None,
    ("RA", "DE"): "equatorial",
}
SIZES = {"RADIUS": 1, "DIAMETER": 0.5, "DIAM": 0.5}  # the factors to a radius
DEGREES = {"DEG": 1, "ARCMIN": 1 / 60, "ARCSEC": 1 / 3600, "RAD": 180 / np.pi}  # in each unit
SYMBOLS = {"°": "DEG", "'": "ARCMIN", "′": "ARCMIN", "''": "ARCSEC", "″": "ARCSEC"}
UNIT = "(DEG|ARCMIN|ARCSEC|RAD)(?:REE|UTE|OND|IAN)?S?"
TITLE = re.compile(
    f"(RADIUS|DIAMETER|DIAM|[GE]?LON|[GE]?LAT|RA|DEC|DE|L|B)(?:(?<=LON)G|G?ITUDE)?(?:J2000|ICRS)?(?:{UNIT})?"
)
UNIT_IN_PROSE = re.compile(
    r"(?<![A-Z])(?<!\d )(DEG|ARC ?MIN|ARC ?SEC|RAD|HOUR)(?:REE|UTE|OND|IAN)?S?\b"
)
COORDINATE_IN_PROSE = re.compile(
    r"\b[GE]?(LON|LAT|RA|RIGHT ASC|DEC(?! \d)|THETA|COLAT)(?:G?ITUDES?|LINATION|ENSION)?(?![A-Z])"
)
FRAME_IN_PROSE = re.compile(
    r"\b(galactic|equatorial|ecliptic|celestial)(?= +(?:coord|lon|frame|system)| *[,;)\]]| *$)"
    r"|(?:frame|coordsys|system) *[:=] *(\w+)",
    re.IGNORECASE | re.MULTILINE,
)
RETITLE = (
    "Title the columns lon and lat, glon and glat, or ra and dec, and optionally radius_arcmin."
)


@dataclass(frozen=True)
class Catalogue:
    """The positions of sources, and their radii and frame if the file gives them."""

    lon_deg: Reals
    lat_deg: Reals
    radius_arcmin: Reals | None
    frame: str | None


def _angle(title: str) -> str | None:
    """Return the coordinate or size that a title names, such as RA for `ra_deg`, or None."""
    match = TITLE.fullmatch(plain(title))
    return match[1] if match else None


def _unclear(table: Table, column: Column) -> InputError:
    """Return the error for a column whose unit is not understood."""
    return InputError(
        f"{table.where}: the unit of `{column.title}` is unclear. Use deg, arcmin, arcsec or rad, "
        "as in radius_arcmin."
    )


def _stated_unit(table: Table, column: Column) -> str | None:
    """Return the key of DEGREES that a column's unit or title states, or None."""
    if match := re.fullmatch(UNIT, plain(column.unit)):
        return match[1]
    if column.unit.strip() in SYMBOLS:
        return SYMBOLS[column.unit.strip()]
    if match := re.search(rf"\b{UNIT}\b", column.unit.upper()):  # as in (J2000, deg)
        return match[1]
    # In text, brackets also hold remarks.
    is_foreign = re.fullmatch(r"H|HRS?|HOURS?|HMS|MAS|PIX(EL)?S?|[KM]?PC|B1950", plain(column.unit))
    if is_stated(column.unit) and (table.kind != "text" or is_foreign):
        raise _unclear(table, column)
    match = TITLE.fullmatch(column.name)
    return match[2] if match else None


def _units_in_comments(table: Table, is_size: bool) -> set[str]:
    """Return the units that comments give for sizes, or for positions, by the words before each."""
    text = table.comments.upper()
    for column in table.columns:
        if _stated_unit(table, column):  # a title's unit is that column's alone
            text = text.replace(column.title.upper(), "")
    text = text.replace("_", " ")
    found = set()
    for line in text.split("\n"):
        parts = UNIT_IN_PROSE.split(line)  # words and units by turns
        for before, unit in zip(parts[::2], parts[1::2]):
            of_size = re.search(r"RADI[UI]|DIAM|SIZE|THIRD", before)
            of_place = re.search(r"\b([GE]?LON|[GE]?LAT|RA\b|DEC?\b|[LB]\b|COORD|POSITION)", before)
            if of_size or of_place:
                applies = bool(of_size if is_size else of_place)
            elif is_size:
                applies = not re.search("ARC ?MIN", text)
            else:
                applies = not unit.startswith("ARC")
            if applies:
                found.add(unit.replace(" ", ""))
    return found


def _degrees(table: Table, column: Column, *, is_size: bool = False) -> Reals:
    """Return a column in degrees. Without a unit, sizes are in arcmin and positions in degrees."""
    unit = _stated_unit(table, column)
    if unit is None:
        unit = "ARCMIN" if is_size else "DEG"
        if others := _units_in_comments(table, is_size) - {unit}:
            log.warning(
                "%s: %s is read in %s, but a comment says %s. Put the unit into the title, as in "
                "lon_rad or radius_deg.",
                table.where, column, unit.lower(), min(others).lower(),
            )  # fmt: skip
    log.info("%s: %s is read in %s", table.where, column, unit.lower())
    return column.numbers() * DEGREES[unit]


def _by_title(table: Table) -> tuple[list[Column], str | None] | None:
    """Return the columns of longitude, latitude and any size, and their frame.

    Returns None if no two titles name a pair of coordinates.
    """
    # Where a title comes twice, numbers win over words.
    titled = [c for c in sorted(table.columns, key=lambda c: c.has_numbers) if _angle(c.title)]
    angles = {_angle(column.title): column for column in titled}
    pairs = [pair for pair in COORDINATES if angles.keys() >= set(pair)]
    if not pairs:
        return None
    pair = max(pairs, key=lambda pair: all(angles[name].has_numbers for name in pair))
    for column in table.columns:
        if "RADIUS" in column.name and column.has_numbers and column not in titled:
            raise _unclear(table, column)
    chosen = [angles[name] for name in pair] + [angles[s] for s in SIZES if s in angles][:1]
    rivals = {name for names in (*pairs, SIZES) for name in names}
    table.warn_unused(
        (c for c in table.columns if _angle(c.title) in rivals and c not in chosen),
        f"The holes are from {', '.join(c.title for c in chosen)}. To take others, or to confirm "
        "these, keep only them in the file.",
    )
    return chosen, COORDINATES[pair]


def _by_position(table: Table) -> list[Column]:
    """Return the two or three columns of numbers, unless their order is in doubt."""
    columns = [column for column in table.columns if column.has_numbers]
    # The number in a name such as "M 87" would pass for a longitude.
    is_shifted = table.is_spaced and len(columns) == 3 and columns[-1].position > 3
    has_gap = any(b.position > a.position + 1 for a, b in pairwise(columns))
    order = COORDINATE_IN_PROSE.findall(table.header.upper())
    if (
        len(columns) not in (2, 3)
        or is_shifted
        or has_gap
        or order[:1] not in ([], ["LON"], ["RA"], ["RIGHT ASC"])
        or any(_angle(c.title) or (c.unit and table.kind != "text") for c in table.columns)
    ):
        raise InputError(
            f"{table.where}: cannot tell the coordinates among its {len(table.columns)} columns. "
            + RETITLE
        )
    if table.is_titled and (len(columns) == 3 or not table.header.lstrip().startswith("#")):
        log.warning(
            "%s: %s are read as longitude, latitude and any radius. %s",
            table.where, ", ".join(map(str, columns)), RETITLE,
        )  # fmt: skip
    table.warn_unused((), "Only the first table is read.")
    return columns


def _frame_in_comments(table: Table) -> str | None:
    """Return the frame that the comments name, or None unless they name just one."""
    words = (first or second for first, second in FRAME_IN_PROSE.findall(table.comments))
    frames = sorted(set(filter(None, map(parse_frame, words))))
    if len(frames) > 1:
        log.warning(
            "%s speaks of %s frames, and is taken to be in that of the maps. %s",
            table.where, " and ".join(frames), RETITLE,
        )  # fmt: skip
    return frames[0] if len(frames) == 1 else None


def _radius_arcmin(table: Table, column: Column) -> Reals:
    """Return the radii in arcmin, from a column of radii or of diameters."""
    name = _angle(column.title)
    if name not in ("DIAM", "DIAMETER") and "diameter" in table.comments.lower():
        log.warning(
            "%s speaks of a diameter, but %s is read as a radius. If it is a diameter, title it "
            "diameter_arcmin.",
            table.where, column,
        )  # fmt: skip
    degrees = _degrees(table, column, is_size=True)
    if name is None and _stated_unit(table, column) is None:
        return column.cells  # without the rounding of a trip through degrees
    return 60 * degrees * SIZES.get(name or "", 1)


def read_catalogue(path: Source, key: str, extension: str | None = None) -> Catalogue:
    """Read a catalogue by its titles, or else as longitude, latitude and perhaps a radius."""
    table = read_table(path, key, lambda title: _angle(title) is not None, extension=extension)
    titled = _by_title(table)
    columns, frame = (_by_position(table), None) if titled is None else titled
    table.aligned(columns)  # refuses faults and unequal lengths
    lon, lat = (_degrees(table, column) for column in columns[:2])
    radius = _radius_arcmin(table, columns[2]) if len(columns) == 3 else None
    bad = ~((np.abs(lat) <= 90) & (np.abs(lon) <= 360))
    if radius is not None:
        bad |= ~((radius > 0) & (radius <= 5400))
    if bad.any():
        line = f", line {table.lines[np.argmax(bad)]}" if table.lines else ""
        raise InputError(
            f"{table.where}{line}, source {np.argmax(bad) + 1}: its position or radius is out of "
            "range. Check the order and the units of the columns."
        )
    frame = frame or _frame_in_comments(table)
    log.info("%s: %d sources, frame %s", path, len(bad), frame or "not stated")
    return Catalogue(lon, lat, radius, frame)
