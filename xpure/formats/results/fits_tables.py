"""Result files: a FITS extension for each table or image. docs/outputs.md describes them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from xpure.errors import InputError
from xpure.formats.atomic import atomic_path
from xpure.formats.fits_file import open_fits
from xpure.records.tables import Cards, Entry, Image, Table, Tables

FORMAT_VERSION = 2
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


def _extension(entry: Entry) -> Any:
    if isinstance(entry, Image):
        hdu = fits.ImageHDU(entry.values)
        hdu.header["BUNIT"] = entry.unit
        return hdu
    layout = [(name, values.dtype) for name, values in entry.columns.items()]
    hdu = fits.BinTableHDU(np.rec.fromarrays(list(entry.columns.values()), dtype=layout))
    for name in (name for name in entry.columns if name in entry.units):
        hdu.columns[name].unit = entry.units[name]
    return hdu


def write_tables(path: Path, tables: Tables, cards: Cards) -> None:
    """Write a file one extension at a time, as all together may not fit in memory."""
    primary = fits.PrimaryHDU()
    primary.header.update(header_cards(cards))
    with atomic_path(path) as temporary:
        primary.writeto(temporary)
        for name, entry in tables.items():
            hdu = _extension(entry)
            # Set as a card, the name keeps its case.
            hdu.header.update(EXTNAME=name, **header_cards({**entry.cards, **cards}))
            fits.append(temporary, hdu.data, hdu.header, verify=False)  # does not reread the file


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
