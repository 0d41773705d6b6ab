"""Small tables from text, FITS, NumPy's files or arrays, told apart by their contents."""

import io
import logging
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from xpure import limits
from xpure.errors import InputError, abridged
from xpure.formats.array_input import array_columns, as_floats
from xpure.formats.fits_file import (
    extension_hint,
    extension_title,
    find_extension,
    hdu_columns,
    no_extensions,
    open_fits,
    tables_in,
)
from xpure.formats.maps.cards import FRAME_CARDS
from xpure.formats.tables.columns import Column, Table, is_multipole
from xpure.formats.tables.described_text import described_form, read_described
from xpure.formats.tables.text_table import read_text_table
from xpure.formats.tables.text_titles import Known
from xpure.formats.text import READ_ERRORS, is_fits, read_bytes, read_text
from xpure.sources import InMemory, Source

log = logging.getLogger(__name__)

NUMPY_MARKS = (b"\x93NUMPY", b"PK\x03\x04")  # how .npy and .npz files start
NUMPY_ERRORS = (*READ_ERRORS, ValueError, RuntimeError, MemoryError, TokenError, zipfile.BadZipFile)


def read_table(
    source: Source, key: str, known: Known, *, along: int | None = 0, extension: str | None = None
) -> Table:
    """Read a small table from a file of any format, or from an array.

    `known` tells the titles that the caller understands from the words of a comment. The columns of
    an array run `along` this axis, or with None along its longer one. `extension` chooses among the
    tables of a FITS file.
    """
    if isinstance(source, Path) and is_fits(source, key):
        return _from_fits(source, key, known, extension)
    if extension is not None:
        raise no_extensions(source, section_of(key))
    if isinstance(source, InMemory):
        return _from_arrays(array_columns(source, key, along=along), f"{source} ({key})")
    if read_bytes(source, key, 6).startswith(NUMPY_MARKS):
        return _from_numpy(source, key, along)
    where, text = f"{source} ({key})", read_text(source, key)
    if form := described_form(text):
        parts, comments = read_described(text, form, where)
        return replace(_from_arrays(parts, where), kind="text", header=comments)
    return read_text_table(text, where, known)


def section_of(key: str) -> str:
    """Return the section of a config that has this key of a file, as messages quote it."""
    return key.strip("`").removesuffix(".file")


def _from_arrays(parts: list[tuple[str, str, Any]], where: str) -> Table:
    """Return the table of these (title, unit, values), in which NaN is a fault."""
    columns = []
    for position, (title, unit, values) in enumerate(parts, 1):
        # pandas and numpy.savez number what has no name.
        title = "" if re.fullmatch(r"(arr_)?\d", title) else title
        column = Column(position, title, unit, as_floats(values))
        bad = np.flatnonzero(~np.isfinite(column.cells))
        if len(bad):
            problem = f"{where}, {column} is NaN, infinite or masked at index {bad[0]}. Correct it."
            column = replace(column, fault=(int(bad[0]), problem))
        columns.append(column)
    return Table(where, "array", columns)


