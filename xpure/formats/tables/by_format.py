"""Small tables from text, FITS, NumPy's files or arrays, told apart by their contents."""

import io
import re
import zipfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from xpure import limits
from xpure.errors import InputError
from xpure.formats.array_input import array_columns, as_floats
from xpure.formats.fits_file import first_hdu, hdu_columns, open_fits
from xpure.formats.tables.columns import Column, Table
from xpure.formats.tables.text_table import read_text_table
from xpure.formats.tables.text_titles import Known
from xpure.formats.text import READ_ERRORS, is_fits, read_bytes
from xpure.sources import InMemory, Source

NUMPY_MARKS = (b"\x93NUMPY", b"PK\x03\x04")  # how .npy and .npz files start
NUMPY_ERRORS = (*READ_ERRORS, ValueError, RuntimeError, MemoryError, TokenError, zipfile.BadZipFile)


def read_table(source: Source, key: str, known: Known, *, along: int | None = 0) -> Table:
    """Read a small table from a file of any format, or from an array.

    `known` tells the titles that the caller understands from the words of a comment. The columns of
    an array run `along` this axis, or with None along its longer one.
    """
    if isinstance(source, InMemory):
        return _from_arrays(array_columns(source, key, along=along), f"{source} ({key})")
    if is_fits(source, key):
        return _from_fits(source, key)
    if read_bytes(source, key, 6).startswith(NUMPY_MARKS):
        return _from_numpy(source, key, along)
    return read_text_table(source, key, known)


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
        f"{card.value} {card.comment}" if card.keyword != "COORDSYS" else f"frame: {card.value}"
        for card in header.cards
        if re.fullmatch(
            r"COMMENT|EXTNAME|COORDSYS|QUANTITY|B?UNITS?|TTYPE\d+|TCOMM\d+", card.keyword
        )
    ]


def _from_fits(path: Path, key: str) -> Table:
    """Read the first HDU that has columns of numbers, and note the others as unread."""
    where = f"{path} ({key})"
    with open_fits(path, key) as hdus:
        hdu = first_hdu(hdus, path, key)
        columns = [Column(n, *column) for n, column in enumerate(hdu_columns(hdu), 1)]
        rows = 1 if hdu.is_image else len(hdu.data)
        for index, column in enumerate(columns):
            # Long vectors are one column, folded as HEALPix does. Short ones are several.
            if rows > 1 and 1 < len(column.cells) // rows < 10:
                problem = f"{where}, {column} has several values a row. Give each its own column."
                columns[index] = replace(column, fault=(0, problem))
        unread = [
            f"extension {number} {other.name}".strip()
            for number, other in enumerate(hdus)
            if other is not hdu and other.size
        ]
        header = "\n".join(_fits_comments(hdus[0].header) + _fits_comments(hdu.header))
        creator = str(hdu.header.get("CREATOR", ""))
    return Table(where, "fits", columns, header, unread=unread, creator=creator)
