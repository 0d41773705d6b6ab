"""TOAST's HDF5 maps: a dataset `map` of (component, pixel), with its cards as attributes."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from xpure.errors import InputError
from xpure.formats.hdf5_file import open_hdf5, text_of
from xpure.formats.maps.healpix_file import HealpixFile, Layout
from xpure.formats.maps.map_file import Column, MapFile, default_titles
from xpure.formats.units import parse_frame
from xpure.sphere.grids.healpix import Healpix


class HealpixHdf5(HealpixFile):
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
            count, size = (1, *dataset.shape)[-2:]
            attributes = dict(dataset.attrs).items()
        self.cards = {k.upper(): text_of(v) for k, v in attributes}
        layout = Layout(0, size, np.dtype([(str(n), float) for n in range(count)]), None, 0)
        titles = default_titles(content, count)
        unit = str(self.cards.get("UNITS", ""))
        self.columns = [Column(t, unit, layout, str(n)) for n, t in enumerate(titles)]
        self.sphere = Healpix(self._nside())
        self.nested = self._is_nested(ordering, card_first)
        self.frame = parse_frame(str(self.cards.get("COORDSYS", "")))

    def _rows(self, table: Layout, spans: Sequence[slice]) -> Iterator[Any]:
        with open_hdf5(self._file, self.label) as file:
            for span in spans:
                values = np.atleast_2d(file["map"][..., span]).astype(float)
                yield {str(n): own for n, own in enumerate(values)}
