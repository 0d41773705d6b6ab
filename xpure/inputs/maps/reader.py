"""Opens maps, masks and weights, and holds them all to the run's pixels and frame."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from xpure.arrays import RealMap
from xpure.config.schema import Config, Convert, FilesWindow
from xpure.config.values import MapFileKeys
from xpure.errors import InputError, abridged
from xpure.formats.maps.by_format import open_map
from xpure.formats.maps.car_geometry import mismatch, whole_steps
from xpure.formats.maps.cards import stated_frame
from xpure.formats.maps.healpix_conversion import check_conversion, converted
from xpure.formats.maps.map_file import Column, Content, MapFile
from xpure.inputs.identity import Ledger
from xpure.sources import StokesSource
from xpure.sphere.distributed.team import EVERYWHERE, Zone
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.grids.pixelisation import Pixelisation

log = logging.getLogger(__name__)


@dataclass
class MapReader:
    """Reads files onto the run's pixels, `sphere`, in the run's coordinate `frame`.

    `sphere_from` and `frame_from` name the inputs that settled these, for messages. `box` is the
    image that settled the pixels, if one did. `zone` holds the rings that this rank reads.
    """

    convert: Convert
    sphere: Pixelisation
    sphere_from: str
    frame: str | None = None
    frame_from: str = "`convert.frame`"
    frame_is_on_a_card: bool = False  # of an image, and so holds for others with RA and DEC axes
    box: Box | None = None
    zone: Zone = EVERYWHERE
    ledger: Ledger | None = None  # which notes what is read, for the id of the run

    @property
    def settled(self) -> dict[str, int]:
        """The keys that the inputs have settled, for the resolved config."""
        return {"nside": self.sphere.nside} if isinstance(self.sphere, Healpix) else {}

    def check_frame(self, frame: str | None, label: str) -> bool:
        """Return whether an input has to be rotated, and refuse it if it may not be.

        The first input that states a frame settles the run's, unless `convert.frame` has.
        """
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
        keys: MapFileKeys,
        content: Content,
        *,
        card_first: bool = False,
    ) -> MapFile:
        """Open a file's header, and refuse pixels or a frame that cannot be made the run's.

        `key` is the config section that names it, and has these `keys`. With `card_first`, the
        file's ORDERING card comes before their `ordering`.
        """
        file = open_map(
            source, key, keys.ordering, content, extension=keys.extension, card_first=card_first
        )
        file.source = source
        if file.has_default_axes and self.frame_is_on_a_card:
            file.frame = self.frame
        self.frame_is_on_a_card |= bool(file.box and stated_frame(file.cards, file.label))
        if file.sphere != self.sphere:
            differs = f"{file.label} has {file.sphere}, but {self.sphere_from} has {self.sphere}."
            if remedy := mismatch(self.sphere, file.sphere):
                raise InputError(f"{differs} {remedy}")
            if not self.convert.nside:
                raise InputError(f"{differs} Set `convert.nside: true` to have it converted.")
            check_conversion(file, self.sphere, content, differs)
        if file.box and self.frame not in (None, file.frame):
            raise InputError(
                f"{file.label} is in {file.frame} coordinates, but {self.frame_from} in "
                f"{self.frame}, and CAR maps are not rotated. Use one frame for all of them."
            )
        is_rotated = self.check_frame(file.frame, file.label)
        if is_rotated and content in ("covariance", "weight", "spin window"):
            raise InputError(
                f"{file.label}: a {content} cannot be rotated. Set `convert.frame: {file.frame}`."
            )
        return file

    def is_native(self, file: MapFile) -> bool:
        """Say whether a file has the run's pixels and frame, and so needs no conversion."""
        return file.sphere == self.sphere and file.frame in (None, self.frame)

    def describe(self, file: MapFile, columns: Sequence[Column], *notes: str) -> None:
        """Log how a file is read, with further `notes`, and warn if another extension would do."""
        used = [column.name for column in columns]
        unused = ", ".join(name for name in file.names if name not in used)
        frame = file.frame or "frame not stated, taken to be that of the other inputs"
        facts = [
            f"columns {', '.join(used)}" + (f" (not {unused})" if unused else ""),
            f"{file.sphere}"
            + ("" if file.sphere == self.sphere else f" converted to {self.sphere}"),
            file.layout,
            frame + (f" rotated to {self.frame}" if file.frame not in (None, self.frame) else ""),
        ]
        others = file.other_extensions
        if others:
            facts.append(f"not the extension {abridged(list(others), 8)}")
        log.info("%s: %s: %s", file.key, file.path, "; ".join([*facts, *notes]))
        if rivals := [title for title in others if set(used) <= set(others[title])]:
            log.warning(
                "%s is read from its first extension, but %s could be meant as well. Set "
                "`%s.extension`.",
                file.label, abridged(rivals, 8), file.key,
            )  # fmt: skip

    def note(self, file: MapFile, *values: np.ndarray) -> None:
        """Note the values that were read from a file. With none, the file is being converted."""
        if self.ledger is not None:
            self.ledger.note_maps(file, values)

    def take(
        self, file: MapFile, columns: Sequence[Column], grid: Grid, content: Content
    ) -> RealMap:
        """Read columns on a grid: (columns, pixels), with NaN where a value is missing."""
        if self.is_native(file):
            values = file.take(columns, grid.pixels)
            self.note(file, values)
            return values
        self.note(file)
        if not grid.size:
            return np.empty((len(columns), 0))
        return converted(file, columns, content, grid, self.frame)

    def nonzero(self, file: MapFile, columns: Sequence[Column]) -> tuple[Grid, RealMap]:
        """Read the grid where a mask or window is not 0, and its values: (columns, pixels)."""
        if self.is_native(file):
            grid, values = file.nonzero(columns, self.zone)
            self.note(file, grid.pixels, values)
            return grid, values
        sky = Grid.full_sky(self.sphere, self.zone)
        values = np.nan_to_num(self.take(file, columns, sky, "mask"))
        kept = np.count_nonzero(values, axis=0) > 0
        return sky.subset(kept), values[:, kept]


