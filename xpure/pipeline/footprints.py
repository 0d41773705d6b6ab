"""Masks and window files, which settle the pixels of a run."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import FilesWindow, Holes, MaskSettings
from xpure.errors import InputError
from xpure.formats.catalogue import read_catalogue
from xpure.formats.map_columns import mask_columns, unclear
from xpure.parallel.resources import require_memory
from xpure.pipeline.sources import Sources, frame_rotation
from xpure.sphere.distance import direction
from xpure.sphere.grid import Grid
from xpure.windows import balloon, masks
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

LEAST_BYTES_PER_PIXEL = 32  # of any run; checked before a mask that large is built


@dataclass(frozen=True, eq=False)
class Sparse:
    """A map where it is not 0."""

    pixels: Array
    values: Array


def read_scalar(
    sources: Sources, path: Path, key: str, column: str | None, ordering: str | None
) -> Sparse:
    file = sources.open(path, key, ordering, "mask")
    candidates = mask_columns(file, column)
    pixels, values = sources.nonzero(file, candidates)
    if any(np.any(other != values[0]) for other in values[1:]):
        raise unclear(file, "the mask or window", "column")
    sources.describe(file, candidates[:1], "missing values taken as 0")
    return Sparse(pixels, values[0].copy() if len(values) > 1 else values[0])


def _mask_from_file(sources: Sources, path: Path, key: str, settings: MaskSettings) -> Mask:
    found = read_scalar(sources, path, key, settings.column, settings.ordering)
    # Smoothing leaves tiny negative values, which count as 0.
    if found.values.min(initial=0) < -1e-3 * found.values.max(initial=0):
        raise InputError(
            f"{path} (`{key}`) goes down to {found.values.min():.3g}, but a mask cannot be "
            f"negative. Check `{key}.column`, or set those pixels to 0."
        )
    weights = None if np.all(found.values == 1) else found.values
    return Mask(Grid(sources.nside, found.pixels), weights).restricted(found.values > 0)


def _punch(sources: Sources, mask: Mask, holes: Holes, key: str) -> Mask:
    radius: Array | float | None = holes.radius_arcmin
    if holes.file is None:
        centres = masks.random_centres(mask, holes.count or 0, holes.seed)
    else:
        catalogue = read_catalogue(holes.file, f"`{key}.file`")
        centres = direction(catalogue.lon_deg, catalogue.lat_deg)
        if sources.check_frame(catalogue.frame, f"{holes.file} (`{key}.file`)"):
            centres = centres @ frame_rotation(str(catalogue.frame), str(sources.frame)).T
        radius = radius or catalogue.radius_arcmin
    if radius is None:
        raise InputError(f"{holes.file} has no column of radii. Set `{key}.radius_arcmin`.")
    return masks.with_holes(mask, centres, np.broadcast_to(np.radians(radius / 60), len(centres)))


def build_mask(sources: Sources, settings: MaskSettings, key: str) -> Mask:
    nside = sources.nside
    if settings.file is not None:
        mask = _mask_from_file(sources, settings.file, key, settings)
    elif settings.balloon is not None:
        mask = balloon.footprint(nside, **settings.balloon.model_dump())
    else:
        cap, square = settings.cap, settings.square
        radius = cap.radius_deg if cap else square.side_deg / 2 if square else 180
        pixels = 12 * nside**2 * np.sin(np.radians(radius) / 2) ** 2
        require_memory(LEAST_BYTES_PER_PIXEL * pixels, 1, f"Lower `nside`, or narrow `{key}`.")
        if cap is not None:
            mask = masks.cap(nside, **cap.model_dump())
        elif square is not None:
            mask = masks.square(nside, **square.model_dump())
        else:
            mask = Mask(Grid.full_sky(nside))
    if settings.holes is not None and mask.grid.size:
        mask = _punch(sources, mask, settings.holes, f"{key}.holes")
    if not mask.grid.size:
        raise InputError(
            f"`{key}` leaves no pixel at Nside {nside}. Enlarge it, or check its file."
        )
    log.info(
        "  %s: %d pixels, %.3f%% of the sky%s",
        key,
        mask.grid.size,
        100 * mask.grid.size / mask.grid.sphere_size,
        "" if mask.weights is None else "; not binary, so its values weigh the pixels",
    )
    return mask


def read_window_files(
    sources: Sources, settings: FilesWindow, key: str
) -> list[tuple[Sparse, ...]]:
    """For each entry of the lists: W0, and W1 and W2 if given. A repeated entry is read once."""

    def spin_window(path: Path) -> Sparse:
        file = sources.open(path, key, settings.ordering, "spin window")
        if len(file.columns) != 2:
            raise InputError(
                f"{file.label} has {len(file.columns)} columns, but a spin-1 or spin-2 window has "
                "two: its real and imaginary parts. Check `spin1` and `spin2`."
            )
        pixels, values = file.nonzero(file.columns)
        sources.describe(file, file.columns)
        return Sparse(pixels, values[0] + 1j * values[1])

    entries = list(
        zip(*(files for files in (settings.spin0, settings.spin1, settings.spin2) if files))
    )
    read = {}
    for paths in dict.fromkeys(entries):
        scalar = read_scalar(sources, paths[0], key, settings.column, settings.ordering)
        if not len(scalar.pixels):
            raise InputError(f"{paths[0]} (`{key}.spin0`) is 0 everywhere. Check the file.")
        read[paths] = (scalar, *map(spin_window, paths[1:]))
    return [read[paths] for paths in entries]
