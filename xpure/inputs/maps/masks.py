"""Masks, from files and shapes, with their holes."""

import logging

import numpy as np

from xpure.arrays import RealMap, Reals
from xpure.config.masks import Footprint, Holes, MaskSettings
from xpure.errors import InputError
from xpure.formats.maps.healpix_conversion import frame_rotation
from xpure.formats.maps.map_columns import footprint_columns, mask_columns, unclear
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
    reader: MapReader, source: Source, key: str, column: str | None, ordering: str | None
) -> tuple[Grid, RealMap]:
    """A mask or window where it is not 0."""
    file = reader.open(source, key, ordering, "mask")
    candidates = mask_columns(file, column)
    grid, values = reader.nonzero(file, candidates)
    if grid.team.any(values[1:] != values[0]):
        raise unclear(file, "the mask or window", "column")
    reader.describe(file, candidates[:1], "missing values taken as 0")
    return grid, values[0].copy() if len(values) > 1 else values[0]


def _mask_from_file(reader: MapReader, path: Source, key: str, settings: MaskSettings) -> Mask:
    grid, values = read_scalar(reader, path, key, settings.column, settings.ordering)
    # Smoothing leaves tiny negative values, which count as 0.
    if (lowest := grid.team.min(values)) < -1e-3 * max(grid.team.max(values), 0):
        raise InputError(
            f"{path} (`{key}`) goes down to {lowest:.3g}, but a mask cannot be "
            f"negative. Check `{key}.column`, or set those pixels to 0."
        )
    weights = None if grid.team.all(values == 1) else values
    return Mask(grid, weights).restricted(values > 0)


def _within(reader: MapReader, mask: Mask, footprint: Footprint, key: str) -> Mask:
    file = reader.open(footprint.file, key, footprint.ordering, "footprint")
    columns = footprint_columns(file, footprint.column)
    reader.describe(file, columns, "observed where above 0")
    seen = reader.take(file, columns, mask.grid, "mask") > 0
    return mask.restricted(seen.sum(axis=0) == max(sum(map(mask.grid.team.any, seen)), 1))


def _punch(reader: MapReader, mask: Mask, holes: Holes, key: str) -> Mask:
    radius: Reals | float | None = holes.radius_arcmin
    if holes.file is None:
        centres = masks.random_centres(mask, holes.count or 0, holes.seed)
    else:
        catalogue = read_catalogue(holes.file, f"`{key}.file`")
        centres = direction(catalogue.lon_deg, catalogue.lat_deg)
        if reader.check_frame(catalogue.frame, f"{holes.file} (`{key}.file`)"):
            centres = centres @ frame_rotation(str(catalogue.frame), str(reader.frame)).T
        radius = radius or catalogue.radius_arcmin
    if radius is None:
        raise InputError(f"{holes.file} has no column of radii. Set `{key}.radius_arcmin`.")
    return masks.with_holes(mask, centres, np.broadcast_to(np.radians(radius / 60), len(centres)))


def build_mask(reader: MapReader, settings: MaskSettings, key: str, box: Box | None) -> Mask:
    """Without a shape, it is the whole `box`, or else the whole sky."""
    sphere, zone = reader.sphere, reader.zone
    if settings.file is not None:
        mask = _mask_from_file(reader, settings.file, key, settings)
    elif settings.balloon is not None:
        mask = balloon.footprint(sphere, **settings.balloon.model_dump(), zone=zone)
    elif box is not None and not settings.has_shape:
        require_room(
            zone.team, LEAST_BYTES_PER_PIXEL * box.size, f"Give `{key}` a file or a shape."
        )
        mask = Mask(box.grid(zone))
    else:
        cap, square = settings.cap, settings.square
        radius = cap.radius_deg if cap else square.side_deg / 2 if square else 180
        pixels = sphere.size * np.sin(np.radians(radius) / 2) ** 2
        remedy = f"Use more nodes or larger pixels, or narrow `{key}`."
        require_room(zone.team, LEAST_BYTES_PER_PIXEL * pixels, remedy)
        if cap is not None:
            mask = masks.cap(sphere, **cap.model_dump(), zone=zone)
        elif square is not None:
            mask = masks.square(sphere, **square.model_dump(), zone=zone)
        else:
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
