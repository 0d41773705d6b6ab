"""Noise spectra N_l."""

import logging
import re
from dataclasses import replace

import numpy as np

from xpure.arrays import Spectra
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import Column, Table, first_multipole, is_multipole
from xpure.formats.tables.theory_file import ALIASES, SAYS_DL, column_scales, factor_to_cl
from xpure.sources import Source

log = logging.getLogger(__name__)

NOISE = "(?:[NCD](?:L|ELL)?|NOISE)"
# The spellings of a column's title, by the fields that it serves.
FIELDS = {"T": "TT?|I|TEMP", "EB": "PP?|QU|POL", "E": "EE?", "B": "BB?", "TEB": NOISE}
UNTITLED = {1: ["TEB"], 2: ["T", "EB"], 3: ["T", "E", "B"]}  # by the number of columns


def _fields(title: str) -> str:
    """Return the fields that a title stands for, such as "EB" for `N_pol`, or "" for none."""
    name = plain(title.replace("ℓ", "l"))
    for fields, spelling in FIELDS.items():
        if re.fullmatch(f"{NOISE}?(?:{spelling}){NOISE}?", ALIASES.get(name, name)):
            return fields
    return ""


def _by_field(table: Table, columns: list[Column]) -> dict[str, Column]:
    """Return the column for each of T, E and B that has one."""
    served = [_fields(column.title) for column in columns]
    if not any(served) and (not table.is_titled or len(columns) == 1):
        served = UNTITLED.get(len(columns), [])
    letters = "".join(served)
    if not letters or len(set(letters)) < len(letters):
        raise InputError(
            f"{table.where}: it is not clear which column is for which field. Give l and one "
            "column for all, or title them T P, or TT EE BB."
        )
    others = [column for column, fields in zip(columns, served) if not fields]
    table.warn_unused(
        (column for column in others if column.cells.any() and not column.is_index),
        "Only TT, EE and BB are read, and noise is not correlated between them.",
    )
    return {field: column for column, fields in zip(columns, served) for field in fields}


def _without_lowest(table: Table) -> Table:
    """Return the table with its faults below l = 2 forgiven, and those cells 0.

    A power law is infinite at l = 0. Nothing below l = 2 is used, so anything may be there.
    """
    ell = next((c for c in table.columns if is_multipole(c.title)), table.columns[0])
    columns = list(table.columns)
    for index, column in enumerate(table.columns):
        if ell.is_index and column.fault and len(column.cells) == len(ell.cells):
            cells = np.where(ell.cells < 2, 0, column.cells)
            if np.isfinite(cells).all():
                columns[index] = replace(column, cells=cells, fault=None)
    return replace(table, columns=columns)


def read_noise_spectra(
    path: Source, section: str, quantity: str | None, unit: str | None
) -> dict[str, Spectra]:
    """Read N_l in uK^2 sr from l = 0, for those of T, E and B that are given.

    It is 0 below l = 2. `quantity` (Cl or Dl) and `unit` are what the config says, if anything.
    """
    table = read_table(
        path, f"`{section}.file`", lambda t: is_multipole(t) or bool(_fields(t)), along=None
    )
    table = _without_lowest(table)
    columns = table.numeric()
    ell_column = next((column for column in columns if is_multipole(column.title)), None)
    if ell_column is None and len(columns) > 1 and not _fields(columns[0].title):
        counts_up = np.all(np.diff(columns[0].cells) >= 1)
        ell_column = columns[0] if table.kind == "text" or counts_up else None
    named = _by_field(table, [column for column in columns if column is not ell_column])
    *spectra, _ = table.aligned([*named.values(), ell_column or columns[0]])
    first = first_multipole(table, ell_column)

    words = " ".join([table.comments, *(f"{c.title} {c.unit}" for c in named.values())])
    if quantity is None and SAYS_DL.search(words):
        raise InputError(f"{table.where} may hold D_l. Set `{section}.quantity` to Cl or Dl.")
    if unit is None and re.search(r"(?i)K\S*\W{0,2}arc ?min", words):
        raise InputError(
            f"{table.where} speaks of arcminutes, but N_l is in uK^2 sr. Set `{section}.unit` to "
            "uK if it is, or to 2.9089e-4 for (uK arcmin)^2."
        )
    scales = column_scales(table, list(named.values()), section, unit)
    ell = np.arange(first + len(spectra[0]))
    to_cl = np.where(ell < 2, 0, factor_to_cl(ell, quantity))
    log.info(
        "%s: %s, as %s, 1 unit = (%g uK)^2, to l = %d",
        path, ", ".join(f"{c} for {field}" for field, c in named.items()), quantity or "N_l",
        scales[0], ell[-1],
    )  # fmt: skip
    return {
        field: np.pad(spectrum, (first, 0)) * to_cl * scale**2
        for field, spectrum, scale in zip(named, spectra, scales)
    }
