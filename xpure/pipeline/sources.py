"""HEALPix inputs, brought to the run's Nside and frame where the config allows it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import Convert
from xpure.errors import InputError
from xpure.formats.healpix_file import Column, HealpixFile
from xpure.sphere.grid import Grid, healpix

log = logging.getLogger(__name__)

Content = Literal["map", "mask", "hits", "covariance", "spin window"]
FRAME_LETTERS = {"galactic": "G", "equatorial": "C", "ecliptic": "E"}


def frame_rotation(source: str, target: str) -> Array:
    """The matrix that takes a direction's coordinates in one frame to those in another."""
    import healpy  # slow to import, and only conversions need it

    return np.array(healpy.Rotator(coord=[FRAME_LETTERS[source], FRAME_LETTERS[target]]).mat)


@dataclass
class Sources:
    """The run's Nside and frame, each with the input that settled it."""

    convert: Convert
    nside: int
    nside_from: str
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
        path: Path,
        key: str,
        ordering: str | None,
        content: Content,
        *,
        card_first: bool = False,
    ) -> HealpixFile:
        file = HealpixFile(path, key, ordering, card_first=card_first)
        rotates = self.check_frame(file.frame, file.label)
        if file.nside != self.nside:
            mismatch = (
                f"{file.label} has Nside {file.nside}, but {self.nside_from} has {self.nside}."
            )
            if not self.convert.nside:
                raise InputError(f"{mismatch} Set `convert.nside: true` to have it converted.")
            if content == "spin window" or (
                file.nside < self.nside and content in ("map", "covariance")
            ):
                raise InputError(
                    f"{mismatch} A {content} cannot be brought to it: set `nside: {file.nside}`."
                )
            if file.nside > self.nside and any(n & (n - 1) for n in (file.nside, self.nside)):
                raise InputError(
                    f"{mismatch} Only powers of two are degraded: convert it beforehand."
                )
        if rotates and content in ("covariance", "spin window"):
            raise InputError(
                f"{file.label}: a {content} cannot be rotated. Set `convert.frame: {file.frame}`."
            )
        return file

    def is_native(self, file: HealpixFile) -> bool:
        return file.nside == self.nside and file.frame in (None, self.frame)

    def describe(self, file: HealpixFile, columns: Sequence[Column], *notes: str) -> None:
        facts = [
            f"columns {', '.join(column.name for column in columns)}",
            f"Nside {file.nside}"
            + (f" converted to {self.nside}" if file.nside != self.nside else ""),
            ("NESTED" if file.nested else "RING") + (", partial sky" if file.partial else ""),
            (file.frame or "frame not stated, taken to be that of the other inputs")
            + ("" if file.frame in (None, self.frame) else f" rotated to {self.frame}"),
        ]
        log.info("  %s: %s: %s", file.key, file.path, "; ".join([*facts, *notes]))

    def take(
        self, file: HealpixFile, columns: Sequence[Column], grid: Grid, content: Content
    ) -> Array:
        """(columns, grid pixels), with NaN where a value is missing."""
        if self.is_native(file):
            return file.take(columns, grid.pixels)
        fine, pixels = max(file.nside, self.nside), grid.pixels
        children = (fine // self.nside) ** 2
        if children > 1:
            nested = healpix(self.nside).ring2nest(pixels)[:, None] * children + np.arange(children)
            pixels = healpix(fine, "NEST").nest2ring(nested.ravel())
        if file.frame not in (None, self.frame) and content == "map":
            values = self._rotated_map(file, columns, pixels)
        else:
            wanted, repeats = np.unique(self._in_file(file, fine, pixels), return_inverse=True)
            values = file.take(columns, wanted)[:, repeats]
        values = values.reshape(len(columns), grid.size, children)
        if content == "mask":  # a coarse pixel is observed only if all of it is
            return np.where(values.all(axis=2), values.mean(axis=2), 0)
        area_ratio = (file.nside / self.nside) ** 2
        return (
            values.mean(axis=2)
            * {"map": 1, "hits": area_ratio, "covariance": 1 / area_ratio}[content]
        )

    def _in_file(self, file: HealpixFile, nside: int, pixels: Array) -> Array:
        vectors = healpix(nside).pix2vec(pixels)
        if file.frame and self.frame and file.frame != self.frame:
            vectors = vectors @ frame_rotation(self.frame, file.frame).T
        return healpix(file.nside).vec2pix(vectors)

    def _rotated_map(self, file: HealpixFile, columns: Sequence[Column], pixels: Array) -> Array:
        import healpy

        log.warning(
            "%s is rotated in harmonic space, which rings at edges and correlates its noise. It "
            "is safer to set `convert.frame` to the frame of the maps.",
            file.path,
        )
        values = file.take(columns, np.arange(12 * file.nside**2))
        missing = np.isnan(values[:, self._in_file(file, file.nside, pixels)])
        rows = {1: [0], 2: [1, 2], 3: [0, 1, 2]}[len(columns)]
        stokes = np.zeros((3, values.shape[1]))
        stokes[rows] = np.nan_to_num(values)
        rotator = healpy.Rotator(coord=[FRAME_LETTERS[str(f)] for f in (file.frame, self.frame)])
        # Pixel weights would have to be downloaded.
        rotated = rotator.rotate_map_alms(stokes, use_pixel_weights=False)
        return np.where(missing, np.nan, rotated[rows][:, pixels])

    def nonzero(self, file: HealpixFile, columns: Sequence[Column]) -> tuple[Array, Array]:
        """Where a mask or window is not 0, and its values there."""
        if self.is_native(file):
            return file.nonzero(columns)
        values = np.nan_to_num(self.take(file, columns, Grid.full_sky(self.nside), "mask"))
        pixels = np.flatnonzero(values.any(axis=0))
        return pixels, values[:, pixels]
