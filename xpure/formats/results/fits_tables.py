"""Result files: a FITS extension for each table or image. docs/outputs.md describes them."""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from xpure.errors import InputError
from xpure.formats.atomic import atomic_path
from xpure.formats.fits_file import open_fits
from xpure.records.tables import Cards, Entry, Image, Table, Tables

FORMAT_VERSION = 2
BLOCK_BYTES = 2880  # to which FITS pads each header and its data
PIECE_BYTES = 8 << 20
MAPPED_FROM_BYTES = 16 << 20  # larger files are read only where they are looked at
COMMENTS = {
    "FORMAT": "version of xpure's file format",
    "RUN_ID": "hash of config and inputs",
    "LSIGNAL": "lmax_signal",
    "WEIGHT": "band powers are means of D_l or C_l",
    "DATA": "whether maps are observed or mock",
    "NSIMS": "realisations",
    "ERRORS": "the covariance behind errors and tests",
}


def header_cards(cards: Cards) -> dict[str, Any]:
    """Return the cards with their comments, and with the version of the format."""
    stamped = {"FORMAT": FORMAT_VERSION, **cards}
    return {key: (value, COMMENTS.get(key, "")) for key, value in stamped.items()}


@lru_cache(maxsize=4096, typed=True)
def _card(key: str, value: Any, comment: str = "") -> str:
    return fits.Card(key, value, comment).image


@lru_cache(maxsize=256)
def _table_header(dtype: np.dtype, rows: int, units: tuple[str, ...]) -> str:
    """Return the cards that lay out a table."""
    header = fits.BinTableHDU(np.zeros(rows, dtype)).header
    header.update({f"TUNIT{number}": unit for number, unit in enumerate(units, 1) if unit})
    return header.tostring(endcard=False, padding=False)


@lru_cache(maxsize=256)
def _image_header(dtype: np.dtype, shape: tuple[int, ...], unit: str) -> str:
    """Return the cards that lay out an image."""
    hdu = fits.ImageHDU(np.broadcast_to(np.zeros((), dtype), shape))
    return hdu.header.tostring(endcard=False, padding=False) + _card("BUNIT", unit)


def _as_stored(values: NDArray) -> NDArray:
    """Return values as FITS stores them: big-endian, with text in ASCII, and truth as T or F."""
    if values.dtype.kind == "b":
        return np.where(values, b"T", b"F")
    return values.astype("S" if values.dtype.kind in "SU" else values.dtype.newbyteorder(">"))


def _extension(entry: Entry) -> tuple[str, Iterable[NDArray]]:
    """Return the cards that lay out a table or an image, and its data in pieces."""
    if isinstance(entry, Image):
        values = entry.values
        pieces = np.array_split(values, values.nbytes // PIECE_BYTES + 1)
        return _image_header(values.dtype, values.shape, entry.unit), map(_as_stored, pieces)
    columns = entry.columns
    stored = [_as_stored(values) for values in columns.values()]
    rows = np.rec.fromarrays(
        stored, [(name, values.dtype) for name, values in zip(columns, stored)]
    )
    dtype = np.dtype([(name, values.dtype) for name, values in columns.items()])
    units = tuple(entry.units.get(name, "") for name in columns)
    return _table_header(dtype, len(rows), units), [rows]


def write_tables(path: Path, tables: Tables, cards: Cards) -> None:
    """Write a file one extension at a time, as all together may not fit in memory.

    Astropy takes milliseconds for an extension, and splits make thousands. So it lays out each
    kind of extension once, and the rest is plain bytes.
    """
    primary = fits.PrimaryHDU()
    primary.header.update(header_cards(cards))
    with atomic_path(path) as temporary, temporary.open("wb") as stream:
        stream.write(primary.header.tostring().encode())
        for name, entry in tables.items():
            layout, pieces = _extension(entry)
            stated = header_cards({**entry.cards, **cards})
            own = [_card("EXTNAME", name), *(_card(key, *stated[key]) for key in stated)]
            header = "".join([layout, *own, "END"]).encode()
            stream.write(header + b" " * (-len(header) % BLOCK_BYTES))
            size = sum(stream.write(piece.tobytes()) for piece in pieces)
            stream.write(bytes(-size % BLOCK_BYTES))


def _own_cards(header: Any, known: Mapping[str, Any]) -> dict[str, Any]:
    cards = dict(header.copy(strip=True))
    return {k: v for k, v in cards.items() if k not in (*known, "EXTNAME", "BUNIT", "FORMAT")}


def _entry(hdu: Any, cards: Cards) -> Entry:
    if hdu.is_image:
        return Image(hdu.data, hdu.header.get("BUNIT", ""), cards)
    columns = {name: np.array(hdu.data[name]) for name in hdu.columns.names}
    for name, values in columns.items():
        if values.dtype.kind in "SU":
            columns[name] = np.char.strip(values.astype(str))
    return Table(columns, {c.name: c.unit for c in hdu.columns if c.unit}, cards)


def read_tables(path: Path) -> tuple[Tables, Cards]:
    """Read the tables and images of a file, and the cards that they share."""
    with open_fits(path, "a result file", memmap=path.stat().st_size > MAPPED_FROM_BYTES) as hdus:
        version = hdus[0].header.get("FORMAT")
        if not isinstance(version, int) or version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, but this xpure reads up to {FORMAT_VERSION}. "
                "Upgrade xpure."
            )
        shared = _own_cards(hdus[0].header, {})
        if len(hdus) < 2 or hdus[-1].fileinfo()["datLoc"] + hdus[-1].size > path.stat().st_size:
            raise EOFError("it ends early")
        entries = {h.header["EXTNAME"]: _entry(h, _own_cards(h.header, shared)) for h in hdus[1:]}
        return entries, shared