def coarse_sphere(nside: int) -> Pixelisation:
    """Return the pixels that the quadratic estimator compresses maps of any grid to."""
    return Healpix(nside)


def reader_for(config: Config, samples: Mapping[str, StokesSource | None]) -> MapReader:
    """Return the reader of a run, whose pixels are settled by `nside`, `grid` or the first file.

    `samples` holds each map's file or first simulation, if it has one.
    """
    if config.nside is not None:
        return MapReader(config.convert, Healpix(config.nside), "`nside`", config.convert.frame)
    if config.grid is not None:
        car = config.grid.car
        steps = whole_steps(
            180,
            car.resolution_arcmin / 60,
            "`grid.car.resolution_arcmin`",
            "Use 10800 over a whole number",
        )
        sphere = Car(steps, 2 * steps, has_poles=car.rings == "clenshaw_curtis")
        return MapReader(config.convert, sphere, "`grid`", config.convert.frame)
    # The maps' files come first, then masks, windows and simulations, and footprints last.
    candidates: list[tuple[StokesSource | None, str, MapFileKeys]] = [
        (settings.file, f"maps.{name}", settings) for name, settings in config.maps.items()
    ]
    for name, settings in config.maps.items():
        key, mask = config.mask_of(name, "standard")
        candidates.append((mask.file, key, mask))
        key, window = config.window(name, "standard")
        if isinstance(window, FilesWindow):
            candidates.append((window.spin0[0], key, window))
        candidates.append((samples[name], f"maps.{name}", settings))
    candidates += [
        (mask.footprint.file, f"{key}.footprint", mask.footprint)
        for key, mask in (config.mask_of(name, "standard") for name in config.maps)
        if mask.footprint is not None
    ]
    for source, key, keys in candidates:
        if source is not None:
            file = open_map(
                source, key, keys.ordering, "map", extension=keys.extension, card_first=True
            )
            return MapReader(
                config.convert, file.sphere, file.label, config.convert.frame, box=file.box
            )
    raise InputError("`nside` is missing, and no map or mask file gives it. Add it, or `grid`.")
