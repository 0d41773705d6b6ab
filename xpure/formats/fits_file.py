"""Opening FITS files with clear errors, and finding their extensions and columns."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from xpure.arrays import Reals
from xpure.errors import InputError, abridged
from xpure.formats.text import READ_ERRORS, is_fits
from xpure.sources import Source

MOST_NAMED = 40  # extensions in a message; Planck's instrument models have about so many


@contextmanager
def open_fits(path: Path, key: str, *, memmap: bool = False) -> Iterator[Any]:
    """Yield the HDUs of a FITS file, and turn any failure to read them into an InputError."""
    if not is_fits(path, key):
        raise InputError(f"{path} ({key}) is not a FITS file. Check the path and format.")
    try:
        with warnings.catch_warnings():
            for kind in (AstropyWarning, RuntimeWarning):  # real files break many small rules
                warnings.simplefilter("ignore", kind)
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


def find_column(names: Sequence[str], wanted: str, where: str, key: str, hint: str = "") -> int:
    """Return the index of the column that is `wanted` by name, or by position from 1.

    `hint` ends the message if there is none.
    """
    for index, name in enumerate(names):
        if plain(name) == plain(wanted) and not wanted.isdigit():
            return index
    if wanted.isdigit() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    raise InputError(
        f"{where} has no column {wanted}. Set `{key}` by name or by position from 1: its columns "
        f"are {', '.join(names)}.{hint}"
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


def tables_in(hdus: Any, where: str) -> list[Any]:
    """Return the HDUs that have columns of numbers, and refuse a file without any."""
    tables = [hdu for hdu in hdus if any(len(values) for _, _, values in hdu_columns(hdu))]
    if not tables:
        raise InputError(f"{where} holds no table of numbers. Check the path.")
    return tables


def extension_title(hdus: Any, hdu: Any) -> str:
    """Return an HDU's number, and its name if it has one, for messages."""
    return f"{hdus.index(hdu)} {hdu.name}".strip()


def find_extension(hdus: Any, wanted: str, path: Path, section: str) -> Any:
    """Return the HDU that is `wanted` by name, or by number with 0 for the primary one."""
    filled = [hdu for hdu in hdus if hdu.header.get("NAXIS")]
    for hdu in filled:
        if wanted.upper() in (str(hdus.index(hdu)), hdu.name.upper()):
            return hdu
    titles = abridged([extension_title(hdus, hdu) for hdu in filled], MOST_NAMED)
    raise InputError(
        f"{path} has no data in an extension {wanted}. Set `{section}.extension` to the number or "
        f"the name of one of these: {titles}."
    )


def extension_hint(others: Sequence[str], section: str) -> str:
    """Return a sentence, after a space, that names a file's other extensions; or "" for none."""
    if not others:
        return ""
    return f" `{section}.extension` can choose extension {abridged(others, MOST_NAMED)} instead."


def no_extensions(source: Source, section: str) -> InputError:
    """Return the error for an `extension` of an input that cannot have any."""
    return InputError(f"{source} has no extensions to choose from. Remove `{section}.extension`.")
