"""Maps in and out, in whichever format their pixels need."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from xpure.arrays import RealMap
from xpure.formats.fits_file import no_extensions
from xpure.formats.hdf5_file import is_hdf5
from xpure.formats.maps.car_file import (
    CarArray,
    CarFits,
    CarHdf5,
    holds_image,
    image_groups,
    write_image,
)
from xpure.formats.maps.healpix_array import HealpixArray, is_npy
from xpure.formats.maps.healpix_file import HealpixFile, write_table
from xpure.formats.maps.healpix_hdf5 import HealpixHdf5
from xpure.formats.maps.map_file import Content, MapFile
from xpure.formats.maps.map_parts import MapParts
from xpure.formats.units import FRAME_LETTERS
from xpure.sources import InMemory, StokesSource, has_wcs
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid


def open_map(
    source: StokesSource,
    key: str,
    ordering: str | None,
    content: Content,
    *,
    extension: str | None = None,
    card_first: bool = False,
) -> MapFile:
    """Read the header of a map, HEALPix or CAR, in the format that its contents show.

    `ordering` (ring or nested) overrides the card of a HEALPix file, or with `card_first` stands in
    for a missing one. `extension` chooses among the HDUs of a FITS file, or the groups of an HDF5.
    """
    if isinstance(source, tuple):
        part = functools.partial(open_map, extension=extension, card_first=card_first)
        return MapParts([part(path, key, ordering, content) for path in source])
    if isinstance(source, Path) and is_hdf5(source, key):
        if groups := image_groups(source, f"{source} (`{key}`)"):
            return CarHdf5(source, key, content, groups, extension)
    elif isinstance(source, Path) and not is_npy(source, key):
        if holds_image(source, key, extension):
            return CarFits(source, key, content, extension)
        return HealpixFile(source, key, ordering, extension=extension, card_first=card_first)
    if extension is not None:
        raise no_extensions(source, key)
    if isinstance(source, InMemory) and has_wcs(source.values):
        return CarArray(source, key, content)
    if isinstance(source, InMemory) or is_npy(source, key):
        return HealpixArray(source, key, ordering, content)
    return HealpixHdf5(source, key, ordering, content, card_first=card_first)


def write_map(
    path: Path,
    grid: Grid,
    columns: Mapping[str, RealMap],
    cards: Mapping[str, Any],
    *,
    partial: bool,
    frame: str | None = None,
    unit: str | None = None,
    box: Box | None = None,
) -> None:
    """Write maps on a grid to FITS: a CAR image, or a HEALPix table.

    CAR pixels fill `box`, by default the smallest. HEALPix ones may be listed as `partial`.
    """
    box = box or Box.around(grid)  # HEALPix has none
    if box is not None:
        unit_cards = {"BUNIT": unit} if unit else {}
        header = {**box.cards(frame), **unit_cards, **cards}
        write_image(path, box, grid, list(columns.values()), header)
    else:
        unit_cards = {f"TUNIT{n + 1}": unit for n in range(len(columns))} if unit else {}
        frame_cards = {"COORDSYS": FRAME_LETTERS[frame]} if frame else {}
        write_table(path, grid, columns, {**cards, **unit_cards, **frame_cards}, partial=partial)
