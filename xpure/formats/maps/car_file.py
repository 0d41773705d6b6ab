"""CAR images, read a few rows at a time: in FITS, in pixell's HDF5, and as its arrays."""

import logging
import re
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
from xpure.formats.fits_file import extension_title, find_extension, open_fits, plain
from xpure.formats.hdf5_file import cards_of, open_hdf5
from xpure.formats.maps.car_geometry import locate, wcs_of
from xpure.formats.maps.cards import Header, stated_bad_value, stated_frame, stated_unit
from xpure.formats.maps.map_columns import STOKES
from xpure.formats.maps.map_file import Column, MapFile, default_titles
from xpure.formats.units import is_stated
from xpure.sources import InMemory
from xpure.sphere.grids.box import Box
from xpure.sphere.grids.grid import Grid

log = logging.getLogger(__name__)

CHUNK_PIXELS = 1 << 20
STOKES_AXIS = re.compile(r"STOKES.*|POL.*|COMP.*|[IT]?QU")  # the names of an axis of T, Q and U
STOKES_CODES = {1: "I", 2: "Q", 3: "U", 4: "V"}

# The images of a file. Each gives some rows of its planes, as image[plane..., rows].
Images = Sequence[Any]


def _axes(header: Header, shape: tuple[int, ...]) -> Iterator[tuple[int, str, int]]:
    """Yield the number, the name and the length of each axis beyond those of the sky."""
    for number, length in enumerate(shape[-3::-1], 3):
        yield number, str(header.get(f"CTYPE{number}", "")).strip().upper(), length


def _stokes_titles(header: Header, shape: tuple[int, ...]) -> list[str]:
    """Return the titles of the planes along a STOKES axis, or none without one."""
    for n, name, length in _axes(header, shape):
        if name == "STOKES":
            first, at, step = (header.get(f"{k}{n}", 1) for k in ("CRVAL", "CRPIX", "CDELT"))
            codes = first + step * (np.arange(1, length + 1) - at)
            return [STOKES_CODES.get(code, f"code {code:g}") for code in codes]
    return []


def _foreign_axis(header: Header, shape: tuple[int, ...]) -> str | None:
    """Return the name of an axis, such as FREQ, along which planes are no Stokes parameters."""
    names = (name for _, name, length in _axes(header, shape) if length > 1 and is_stated(name))
    return next((name for name in names if not STOKES_AXIS.fullmatch(name)), None)


