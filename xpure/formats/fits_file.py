"""Opening FITS files with clear errors, and finding columns by name or position."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.text import READ_ERRORS, is_fits
from xpure.sources import Source


@contextmanager
def open_fits(path: Path, key: str, *, memmap: bool = False) -> Iterator[Any]:
    """Yield the HDUs of a FITS file, and turn any failure to read them into an InputError."""
    if not is_fits(path, key):
        raise InputError(f"{path} ({key}) is not a FITS file. Check the path and format.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # real headers break many small rules
            with fits.open(path, memmap=memmap) as hdus:
                yield hdus
    except InputError:
        raise
    except (*READ_ERRORS, ValueError, TypeError, KeyError, fits.VerifyError) as error:
        raise InputError(
            f"{path} ({key}) is damaged or cut short: {error}. Copy it again."
        ) from None


def plain(name: str) -> str:
    """Return a name without case or punctuation: `Q-Polarisation` becomes QPOLARISATION."""
    return re.sub(r"[^A-Z0-9]", "", name.upper())


def find_column(names: Sequence[str], wanted: str, path: Source, key: str) -> int:
    """Return the index of the column that is `wanted` by name, or by position from 1."""
    for index, name in enumerate(names):
        if plain(name) == plain(wanted) and not wanted.isdigit():
            return index
    if wanted.isdigit() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise InputError(
        f"{path} has no column {wanted}. Set `{key}` by name or by position from 1: its columns "
        f"are {', '.join(names)}."
    )


def table_columns(hdu: Any) -> list[tuple[str, str, Reals]]:
    """Return the (name, unit, values) of a small table's numeric columns, named or not."""
    for index in range(1, hdu.header["TFIELDS"] + 1):
        if not hdu.header.get(f"TTYPE{index}"):
            hdu.header[f"TTYPE{index}"] = f"COLUMN{index}"
    fields = [(column, hdu.data.field(index)) for index, column in enumerate(hdu.columns)]
    return [
        (column.name, column.unit or "", np.array(values, float).ravel())
        for column, values in fields
        if values.dtype.kind in "iuf"
    ]


def hdu_columns(hdu: Any) -> list[tuple[str, str, Reals]]:
    """Return the columns of a table, or a one-dimensional image as a single column."""
    if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
        return table_columns(hdu)
    if hdu.is_image and hdu.data is not None and hdu.data.squeeze().ndim == 1:
        return [("IMAGE", hdu.header.get("BUNIT", ""), np.array(hdu.data, float).ravel())]
    return []


def first_hdu(hdus: Any, path: Path, key: str) -> Any:
    """Return the first HDU that has columns of numbers."""
    for hdu in hdus:
        if any(len(values) for _, _, values in hdu_columns(hdu)):
            return hdu
    raise InputError(f"{path} ({key}) holds no table of numbers. Check the path.")
