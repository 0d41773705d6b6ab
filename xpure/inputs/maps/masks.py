"""Masks, from files and shapes, with their holes."""

import logging

import numpy as np

from xpure.arrays import RealMap, Reals
from xpure.config.masks import Footprint, Holes, MaskSettings
from xpure.config.values import MapFileKeys
from xpure.errors import InputError
from xpure.formats.maps.healpix_conversion import frame_rotation
from xpure.formats.maps.map_columns import mask_columns, unclear
from xpure.formats.maps.noise_columns import footprint_columns
from xpure.formats.tables.catalogue import read_catalogue
from xpure.inputs.maps.reader import MapReader
from xpure.parallel.resources import require_room
from xpure.sources import Source
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.distance import direction
from xpure.sphere.grids.grid import Grid
from xpure.windows import balloon, masks
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

LEAST_BYTES_PER_PIXEL = 32  # of any run; checked before a mask that large is built


def read_scalar(
    reader: MapReader, source: Source, key: str, column: str | None, keys: MapFileKeys
) -> tuple[Grid, RealMap]:
    """Read a mask or a scalar window: the grid where it is not 0, and its values there."""
    file = reader.open(source, key, keys, "mask")
    candidates = mask_columns(file, column)
    grid, values = reader.nonzero(file, candidates)
    if grid.team.any(values[1:] != values[0]):
        raise unclear(file, "the mask or window", "column")
    reader.describe(file, candidates[:1], "missing values taken as 0")
    # A copy lets the other columns be freed.
    return grid, values[0].copy() if len(values) > 1 else values[0]


def _mask_from_file(reader: MapReader, path: Source, key: str, settings: MaskSettings) -> Mask:
    """Read a mask, whose values weigh the pixels unless all are 0 or 1."""
    grid, values = read_scalar(reader, path, key, settings.column, settings)
    # Smoothing leaves tiny negative values, which count as 0.
    if (lowest := grid.team.min(values)) < -1e-3 * max(grid.team.max(values), 0):
        raise InputError(
            f"{path} (`{key}`) goes down to {lowest:.3g}, but a mask cannot be "
            f"negative. Check `{key}.column`, or set those pixels to 0."
        )
    weights = None if grid.team.all(values == 1) else values
    return Mask(grid, weights).restricted(values > 0)


def _within(reader: MapReader, mask: Mask, footprint: Footprint, key: str) -> Mask:
    """Return the mask where a file of hits, weights or variances is above 0."""
    file = reader.open(footprint.file, key, footprint, "footprint")
    columns = footprint_columns(file, footprint.column)
    reader.describe(file, columns, "observed where above 0")
    seen = reader.take(file, columns, mask.grid, "mask") > 0
    # A column that is empty everywhere, as QQ may be in a file of T alone, does not count.
    filled_columns = sum(mask.grid.team.any(column) for column in seen)
    return mask.restricted(seen.sum(axis=0) == max(filled_columns, 1))


def _punch(reader: MapReader, mask: Mask, holes: Holes, key: str) -> Mask:
    """Return the mask without its holes, which lie at random or come from a catalogue."""
    radius: Reals | float | None = holes.radius_arcmin
    if holes.file is None:
        centres = masks.random_centres(mask, holes.count or 0, holes.seed)
    else:
        catalogue = read_catalogue(holes.file, f"`{key}.file`", holes.extension)
        centres = direction(catalogue.lon_deg, catalogue.lat_deg)
        if reader.check_frame(catalogue.frame, f"{holes.file} (`{key}.file`)"):
            centres = centres @ frame_rotation(str(catalogue.frame), str(reader.frame)).T
        radius = radius or catalogue.radius_arcmin
    if radius is None:
        raise InputError(f"{holes.file} has no column of radii. Set `{key}.radius_arcmin`.")
    return masks.with_holes(mask, centres, np.broadcast_to(np.radians(radius / 60), len(centres)))


def _require_room_for_cap(reader: MapReader, radius_deg: float, key: str) -> None:
    """Refuse a shape if a run on a cap of this radius cannot fit the memory."""
    pixels = reader.sphere.size * np.sin(np.radians(radius_deg) / 2) ** 2
    require_room(
        reader.zone.team,
        LEAST_BYTES_PER_PIXEL * pixels,
        f"Use more nodes or larger pixels, or narrow `{key}`.",
    )


def build_mask(reader: MapReader, settings: MaskSettings, key: str, box: Box | None) -> Mask:
    """Build a mask: its file or shape, cut to its footprint, less its holes.

    Without a file or a shape, it starts from the map's whole image, `box`, or else the whole sky.
    """
    sphere, zone = reader.sphere, reader.zone
    if settings.file is not None:
        mask = _mask_from_file(reader, settings.file, key, settings)
    elif settings.balloon is not None:
        mask = balloon.footprint(sphere, **settings.balloon.model_dump(), zone=zone)
    elif settings.cap is not None:
        _require_room_for_cap(reader, settings.cap.radius_deg, key)
        mask = masks.cap(sphere, **settings.cap.model_dump(), zone=zone)
    elif settings.square is not None:
        _require_room_for_cap(reader, settings.square.side_deg / 2, key)
        mask = masks.square(sphere, **settings.square.model_dump(), zone=zone)
    elif box is not None:
        require_room(
            zone.team, LEAST_BYTES_PER_PIXEL * box.size, f"Give `{key}` a file or a shape."
        )
        mask = Mask(box.grid(zone))
    else:
        _require_room_for_cap(reader, 180, key)
        mask = Mask(Grid.full_sky(sphere, zone))
    if settings.footprint is not None and mask.grid.total:
        mask = _within(reader, mask, settings.footprint, f"{key}.footprint")
    if settings.holes is not None and mask.grid.total:
        mask = _punch(reader, mask, settings.holes, f"{key}.holes")
    if not mask.grid.total:
        raise InputError(f"`{key}` leaves no pixel at {sphere}. Enlarge it, or check its file.")
    log.info(
        "%s: %d pixels, %.3f%% of the sky%s",
        key,
        mask.grid.total,
        100 * mask.grid.sky_fraction(),
        "" if mask.weights is None else "; not binary, so its values weigh the pixels",
    )
    return mask
