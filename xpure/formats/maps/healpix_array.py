"""Full-sky HEALPix arrays, in memory or in .npy files, read by the rules for files."""

import logging
from collections.abc import Iterator, Sequence
from gzip import GzipFile
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np

from xpure import limits
from xpure.errors import InputError
from xpure.formats.array_input import array_columns, as_floats
from xpure.formats.maps.healpix_file import HealpixFile, Layout
from xpure.formats.maps.map_file import Column, MapFile, default_titles
from xpure.formats.text import READ_ERRORS, open_binary, read_bytes
from xpure.sources import InMemory, Source
from xpure.sphere.grids.healpix import Healpix

log = logging.getLogger(__name__)

MOST_COLUMNS = 16  # an array with more is an image


def is_npy(path: Path, key: str) -> bool:
    """Return whether a file starts as .npy files do."""
    return read_bytes(path, f"`{key}`", 6) == b"\x93NUMPY"


def _load(path: Path, label: str) -> InMemory:
    """Map an .npy file into memory, or read all of it if it is gzipped."""
    try:
        with open_binary(path, label) as stream:
            is_zipped = isinstance(stream, GzipFile)
            return InMemory(np.load(stream) if is_zipped else np.load(path, mmap_mode="r"))
    except (*READ_ERRORS, ValueError) as error:
        raise InputError(
            f"{label} is cut short, or holds more than numbers ({error}). Save it again."
        ) from None


class HealpixArray(HealpixFile):
    """A full-sky HEALPix array, read as a FITS table with a pixel in each row.

    It has no header: it is RING and COSMO, and in memory uK, unless the config says otherwise.
    """

    def __init__(self, source: Source, key: str, ordering: str | None, content: str) -> None:
        MapFile.__init__(self, source, key)
        where = f"`{key}`, {source}" if isinstance(source, Path) else f"`{key}`"
        if isinstance(source, Path):
            source = _load(source, self.label)
            if ordering is None:
                log.warning(
                    "the .npy files of `%s` are taken to be RING. Set `%s.ordering` to ring "
                    "or nested.",
                    key,
                    key,
                )
        else:
            self.default_unit = "uK"
        shape: tuple[int, ...] = getattr(source.values, "shape", ())
        if content != "map" and shape[:-1] in ((2, 2), (3, 3)):  # a matrix in each pixel
            source = InMemory(source.values.reshape(-1, shape[-1]))
        if len(shape) > 1 and min(shape[-2:]) > MOST_COLUMNS:
            raise InputError(
                f"{self.label} has the shape {shape} of an image, but no WCS. Give a CAR map as "
                "pixell.enmap.ndmap(array, wcs), or as a FITS file."
            )
        titles, units, self._arrays = zip(*array_columns(source, where, along=None))
        size = len(self._arrays[0])
        self.sphere = Healpix(isqrt(size // 12))
        if size != 12 * self.sphere.nside**2 or self.sphere.nside > limits.NSIDE:
            raise InputError(
                f"{self.label} has {size} pixels. Give a full-sky HEALPix map: 12 nside^2 values, "
                f"up to Nside {limits.NSIDE}."
            )
        self.nested = self._is_nested(ordering or "ring", card_first=False)
        self.is_titled = any(titles)
        usual = default_titles(content, len(titles))
        self.columns = [
            Column(title or default, unit, Layout(size, np.dtype(float)), str(n))
            for n, (title, unit, default) in enumerate(zip(titles, units, usual))
        ]

    def _rows(self, table: Layout, spans: Sequence[slice]) -> Iterator[Any]:
        """Yield each span of pixels, as the values of each column by its field."""
        for span in spans:
            yield {str(n): as_floats(values[span]) for n, values in enumerate(self._arrays)}