class CarFile(MapFile):
    """Images on a CAR grid, with a column for each plane.

    A column's `table` is the number of its image, and the index of its plane there.
    """

    box: Box
    is_titled = False
    has_stokes_axis = False

    def _set_geometry(self, all_wcs: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> None:
        """Set the box, sphere and frame from the WCS of each image, which must all agree.

        A card of the frame overrides axes that are called RA and DEC.
        """
        places = {locate(wcs, shape[-2:], self.label) for wcs, shape in zip(all_wcs, shapes)}
        if len(places) > 1:
            raise InputError(f"the images of {self.label} differ in their WCS. Save each alone.")
        self.box, of_axes = places.pop()
        self.sphere, stated = self.box.sphere, stated_frame(self.cards, self.label)
        if stated not in (None, of_axes) and of_axes != "equatorial":
            raise InputError(
                f"{self.label} has {of_axes} axes, but a card says {stated}. Correct one of them."
            )
        self.frame = stated or of_axes
        self.has_default_axes = stated is None and of_axes == "equatorial"

    def _set_columns(
        self, shapes: Sequence[tuple[int, ...]], content: str, headers: Sequence[Header]
    ) -> None:
        """Make a column of each plane, titled by the axes of its image or else as is usual."""
        planes = [(n, index) for n, shape in enumerate(shapes) for index in np.ndindex(shape[:-2])]
        self.columns = [
            Column(
                title,
                stated_unit(headers[n]),
                table=(n, index),
                field="plane",
                bad_value=stated_bad_value(headers[n]),
            )
            for title, (n, index) in zip(default_titles(content, len(planes)), planes)
        ]
        stokes = [title for header in headers for title in _stokes_titles(header, shapes[0])]
        if axis := _foreign_axis(headers[0], shapes[0]):
            self.has_foreign_axis = True
            self._retitle([f"{axis}_{n + 1}" for n in range(len(planes))])
        elif content == "map" and len(stokes) == len(planes):
            self.has_stokes_axis = True
            self._retitle(stokes)

    def _retitle(self, titles: Sequence[str]) -> None:
        """Give the columns these titles."""
        self.columns = [replace(column, name=title) for title, column in zip(titles, self.columns)]
        self.is_titled = True

    @property
    def layout(self) -> str:
        """The shape of its images, in words for the log."""
        return "{} x {} pixels".format(*self.box.shape)

    def warn_of_convention(self) -> None:
        """Warn where the sign of U is a guess, or differs from pixell's reading."""
        key, is_flipped_by_pixell = f"{self.key}.convention", self.default_convention == "iau"
        if self.has_stokes_axis and self.convention_card() is None:
            log.warning(
                "%s has a STOKES axis and no POLCCONV, so U is taken as %s, as pixell does. Set "
                "`%s` to cosmo or iau.",
                self.path, "IAU and flipped" if is_flipped_by_pixell else "COSMO", key,
            )  # fmt: skip
        if self.convention_card() == "iau" and not is_flipped_by_pixell:
            log.warning(
                "%s states POLCCONV = IAU, so U is flipped. pixell would not flip it: it does so "
                "only in FITS with a STOKES axis. The wrong choice turns half of EE into BB. Set "
                "`%s` to cosmo or iau.",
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


def holds_image(path: Path, key: str, extension: str | None) -> bool:
    """Return whether the first data of a FITS file, or an `extension`, are an image with a WCS."""
    with open_fits(path, f"`{key}`") as hdus:
        first = next((hdu for hdu in hdus if hdu.header.get("NAXIS")), None)
        if extension is not None:
            first = find_extension(hdus, extension, path, key)
        return first is not None and _is_image(first) and "CTYPE1" in first.header


class CarFits(CarFile):
    """A FITS file of one image with any number of planes, or of several with one plane each.

    With an `extension`, that image alone is read.
    """

    def __init__(self, path: Path, key: str, content: str, extension: str | None) -> None:
        super().__init__(path, key)
        self._file = path
        with open_fits(path, f"`{key}`") as hdus:
            images = [hdu for hdu in hdus if _is_image(hdu)]
            if extension is not None:
                images = [find_extension(hdus, extension, path, key)]
            shape = images[0].shape
            alike = [hdu for hdu in images if hdu.shape == shape]
            read = alike if np.prod(shape[:-2]) == 1 else alike[:1]
            self._numbers = [hdus.index(hdu) for hdu in read]
            headers = [hdu.header for hdu in read]
            self.cards = {k: v for header in (hdus[0].header, *headers) for k, v in header.items()}
            shapes = [shape] * len(headers)
            self._set_geometry([wcs_of(header, self.label) for header in headers], shapes)
            # A primary header without data speaks for all extensions.
            common = {} if hdus[0].header.get("NAXIS") else dict(hdus[0].header)
            self._set_columns(shapes, content, [common | dict(header) for header in headers])
            others = [hdu for hdu in images if hdu not in read]
            self.further_names = [hdu.name for hdu in others]
            self.other_extensions = {
                extension_title(hdus, hdu): self.names if hdu in alike else () for hdu in others
            }
        if self.has_stokes_axis:
            self.default_convention = "iau"
        elif len(headers) > 1:
            self._retitle_extensions([str(h.get("EXTNAME") or h.get("DESCR", "")) for h in headers])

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
    """pixell's HDF5 map: the `data`, `wcs` and further cards of one of these `groups`."""

    def __init__(
        self, path: Path, key: str, content: str, groups: Sequence[str], extension: str | None
    ) -> None:
        super().__init__(path, key)
        chosen = [g for g in groups if extension is None or g.strip("/") == extension.strip("/")]
        if len(chosen) != 1:
            raise InputError(
                f"{self.label} has maps in {', '.join(groups)}. Set `{key}.extension` to one."
            )
        self._file, self._group = path, chosen[0]
        with open_hdf5(path, self.label) as file:
            group = file[self._group]
            wcs_cards = cards_of(group["wcs"])
            self.cards = wcs_cards | cards_of(group, group["data"])
            shapes = [_checked_shape(group["data"], self.label)]
        self._set_geometry([wcs_of(fits.Header(wcs_cards), self.label)], shapes)
        self._set_columns(shapes, content, [self.cards])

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
        self._set_columns(shapes, content, [{}] * len(shapes))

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
