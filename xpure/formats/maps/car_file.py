"""CAR images, read a few rows at a time: in FITS, in pixell's HDF5, and as its arrays."""

import logging
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from xpure.arrays import Pixels, RealMap
from xpure.errors import InputError
from xpure.formats.atomic import atomic_path
from xpure.formats.fits_file import open_fits, plain
from xpure.formats.hdf5_file import open_hdf5, text_of
from xpure.formats.maps.car_geometry import locate, wcs_of
from xpure.formats.maps.map_columns import STOKES
from xpure.formats.maps.map_file import Column, MapFile, default_titles
from xpure.sources import InMemory
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid

log = logging.getLogger(__name__)

CHUNK_PIXELS = 1 << 20
STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V"}

# The images of a file. Each gives some rows of its planes, as image[plane..., rows].
Images = Sequence[Any]


class CarFile(MapFile):
    """Images on a CAR grid, with a column for each plane.

    A column's `table` is the number of its image, and the index of its plane there.
    """

    box: Box
    has_stokes_axis = False

    def _set_geometry(self, all_wcs: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> None:
        """Set the box, sphere and frame from the WCS of each image, which must all agree."""
        places = {locate(wcs, shape[-2:], self.label) for wcs, shape in zip(all_wcs, shapes)}
        if len(places) > 1:
            raise InputError(f"the images of {self.label} differ in their WCS. Save each alone.")
        self.box, self.frame = places.pop()
        self.sphere = self.box.sphere

    def _set_columns(
        self, shapes: Sequence[tuple[int, ...]], content: str, units: Sequence[str]
    ) -> None:
        """Make a column of each plane, with the usual title and the unit of its image."""
        planes = [(n, index) for n, shape in enumerate(shapes) for index in np.ndindex(shape[:-2])]
        self.columns = [
            Column(title, units[n], table=(n, index), field="plane")
            for title, (n, index) in zip(default_titles(content, len(planes)), planes)
        ]

    @property
    def layout(self) -> str:
        """The shape of its images, in words for the log."""
        return "{} x {} pixels".format(*self.box.shape)

    def warn_of_convention(self) -> None:
        """Warn where the sign of U is a guess, or differs from pixell's reading."""
        key = f"{self.key}.convention"
        if self.has_stokes_axis and self.convention_card() is None:
            log.warning(
                "%s has a STOKES axis and no POLCCONV, so U is taken as IAU and flipped, as pixell "
                "does. Set `%s` to cosmo or iau.", self.path, key,
            )  # fmt: skip
        if not self.has_stokes_axis and self.convention_card() == "iau":
            log.warning(
                "%s states POLCCONV = IAU, so U is flipped. pixell would not flip it, for want of "
                "a STOKES axis, and would find the opposite TB and EB. Set `%s` to cosmo or iau.",
                self.path, key,
            )  # fmt: skip

    @abstractmethod
    def _images(self) -> AbstractContextManager[Images]:
        """Open the images for reading."""

    def _values(self, images: Images, column: Column, rows: slice, which: Any) -> RealMap:
        """Read the entries `which` of some flattened rows of a plane, with NaN if missing."""
        number, index = column.table
        values = images[number][(*index, rows)][:, : self.box.shape[1]]  # not beyond 360 degrees
        values = values if values.dtype.kind == "f" else values.astype(float)
        return column.values({"plane": values}, which)

    def _row_chunks(self) -> list[slice]:
        """Return the rows of each chunk, from north to south."""
        height, width = self.box.shape
        step = max(CHUNK_PIXELS // width, 1)
        chunks = [slice(y, min(y + step, height)) for y in range(0, height, step)]
        return chunks[:: self.box.signs[0]]

    def take(self, columns: Sequence[Column], pixels: Pixels) -> RealMap:
        """Read (columns, pixels) at distinct, increasing pixels, with NaN outside the image."""
        box = self.box
        result = np.full((len(columns), len(pixels)), np.nan)
        with self._images() as images:
            for chunk in self._row_chunks():
                rings = np.array([box.rings[chunk].min(), box.rings[chunk].max() + 1])
                part = slice(*np.searchsorted(pixels, rings * box.sphere.nphi))
                places = box.places(pixels[part])
                held = places >= 0
                if held.any():
                    places = places[held]
                    rows = slice(places.min() // box.shape[1], places.max() // box.shape[1] + 1)
                    places -= rows.start * box.shape[1]
                    for out, column in zip(result[:, part], columns):
                        out[held] = self._values(images, column, rows, places)
        return result

    def _nonzero(self, columns: Sequence[Column], share: slice) -> tuple[Pixels, RealMap]:
        """Read the nonzero pixels and their values in this share of the chunks."""
        found: list[Pixels] = [np.empty(0, np.int64)]
        values: list[RealMap] = [np.empty((len(columns), 0))]
        with self._images() as images:
            for rows in self._row_chunks()[share]:
                chunk = np.array([self._values(images, c, rows, slice(None)) for c in columns])
                chunk[np.isnan(chunk)] = 0
                keep = np.flatnonzero(chunk.any(axis=0))
                pixels = self.box.pixels(keep + rows.start * self.box.shape[1])
                order = np.argsort(pixels, kind="stable")  # quicker here than all at the end
                found.append(pixels[order])
                values.append(chunk[:, keep[order]])
        return np.concatenate(found), np.hstack(values)


def _is_image(hdu: Any) -> bool:
    """Return whether an HDU holds an image of two or more dimensions."""
    return bool(hdu.is_image and len(hdu.shape) > 1 and all(hdu.shape))


def holds_image(path: Path, key: str) -> bool:
    """Return whether the first data of a FITS file are an image with a WCS."""
    with open_fits(path, f"`{key}`") as hdus:
        first = next((hdu for hdu in hdus if hdu.header.get("NAXIS")), None)
        return first is not None and _is_image(first) and "CTYPE1" in first.header


class CarFits(CarFile):
    """A FITS file of one image with any number of planes, or of several with one plane each."""

    def __init__(self, path: Path, key: str, content: str) -> None:
        super().__init__(path, key)
        self._file = path
        with open_fits(path, f"`{key}`") as hdus:
            numbers = [n for n, hdu in enumerate(hdus) if _is_image(hdu)]
            shape = hdus[numbers[0]].shape
            alike = [n for n in numbers if hdus[n].shape == shape]
            self._numbers = alike if np.prod(shape[:-2]) == 1 else alike[:1]
            self.further_names = [hdus[n].name for n in numbers if n not in self._numbers]
            headers = [hdus[n].header for n in self._numbers]
            self.cards = {k: v for header in (hdus[0].header, *headers) for k, v in header.items()}
        shapes = [shape] * len(headers)
        self._set_geometry([wcs_of(header, self.label) for header in headers], shapes)
        self._set_columns(shapes, content, [str(header.get("BUNIT") or "") for header in headers])
        titles = [title for header in headers for title in self._stokes_titles(header, shape)]
        if content == "map" and len(titles) == len(self.columns):
            self.has_stokes_axis, self.default_convention = True, "iau"
            self._retitle(titles)
        elif len(headers) > 1:
            self._retitle_extensions([str(h.get("EXTNAME") or h.get("DESCR", "")) for h in headers])

    @staticmethod
    def _stokes_titles(header: Mapping[str, Any], shape: tuple[int, ...]) -> list[str]:
        """Return the titles of the planes along a STOKES axis, or none without one."""
        for n, length in enumerate(shape[-3::-1], 3):
            if str(header.get(f"CTYPE{n}", "")).strip().upper() == "STOKES":
                first, at, step = (header.get(f"{k}{n}", 1) for k in ("CRVAL", "CRPIX", "CDELT"))
                codes = first + step * (np.arange(1, length + 1) - at)
                return [STOKES_CODES.get(code, f"code {code:g}") for code in codes]
        return []

    def _retitle(self, titles: Sequence[str]) -> None:
        """Give the columns these titles."""
        self.columns = [replace(column, name=title) for title, column in zip(titles, self.columns)]

    def _retitle_extensions(self, names: Sequence[str]) -> None:
        """Title the columns by their extensions, unless those are T, Q and U.

        Only three are T, Q and U without saying so. Two could be a map and its weights.
        """
        usual = all(not name or plain(name) in STOKES[x] for name, x in zip(names, "TQU"))
        if not (usual and len(names) == 3):
            self._retitle([name or str(n) for n, name in enumerate(names, 1)])

    @contextmanager
    def _images(self) -> Iterator[Images]:
        with open_fits(self._file, f"`{self.key}`") as hdus:
            # Each section of a gzipped file would unpack it from its start.
            is_zipped = hdus.fileinfo(0)["file"].compression
            yield [hdus[n].data if is_zipped else hdus[n].section for n in self._numbers]


def image_groups(path: Path, label: str) -> list[str]:
    """Return the HDF5 groups of a file that hold a map as pixell writes it."""
    with open_hdf5(path, label) as file:
        names = ["/"]
        file.visit(names.append)
        return [name for name in names if f"{name}/data" in file and f"{name}/wcs" in file]


class CarHdf5(CarFile):
    """pixell's HDF5 map: the `data` and `wcs` of the only one of these `groups`."""

    def __init__(self, path: Path, key: str, content: str, groups: Sequence[str]) -> None:
        super().__init__(path, key)
        if len(groups) > 1:
            raise InputError(f"{self.label} has maps in {', '.join(groups)}. Save one alone.")
        self._file, self._group = path, groups[0]
        with open_hdf5(path, self.label) as file:
            group = file[self._group]
            self.cards = {name.upper(): text_of(value[()]) for name, value in group["wcs"].items()}
            shapes = [_checked_shape(group["data"], self.label)]
        self._set_geometry([wcs_of(fits.Header(self.cards), self.label)], shapes)
        self._set_columns(shapes, content, [str(self.cards.get("BUNIT", ""))])

    @contextmanager
    def _images(self) -> Iterator[Images]:
        with open_hdf5(self._file, self.label) as file:
            yield [file[self._group]["data"]]


def _checked_shape(values: Any, label: str) -> tuple[int, ...]:
    """Return the shape of an image, and refuse anything but an image of real numbers."""
    if getattr(values, "ndim", 0) < 2 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"{label} is no image of real numbers. Give (ny, nx) or (3, ny, nx).")
    return values.shape


class CarArray(CarFile):
    """An array with a `wcs`, or a list of them. A complex one gives two real images.

    It is COSMO and uK, unless the config says otherwise.
    """

    default_unit = "uK"

    def __init__(self, source: InMemory, key: str, content: str) -> None:
        super().__init__(source, key)
        given = source.values if isinstance(source.values, list | tuple) else [source.values]
        self._arrays = []
        for array in map(np.asarray, given):
            self._arrays += [array.real, array.imag] if np.iscomplexobj(array) else [array]
        shapes = [_checked_shape(array, self.label) for array in self._arrays]
        self._set_geometry([array.wcs for array in given], [array.shape for array in given])
        self._set_columns(shapes, content, [""] * len(shapes))

    def _images(self) -> AbstractContextManager[Images]:
        return nullcontext(self._arrays)


def write_image(
    path: Path, box: Box, grid: Grid, planes: Sequence[RealMap], cards: Mapping[str, Any]
) -> None:
    """Write maps on a CAR grid as the planes of a FITS image, with 0 in the rest of the box."""
    images = np.array([box.image(grid, values) for values in planes])
    hdu = fits.PrimaryHDU(images[0] if len(images) == 1 else images)
    hdu.header.update(cards)
    with atomic_path(path) as temporary:
        hdu.writeto(temporary)
