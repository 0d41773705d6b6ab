"""Opens maps, masks and weights, and holds them all to the run's pixels and frame."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import RealMap
from xpure.config.schema import Config, Convert, FilesWindow
from xpure.errors import InputError
from xpure.formats.healpix_array import HealpixArray, is_npy
from xpure.formats.healpix_conversion import Content, check_conversion, converted
from xpure.formats.healpix_file import Column, HealpixFile
from xpure.formats.healpix_hdf5 import HealpixHdf5, is_hdf5
from xpure.formats.healpix_parts import HealpixParts
from xpure.sources import InMemory, StokesSource
from xpure.sphere.grid import Grid
from xpure.sphere.healpix import Healpix

log = logging.getLogger(__name__)


def _open(
    source: StokesSource,
    key: str,
    ordering: str | None,
    content: Content,
    *,
    card_first: bool = False,
) -> HealpixFile:
    if isinstance(source, tuple):
        return HealpixParts(
            [_open(s, key, ordering, content, card_first=card_first) for s in source]
        )
    if isinstance(source, InMemory) or is_npy(source, key):
        return HealpixArray(source, key, ordering, content)
    if is_hdf5(source, key):
        return HealpixHdf5(source, key, ordering, content, card_first=card_first)
    return HealpixFile(source, key, ordering, card_first=card_first)


@dataclass
class MapReader:
    """The run's pixels and frame, each with the input that settled it."""

    convert: Convert
    sphere: Healpix
    sphere_from: str
    frame: str | None = None
    frame_from: str = "`convert.frame`"

    def check_frame(self, frame: str | None, label: str) -> bool:
        """Whether an input has to be rotated."""
        if frame is not None and self.frame is None:
            self.frame, self.frame_from = frame, label
        if frame not in (None, self.frame) and self.convert.frame is None:
            raise InputError(
                f"{label} is in {frame} coordinates, but {self.frame_from} in {self.frame}. Set "
                "`convert.frame` to the frame of the maps, and the other inputs are rotated."
            )
        return frame not in (None, self.frame)

    def open(
        self,
        source: StokesSource,
        key: str,
        ordering: str | None,
        content: Content,
        *,
        card_first: bool = False,
    ) -> HealpixFile:
        file = _open(source, key, ordering, content, card_first=card_first)
        rotates = self.check_frame(file.frame, file.label)
        if file.sphere != self.sphere:
            mismatch = f"{file.label} has {file.sphere}, but {self.sphere_from} has {self.sphere}."
            if not self.convert.nside:
                raise InputError(f"{mismatch} Set `convert.nside: true` to have it converted.")
            check_conversion(file, self.sphere, content, mismatch)
        if rotates and content in ("covariance", "spin window"):
            raise InputError(
                f"{file.label}: a {content} cannot be rotated. Set `convert.frame: {file.frame}`."
            )
        return file

    def is_native(self, file: HealpixFile) -> bool:
        return file.sphere == self.sphere and file.frame in (None, self.frame)

    def describe(self, file: HealpixFile, columns: Sequence[Column], *notes: str) -> None:
        used = [column.name for column in columns]
        unused = [name for name in file.names if name not in used]
        facts = [
            f"columns {', '.join(used)}" + f" (not {', '.join(unused)})" * bool(unused),
            f"{file.sphere}" + f" converted to {self.sphere}" * (file.sphere != self.sphere),
            ("NESTED" if file.nested else "RING") + (", partial sky" if file.partial else ""),
            (file.frame or "frame not stated, taken to be that of the other inputs")
            + ("" if file.frame in (None, self.frame) else f" rotated to {self.frame}"),
        ]
        log.info("  %s: %s: %s", file.key, file.path, "; ".join([*facts, *notes]))

    def take(
        self, file: HealpixFile, columns: Sequence[Column], grid: Grid, content: Content
    ) -> RealMap:
        """(columns, grid pixels), with NaN where a value is missing."""
        if self.is_native(file):
            return file.take(columns, grid.pixels)
        return converted(file, columns, content, grid, self.frame)

    def nonzero(self, file: HealpixFile, columns: Sequence[Column]) -> tuple[Grid, RealMap]:
        """Where a mask or window is not 0, and its values there."""
        if self.is_native(file):
            return file.nonzero(columns)
        values = np.nan_to_num(self.take(file, columns, Grid.full_sky(self.sphere), "mask"))
        pixels = np.flatnonzero(values.any(axis=0))
        return Grid(self.sphere, pixels), values[:, pixels]


def reader_for(config: Config, samples: Mapping[str, StokesSource | None]) -> MapReader:
    """`nside` or the first file settles the pixels. `samples` has a file of each map, if any."""
    if config.nside is not None:
        return MapReader(config.convert, Healpix(config.nside), "`nside`", config.convert.frame)
    candidates = [(m.file, f"maps.{name}", m.ordering) for name, m in config.maps.items()]
    for name, settings in config.maps.items():
        key, mask = config.mask_of(name, "standard")
        candidates.append((mask.file, key, mask.ordering))
        key, window = config.window(name, "standard")
        if isinstance(window, FilesWindow):
            candidates.append((window.spin0[0], key, window.ordering))
        candidates.append((samples[name], f"maps.{name}", settings.ordering))
    for source, key, ordering in candidates:
        if source is not None:
            file = _open(source, key, ordering, "map", card_first=True)
            return MapReader(config.convert, file.sphere, file.label, config.convert.frame)
    raise InputError("`nside` is missing, and no map or mask file gives it. Add it.")
