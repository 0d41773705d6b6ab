"""TOAST's HDF5 maps: a dataset `map` of (component, pixel), with its cards as attributes."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xpure.errors import InputError
from xpure.formats.hdf5_file import cards_of, open_hdf5
from xpure.formats.maps.cards import stated_bad_value, stated_unit
from xpure.formats.maps.healpix_file import HealpixFile, Layout
from xpure.formats.maps.map_file import Column, MapFile, default_titles


class HealpixHdf5(HealpixFile):
    """A full-sky HEALPix map in HDF5, read as a FITS table with a pixel in each row."""

    is_titled = False

    def __init__(
        self, path: Path, key: str, ordering: str | None, content: str, *, card_first: bool
    ) -> None:
        MapFile.__init__(self, path, key)
        self._file = path
        with open_hdf5(path, self.label) as file:
            dataset = file.get("map")
            if getattr(dataset, "ndim", 0) not in (1, 2) or dataset.dtype.kind not in "iuf":
                raise InputError(
                    f"{self.label} has no dataset `map` of (component, pixel), as TOAST writes it, "
                    "nor pixell's `data` and `wcs`. Save the map as FITS."
                )
            count = len(dataset) if dataset.ndim == 2 else 1
            layout = Layout(dataset.shape[-1], np.dtype([(str(n), float) for n in range(count)]))
            self.cards = cards_of(file, dataset)
        unit, bad_value = stated_unit(self.cards), stated_bad_value(self.cards)
        self.columns = [
            Column(title, unit, layout, str(n), bad_value=bad_value)
            for n, title in enumerate(default_titles(content, count))
        ]
        self._read_pixelisation(ordering, card_first)

    def _rows(self, table: Layout, spans: Sequence[slice]) -> Iterator[Any]:
        """Read each span of pixels, as the values of each column by its field."""
        with open_hdf5(self._file, self.label) as file:
            for span in spans:
                values = np.atleast_2d(file["map"][..., span]).astype(float)
                yield {str(n): component for n, component in enumerate(values)}