def load_numpy(path: Path, key: str) -> dict[str, Any]:
    """Read the arrays of an .npz by name, or that of an .npy under the name ""."""
    where = f"{path} ({key})"
    raw = read_bytes(path, key, limits.TEXT_BYTES + 1)
    arrays = None  # unless the file is within the limit, both as it is and unzipped
    try:
        if len(raw) <= limits.TEXT_BYTES:
            loaded = np.load(io.BytesIO(raw), allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return {"": loaded}
            if sum(member.file_size for member in loaded.zip.infolist()) <= limits.TEXT_BYTES:
                arrays = dict(loaded)
    except NUMPY_ERRORS as error:
        problem = "holds Python objects" if "pickle" in str(error) else f"is damaged: {error}"
        raise InputError(f"{where} {problem}. Save it again as plain arrays of numbers.") from None
    if arrays is None:
        raise InputError(
            f"{where} is over the limit of {limits.TEXT_BYTES >> 20} MiB. Check the path."
        )
    if not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise InputError(f"{where} is a spreadsheet or an archive. Save the table as CSV.")
    return arrays


def _from_numpy(path: Path, key: str, along: int | None) -> Table:
    """Read the one-dimensional arrays of an .npz as titled columns, or a lone table."""
    where = f"{path} ({key})"
    arrays = load_numpy(path, key)
    numeric = {
        name: array
        for name, array in arrays.items()
        if array.ndim and array.size and (array.dtype.kind in "iuf" or array.dtype.names)
    }
    parts = [(name, "", a) for name, a in numeric.items() if a.ndim == 1 and not a.dtype.names]
    unread = [f"array `{name}`" for name, a in numeric.items() if a.ndim > 1 or a.dtype.names]
    if len(numeric) == len(unread) == 1:
        with suppress(InputError):  # the message below suits a file better
            parts = array_columns(InMemory(*numeric.values()), key, along=along)
        unread = []
    if not parts:
        raise InputError(f"{where} is no table of numbers. Save one table, or its columns by name.")
    notes = [f"{name}: {array}" for name, array in arrays.items() if not array.ndim]
    return replace(_from_arrays(parts, where), header="\n".join(notes), unread=unread)


def _fits_comments(header: Any) -> list[str]:
    """Return what a header says in words, but for HISTORY, which tells of other files."""
    return [
        f"frame: {card.value}" if card.keyword in FRAME_CARDS else f"{card.value} {card.comment}"
        for card in header.cards
        if card.keyword in FRAME_CARDS
        or re.fullmatch(r"COMMENT|EXTNAME|QUANTITY|B?UNITS?|TTYPE\d+|TCOMM\d+", card.keyword)
    ]


def _first_table(hdus: Any, where: str, section: str, known: Known) -> Any:
    """Return the first HDU that has columns of numbers, unless only a later one looks right.

    Warn if there are others.
    """
    tables = tables_in(hdus, where)
    first = tables[0]
    suits = [
        any(known(title) and not is_multipole(title) for title, _, _ in hdu_columns(hdu))
        for hdu in tables
    ]
    others = [extension_title(hdus, hdu) for hdu in hdus if hdu is not first and hdu.size]
    if any(suits) and not suits[0] and not first.is_image:
        titles = abridged([title for title, _, _ in hdu_columns(first)], 8)
        raise InputError(
            f"the first table of {where} has {titles}, and seems to hold something else."
            + extension_hint(others, section)
        )
    if others:
        log.warning(
            "%s is read from its first table, extension %s.%s",
            where, extension_title(hdus, first), extension_hint(others, section),
        )  # fmt: skip
    return first


def _from_fits(path: Path, key: str, known: Known, extension: str | None) -> Table:
    """Read the table in an `extension`, or else the first."""
    where = f"{path} ({key})"
    with open_fits(path, key) as hdus:
        if extension is None:
            hdu = _first_table(hdus, where, section_of(key), known)
        else:
            hdu = find_extension(hdus, extension, path, section_of(key))
        if not hdu_columns(hdu):
            raise InputError(f"{where} has no table of numbers in its extension {extension}.")
        columns = [Column(n, *column) for n, column in enumerate(hdu_columns(hdu), 1)]
        rows = 1 if hdu.is_image else len(hdu.data)
        for index, column in enumerate(columns):
            # Long vectors are one column, folded as HEALPix does. Short ones are several.
            if rows > 1 and 1 < len(column.cells) // rows < 10:
                problem = f"{where}, {column} has several values a row. Give each its own column."
                columns[index] = replace(column, fault=(0, problem))
        header = "\n".join(_fits_comments(hdus[0].header) + _fits_comments(hdu.header))
        creator = str(hdu.header.get("CREATOR", ""))
    return Table(where, "fits", columns, header, creator=creator)
