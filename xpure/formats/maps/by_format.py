"""Maps in and out, in whichever format their pixels need."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from xpure.arrays import RealMap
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
    card_first: bool = False,
) -> MapFile:
    """Read the header of a map, HEALPix or CAR, in the format that its contents show.

    `ordering` (ring or nested) overrides the card of a HEALPix file, or with `card_first` stands in
    for a missing one.
    """
    if isinstance(source, tuple):
        return MapParts(
            [open_map(path, key, ordering, content, card_first=card_first) for path in source]
        )
    if isinstance(source, InMemory) and has_wcs(source.values):
        return CarArray(source, key, content)
    if isinstance(source, InMemory) or is_npy(source, key):
        return HealpixArray(source, key, ordering, content)
    if is_hdf5(source, key):
        if groups := image_groups(source, f"{source} (`{key}`)"):
            return CarHdf5(source, key, content, groups)
        return HealpixHdf5(source, key, ordering, content, card_first=card_first)
    if holds_image(source, key):
        return CarFits(source, key, content)
    return HealpixFile(source, key, ordering, card_first=card_first)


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
