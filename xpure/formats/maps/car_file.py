"""CAR images, read a few rows at a time: in FITS, in pixell's HDF5, and as its arrays."""

import logging
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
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

# Each gives some rows of its planes, as source[plane..., rows].
Sources = Sequence[Any]


class CarFile(MapFile):
    """A column is a plane. Its `table` is the number of its source, and its index there."""

    box: Box
    has_stokes_axis = False

    def _place(self, wcs: Sequence[Any], shapes: Sequence[tuple[int, ...]]) -> None:
        places = {locate(own, shape[-2:], self.label) for own, shape in zip(wcs, shapes)}
        if len(places) > 1:
            raise InputError(f"the images of {self.label} differ in their WCS. Save each alone.")
        self.box, self.frame = places.pop()
        self.sphere = self.box.sphere

    def _name(self, shapes: Sequence[tuple[int, ...]], content: str, units: Sequence[str]) -> None:
        planes = [(n, index) for n, shape in enumerate(shapes) for index in np.ndindex(shape[:-2])]
        self.columns = [
            Column(title, units[plane[0]], plane, "plane")
            for title, plane in zip(default_titles(content, len(planes)), planes)
        ]

    @property
    def layout(self) -> str:
        return "{} x {} pixels".format(*self.box.shape)

    def warn_of_convention(self) -> None:
        stated, key = self.convention_card(), f"{self.key}.convention"
        if self.has_stokes_axis and stated is None:
            log.warning(
                "%s has a STOKES axis and no POLCCONV, so U is taken as IAU and flipped, as pixell "
                "does. Set `%s` to cosmo or iau.", self.path, key,
            )  # fmt: skip
        if not self.has_stokes_axis and stated == "iau":
            log.warning(
                "%s states POLCCONV = IAU, so U is flipped. pixell would not flip it, for want of "
                "a STOKES axis, and would find the opposite TB and EB. Set `%s` to cosmo or iau.",
                self.path, key,
            )  # fmt: skip

    @abstractmethod
    def _sources(self) -> AbstractContextManager[Sources]: ...

    def _values(self, sources: Sources, column: Column, rows: slice, which: Any) -> RealMap:
        number, index = column.table
        values = sources[number][(*index, rows)][:, : self.box.shape[1]]
        values = values if values.dtype.kind == "f" else values.astype(float)
        return column.values({"plane": values}, which)

    def _row_chunks(self) -> list[slice]:
        """From north to south."""
        count, step = self.box.shape[0], max(CHUNK_PIXELS // self.box.shape[1], 1)
        chunks = [slice(y, min(y + step, count)) for y in range(0, count, step)]
        return chunks[:: self.box.signs[0]]

    def take(self, columns: Sequence[Column], pixels: Pixels) -> RealMap:
        box, result = self.box, np.full((len(columns), len(pixels)), np.nan)
        with self._sources() as sources:
            for chunk in self._row_chunks():
                rings = np.array([box.rings[chunk].min(), box.rings[chunk].max() + 1])
                part = slice(*np.searchsorted(pixels, rings * box.sphere.nphi))
                places = box.places(pixels[part])
                if not (held := places >= 0).any():
                    continue
                places = places[held]
                rows = slice(places.min() // box.shape[1], places.max() // box.shape[1] + 1)
                places -= rows.start * box.shape[1]
                for out, column in zip(result[:, part], columns):
                    out[held] = self._values(sources, column, rows, places)
        return result

    def _nonzero(self, columns: Sequence[Column], share: slice) -> tuple[Pixels, RealMap]:
        found: list[Pixels] = [np.empty(0, np.int64)]
        values: list[RealMap] = [np.empty((len(columns), 0))]
        with self._sources() as sources:
            for rows in self._row_chunks()[share]:
                chunk = np.array([self._values(sources, c, rows, slice(None)) for c in columns])
                chunk[np.isnan(chunk)] = 0
                keep = np.flatnonzero(chunk.any(axis=0))
                pixels = self.box.pixels(keep + rows.start * self.box.shape[1])
                order = np.argsort(pixels, kind="stable")  # quicker now than all at the end
                found.append(pixels[order])
                values.append(chunk[:, keep[order]])
        return np.concatenate(found), np.hstack(values)


def _is_image(hdu: Any) -> bool:
    return bool(hdu.is_image and len(hdu.shape) > 1 and all(hdu.shape))


def holds_image(path: Path, key: str) -> bool:
    """Whether the first data of a FITS file are an image with a WCS."""
    with open_fits(path, f"`{key}`") as hdus:
        first = next((hdu for hdu in hdus if hdu.header.get("NAXIS")), None)
        return first is not None and _is_image(first) and "CTYPE1" in first.header


class CarFits(CarFile):
    """One image of one or more planes, or several extensions of one plane each."""

    def __init__(self, path: Path, key: str, content: str) -> None:
        super().__init__(path, key)
        self._file = path
        with open_fits(path, f"`{key}`") as hdus:
            images = {n: hdu for n, hdu in enumerate(hdus) if _is_image(hdu)}
            first = next(iter(images.values()))
            is_plane = np.prod(first.shape[:-2]) == 1
            used = {n: h for n, h in images.items() if is_plane and h.shape == first.shape}
            used = used or dict(list(images.items())[:1])
            self._numbers, headers = list(used), [hdu.header for hdu in used.values()]
            self.further_names = [hdu.name for n, hdu in images.items() if n not in used]
            self.cards = {k: v for own in (hdus[0].header, *headers) for k, v in own.items()}
        shapes = [first.shape] * len(used)
        self._place([wcs_of(header, self.label) for header in headers], shapes)
        self._name(shapes, content, [str(header.get("BUNIT") or "") for header in headers])
        titles = [title for header in headers for title in self._stokes_titles(header, first.shape)]
        if content == "map" and len(titles) == len(self.columns):
            self.has_stokes_axis, self.default_convention = True, "iau"
            self._retitle(titles)
        elif len(used) > 1:
            self._retitle_extensions([str(h.get("EXTNAME") or h.get("DESCR", "")) for h in headers])

    @staticmethod
    def _stokes_titles(header: Mapping[str, Any], shape: tuple[int, ...]) -> list[str]:
        for n, length in enumerate(shape[-3::-1], 3):
            if str(header.get(f"CTYPE{n}", "")).strip().upper() == "STOKES":
                first, at, step = (header.get(f"{k}{n}", 1) for k in ("CRVAL", "CRPIX", "CDELT"))
                codes = first + step * (np.arange(1, length + 1) - at)
                return [STOKES_CODES.get(code, f"code {code:g}") for code in codes]
        return []

    def _retitle(self, titles: Sequence[str]) -> None:
        self.columns = [Column(t, c.unit, c.table, c.field) for t, c in zip(titles, self.columns)]

    def _retitle_extensions(self, names: Sequence[str]) -> None:
        """Only three are T, Q and U without saying so. Two could be a map and its weights."""
        usual = all(not n or plain(n) in STOKES[x] for n, x in zip(names, "TQU"))
        if not (usual and len(names) == 3):
            self._retitle([name or str(n) for n, name in enumerate(names, 1)])

    @contextmanager
    def _sources(self) -> Iterator[Sources]:
        with open_fits(self._file, f"`{self.key}`") as hdus:
            # Each section of a gzipped file would unpack it from its start.
            is_zipped = hdus.fileinfo(0)["file"].compression
            yield [hdus[n].data if is_zipped else hdus[n].section for n in self._numbers]


def image_groups(path: Path, label: str) -> list[str]:
    """The groups of an HDF5 file that hold a map as pixell writes it."""
    with open_hdf5(path, label) as file:
        names = ["/"]
        file.visit(names.append)
        return [name for name in names if f"{name}/data" in file and f"{name}/wcs" in file]


class CarHdf5(CarFile):
    def __init__(self, path: Path, key: str, content: str, groups: Sequence[str]) -> None:
        super().__init__(path, key)
        if len(groups) > 1:
            raise InputError(f"{self.label} has maps in {', '.join(groups)}. Save one alone.")
        self._file, self._group = path, groups[0]
        with open_hdf5(path, self.label) as file:
            cards, data = file[self._group]["wcs"], file[self._group]["data"]
            self.cards = {name.upper(): text_of(value[()]) for name, value in cards.items()}
            shapes = [_checked_shape(data, self.label)]
        self._place([wcs_of(fits.Header(self.cards), self.label)], shapes)
        self._name(shapes, content, [str(self.cards.get("BUNIT", ""))])

    @contextmanager
    def _sources(self) -> Iterator[Sources]:
        with open_hdf5(self._file, self.label) as file:
            yield [file[self._group]["data"]]


def _checked_shape(values: Any, label: str) -> tuple[int, ...]:
    if getattr(values, "ndim", 0) < 2 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"{label} is no image of real numbers. Give (ny, nx) or (3, ny, nx).")
    return values.shape


class CarArray(CarFile):
    """An array with a `wcs`, or a list of them. It is COSMO and uK, unless keys say more."""

    default_unit = "uK"

    def __init__(self, source: InMemory, key: str, content: str) -> None:
        super().__init__(source, key)
        given = source.values if isinstance(source.values, list | tuple) else [source.values]
        arrays = map(np.asarray, given)
        parts = ([own.real, own.imag] if np.iscomplexobj(own) else [own] for own in arrays)
        self._arrays = [array for own in parts for array in own]
        shapes = [_checked_shape(array, self.label) for array in self._arrays]
        self._place([array.wcs for array in given], [array.shape for array in given])
        self._name(shapes, content, [""] * len(shapes))

    def _sources(self) -> AbstractContextManager[Sources]:
        return nullcontext(self._arrays)


def write_image(
    path: Path, box: Box, grid: Grid, planes: Sequence[RealMap], cards: Mapping[str, Any]
) -> None:
    images = np.array([box.image(grid, values) for values in planes])
    hdu = fits.PrimaryHDU(images[0] if len(images) == 1 else images)
    hdu.header.update(cards)
    with atomic_path(path) as temporary:
        hdu.writeto(temporary)
