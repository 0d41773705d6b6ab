"""TOAST's HDF5 maps: a dataset `map` of (component, pixel), with its cards as attributes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xpure.errors import InputError
from xpure.formats.healpix_array import TITLES
from xpure.formats.healpix_file import Column, HealpixFile, Layout
from xpure.formats.text import read_bytes
from xpure.formats.units import parse_frame
from xpure.sphere.grid import pixel_chunks
from xpure.sphere.healpix import UNSEEN


def is_hdf5(path: Path, key: str) -> bool:
    return read_bytes(path, f"`{key}`", 4) == b"\x89HDF"


@contextmanager
def open_hdf5(path: Path, label: str) -> Iterator[Any]:
    import h5py  # slow to import

    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except OSError as error:
        raise InputError(f"{label} cannot be read: {error}. Copy it again, unzipped.") from None


class HealpixHdf5(HealpixFile):
    def __init__(
        self, path: Path, key: str, ordering: str | None, content: str, *, card_first: bool
    ) -> None:
        self.path, self.key, self._file, self.label = path, key, path, f"{path} (`{key}`)"
        with open_hdf5(path, self.label) as file:
            dataset = file.get("map")
            if getattr(dataset, "ndim", 0) not in (1, 2) or dataset.dtype.kind not in "iuf":
                raise InputError(
                    f"{self.label} has no dataset `map` of (component, pixel), as TOAST writes it. "
                    "Save the map as FITS."
                )
            count, size = (1, *dataset.shape)[-2:]
            attributes = dict(dataset.attrs).items()
        self.cards = {k.upper(): v.decode() if isinstance(v, bytes) else v for k, v in attributes}
        layout = Layout(0, size, np.dtype([(str(n), float) for n in range(count)]), None, 0, UNSEEN)
        titles = TITLES.get(content, {}).get(count, "").split() or range(1, count + 1)
        unit = str(self.cards.get("UNITS", ""))
        self.columns = [
            Column(str(t), unit, layout, str(n), 1, 0, None) for n, t in enumerate(titles)
        ]
        self.nside = self._nside()
        self.nested = self._is_nested(ordering, card_first)
        self.frame = parse_frame(str(self.cards.get("COORDSYS", "")))

    def _chunks(self, table: Layout, field: str) -> Iterator[tuple[Any, range]]:
        with open_hdf5(self._file, self.label) as file:
            for part in pixel_chunks(table.rows):
                values = np.atleast_2d(file["map"][..., part]).astype(float)
                yield {str(n): own for n, own in enumerate(values)}, range(part.start, part.stop)
