"""HEALPix FITS tables, streamed in chunks so that no full-sky map is ever held."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from math import isqrt
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from xpure import limits
from xpure.arrays import Indices, Pixels, RealMap
from xpure.errors import InputError
from xpure.formats.atomic import atomic_path
from xpure.formats.fits_file import extension_title, find_extension, open_fits, plain
from xpure.formats.maps.cards import stated_bad_value, stated_frame, stated_unit
from xpure.formats.maps.map_columns import stokes_letter
from xpure.formats.maps.map_file import Column, MapFile
from xpure.formats.text import READ_ERRORS, open_binary
from xpure.formats.units import is_stated
from xpure.sphere.grids.grid import PIXEL_CHUNK, Grid, positions
from xpure.sphere.grids.healpix import Healpix

log = logging.getLogger(__name__)

CHUNK_BYTES = 8 << 20


@dataclass(frozen=True)
class Layout:
    """How a table is stored. A row of a FITS table may hold many pixels."""

    rows: int
    dtype: np.dtype  # of a row
    offset: int = 0  # of the first row in the file, in bytes
    index_field: str | None = None  # the pixel numbers of a partial-sky table
    index_zero: int = 0  # FITS stores unsigned numbers with an offset


class HealpixFile(MapFile):
    """A HEALPix FITS table: full or partial sky, RING or NESTED.

    `ordering` overrides the file's card, or with `card_first` stands in for a missing one. Without
    an `extension`, the first table is read.
    """

    sphere: Healpix

    def __init__(
        self,
        path: Path,
        key: str,
        ordering: str | None = None,
        *,
        extension: str | None = None,
        card_first: bool = False,
    ) -> None:
        super().__init__(path, key)
        self._file = path
        with open_fits(path, f"`{key}`") as hdus:
            tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)]
            first = next(iter(tables), None)
            if extension is not None:
                first = find_extension(hdus, extension, path, key)
            if not isinstance(first, fits.BinTableHDU):
                raise InputError(
                    f"{self.label} is not a HEALPix table: it holds an image, or nothing. Write "
                    "the map with healpy.write_map, or a CAR image with its WCS, as pixell does."
                )
            self.cards = dict(hdus[0].header) | dict(first.header)
            self.columns = self._columns(first)
            if extension is None:
                if "SIGNAL" in (plain(column.name) for column in self.columns):
                    self._add_polarisation_tables(hdus, first)
                for hdu in tables[1:]:
                    names = [str(name) for name in hdu.header["TTYPE*"].values()]
                    self.other_extensions[extension_title(hdus, hdu)] = names
                self.further_names = list(chain(*self.other_extensions.values()))
        self._share_unit()
        pixel_type = str(self.cards.get("PIXTYPE", "HEALPIX")).strip().upper()
        if not self.columns or pixel_type != "HEALPIX":
            raise InputError(f"{self.label} is not a HEALPix table of numbers. Check the path.")
        self._read_pixelisation(ordering, card_first)

    def _share_unit(self) -> None:
        """Give the file's own unit to the Stokes columns, or else to all, if none has a unit."""
        if (unit := stated_unit(self.cards)) and not any(is_stated(c.unit) for c in self.columns):
            meant = [column for column in self.columns if stokes_letter(column.name)]
            self.columns = [
                replace(column, unit=unit) if column in meant or not meant else column
                for column in self.columns
            ]

    def _read_pixelisation(self, ordering: str | None, card_first: bool) -> None:
        """Set the Nside, ordering and frame from the cards and the length of the columns."""
        self.sphere = Healpix(self._nside())
        self.nested = self._is_nested(ordering, card_first)
        self.frame = stated_frame(self.cards, self.label)

    @property
    def layout(self) -> str:
        """Its ordering, and whether it is partial, in words for the log."""
        ordering = "NESTED" if self.nested else "RING"
        return f"{ordering}, partial sky" if self.partial else ordering

    @property
    def partial(self) -> bool:
        """Whether it lists its pixels by number, rather than holding the full sky."""
        return self.columns[0].table.index_field is not None

    def _columns(self, hdu: Any) -> list[Column]:
        """Return the numeric columns of a table but for its pixel numbers, by its header."""
        header = hdu.header
        numbers = range(1, header["TFIELDS"] + 1)
        names = [str(header.get(f"TTYPE{n}") or f"COLUMN{n}").strip() for n in numbers]
        stored = [fits.Column(f"f{n}", header[f"TFORM{n}"]) for n in numbers]
        dtype = fits.ColDefs(stored).dtype.newbyteorder(">")
        if dtype.itemsize != header["NAXIS1"]:
            raise ValueError("the widths of its columns do not add up")
        explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
        titled = (f"f{n}" for n, name in zip(numbers, names) if plain(name) == "PIXEL")
        index = next(titled, "f1" if explicit else None)
        table = Layout(
            offset=hdu.fileinfo()["datLoc"],
            rows=header["NAXIS2"],
            dtype=dtype,
            index_field=index,
            index_zero=int(header.get(f"TZERO{index[1:]}", 0)) if index else 0,
        )
        unit_shift = 1 if "TUNIT0" in header else 0  # TOAST numbers these cards from 0
        return [
            Column(
                name=name,
                unit=str(header.get(f"TUNIT{n - unit_shift}") or "").strip(),
                table=table,
                field=f"f{n}",
                scale=header.get(f"TSCAL{n}", 1),
                zero=header.get(f"TZERO{n}", 0),
                null=header.get(f"TNULL{n}"),
                bad_value=stated_bad_value(self.cards | dict(header["BAD_DATA*"])),
            )
            for n, name, column in zip(numbers, names, stored)
            if f"f{n}" != table.index_field and column.format.format in "LBIJKED"
        ]

    def _add_polarisation_tables(self, hdus: Any, first: Any) -> None:
        """Add the columns of the cut-sky format, if the file has it.

        That format keeps T, Q and U as the SIGNAL of three extensions.
        """
        signals = []
        for hdu in hdus:
            if isinstance(hdu, fits.BinTableHDU):
                signals += [(hdu, c) for c in self._columns(hdu) if plain(c.name) == "SIGNAL"]
        if len(signals) < 2:
            return
        letters = [hdu.name[:1].replace("T", "I") for hdu, _ in signals]
        if sorted(letters) not in (list("IQU"), list("QU")):
            letters = (
                list("IQU") if len(signals) == 3 else [str(n + 1) for n in range(len(signals))]
            )
        stokes = []
        for letter, (hdu, column) in zip(letters, signals):
            for card in ("NSIDE", "ORDERING"):
                if hdu.header.get(card, first.header.get(card)) != first.header.get(card):
                    raise InputError(f"the tables of {self.label} differ in {card}. Write it anew.")
            self.cards = dict(hdu.header) | self.cards
            stokes.append(replace(column, name=f"{letter}_SIGNAL"))
        self.columns = stokes + [c for c in self.columns if plain(c.name) != "SIGNAL"]

    def _nside(self) -> int:
        """Return the Nside of the card, or else of the number of pixels, and check it."""
        column = self.columns[0]
        count = column.table.rows * int(np.prod(column.table.dtype[column.field].shape))
        stated = str(self.cards.get("NSIDE", "")).strip().removesuffix(".0")
        implied = 0 if self.partial else isqrt(count // 12)
        nside = int(stated) if stated.isdigit() else implied
        if nside == 0:
            raise InputError(f"{self.label} is not a HEALPix table: it has no NSIDE card. Add one.")
        if nside > limits.NSIDE:
            raise InputError(f"{self.label} has Nside {nside}; the limit is {limits.NSIDE}.")
        if not self.partial and count != 12 * nside**2:
            raise InputError(
                f"{self.label} holds {count} pixels, but Nside {nside} needs {12 * nside**2}. "
                "The table is cut short or is no HEALPix map: fetch the whole file."
            )
        return nside

    def _is_nested(self, given: str | None, card_first: bool) -> bool:
        """Return whether the file is NESTED, by its card and the `given` ordering."""
        stated = str(self.cards.get("ORDERING", "")).strip().upper()
        word = (given or stated).upper()
        if stated.startswith(("RING", "NEST")) and stated[:4] != word[:4]:
            if card_first:
                word = stated
            else:
                log.warning(
                    "%s states ORDERING = %s; `%s.ordering` overrides it.",
                    self.path,
                    stated,
                    self.key,
                )
        if not word.startswith(("RING", "NEST")):
            found = f"ORDERING = {stated!r}" if stated else "no ORDERING card"
            raise InputError(
                f"{self.label} has {found}. Set `{self.key}.ordering` to ring or nested."
            )
        if word.startswith("NEST") and self.sphere.nside.bit_count() > 1:  # no power of two
            raise InputError(
                f"{self.label} is NESTED, which Nside {self.sphere.nside} does not allow. Correct "
                f"its header, or set `{self.key}.ordering: ring`."
            )
        return word.startswith("NEST")

    def _spans(self, table: Layout) -> list[slice]:
        """Return the rows of each chunk."""
        step = CHUNK_BYTES // table.dtype.itemsize
        if table.index_field is None:  # a mask of single bytes grows manyfold as it is read
            step = min(step, PIXEL_CHUNK * table.rows // self.sphere.size)
        step = max(step, 1)
        return [slice(row, min(row + step, table.rows)) for row in range(0, table.rows, step)]

    def _rows(self, table: Layout, spans: Sequence[slice]) -> Iterator[Any]:
        """Read each span of rows, as a structured array."""
        with open_binary(self._file, f"`{self.key}`") as stream:
            for span in spans:
                count, width = span.stop - span.start, table.dtype.itemsize
                try:
                    stream.seek(table.offset + span.start * width)
                    rows = np.frombuffer(stream.read(count * width), table.dtype, count)
                except (*READ_ERRORS, ValueError):
                    raise InputError(
                        f"{self.label} is damaged or cut short. Copy it again."
                    ) from None
                yield rows

    def _chunks(
        self, table: Layout, share: slice = slice(None), holding: Pixels | None = None
    ) -> Iterator[tuple[Any, Pixels | range]]:
        """Read this `share` of a table's chunks: rows, and pixel numbers in its ordering.

        Of a full-sky table, only the chunks that are `holding` some of these pixels are read.
        """
        spans = self._spans(table)[share]
        per_row = self.sphere.size // max(table.rows, 1)
        if table.index_field is None and holding is not None:
            spans = [
                span
                for span in spans
                if holding.searchsorted(per_row * span.start)
                < holding.searchsorted(per_row * span.stop)
            ]
        for rows, span in zip(self._rows(table, spans), spans):
            if table.index_field is None:
                yield rows, range(span.start * per_row, span.stop * per_row)
                continue
            pixels = rows[table.index_field].reshape(-1).astype(np.int64)
            pixels += np.array(table.index_zero, np.uint64).astype(np.int64)
            if pixels.min() < 0 or pixels.max() >= self.sphere.size:
                raise InputError(
                    f"{self.label} lists pixels beyond Nside {self.sphere.nside}. Check NSIDE."
                )
            yield rows, pixels

    def take(self, columns: Sequence[Column], pixels: Pixels) -> RealMap:
        """Read (columns, pixels) at distinct, increasing RING pixels; NaN where it has none."""
        order = None
        if self.nested and len(pixels):
            pixels = self.sphere.to_nested(pixels)
            order = np.argsort(pixels)
            pixels = pixels[order]
        result = np.full((len(columns), len(pixels)), np.nan)
        target: Indices
        for table in dict.fromkeys(column.table for column in columns):
            members = [i for i, column in enumerate(columns) if column.table == table]
            # A partial table repeats a pixel if more are found in it than are seen.
            seen = np.zeros(len(pixels) if self.partial else 0, bool)
            found = 0
            for rows, held in self._chunks(table, holding=pixels):
                # The chunk's entries at `source` are those of the pixels at `target`.
                if isinstance(held, range):
                    target = np.arange(*np.searchsorted(pixels, (held.start, held.stop)))
                    source = pixels[target] - held.start
                else:
                    position = positions(pixels, held)
                    source = np.flatnonzero(position >= 0)
                    target = position[source]
                    seen[target] = True
                    found += len(target)
                if len(target):
                    target = target if order is None else order[target]
                    for i in members:
                        result[i, target] = columns[i].values(rows, source)
            if found > seen.sum():
                raise self._repeats()
        return result

    def _nonzero(self, columns: Sequence[Column], share: slice) -> tuple[Pixels, RealMap]:
        """Read the nonzero RING pixels and their values in this share of the chunks."""
        found: list[Pixels] = [np.empty(0, np.int64)]
        values: list[RealMap] = [np.empty((len(columns), 0))]
        for rows, held in self._chunks(columns[0].table, share):
            chunk = np.array([column.values(rows, slice(None)) for column in columns])
            chunk[np.isnan(chunk)] = 0
            keep = np.flatnonzero(chunk.any(axis=0))
            found.append(keep + held.start if isinstance(held, range) else held[keep])
            values.append(chunk[:, keep])
        pixels = np.concatenate(found)
        if self.nested and len(pixels):
            pixels = self.sphere.from_nested(pixels)
        return pixels, np.hstack(values)


def write_table(
    path: Path, grid: Grid, columns: Mapping[str, RealMap], cards: dict[str, Any], *, partial: bool
) -> None:
    """Write RING maps: their observed pixels if `partial`, or the full sky with 0 elsewhere."""
    table = [fits.Column("PIXEL", "K", array=grid.pixels)] if partial else []
    for name, values in columns.items():
        values = values if partial else grid.on_sphere(values)
        table.append(fits.Column(name, "E" if values.dtype == np.float32 else "D", array=values))
    hdu = fits.BinTableHDU.from_columns(table)
    hdu.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="RING",
        **grid.sphere.cards,
        INDXSCHM="EXPLICIT" if partial else "IMPLICIT",
        OBJECT="PARTIAL" if partial else "FULLSKY",
    )
    hdu.header.update(cards)
    with atomic_path(path) as temporary:
        fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(temporary)
