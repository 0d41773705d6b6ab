"""Noise spectra N_l."""

import logging
import re
from dataclasses import replace

import numpy as np

from xpure.arrays import Spectra
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import (
    Column,
    Table,
    check_rows_count_l,
    first_multipole,
    is_multipole,
)
from xpure.formats.tables.theory_file import ALIASES, SAYS_DL, column_scales
from xpure.formats.units import given_scale
from xpure.sources import Source

log = logging.getLogger(__name__)

NOISE = "(?:[NCD](?:L|ELL)?|NOISE)"
FIELDS = {"T": "TT?|I|TEMP", "EB": "PP?|QU|POL", "E": "EE?", "B": "BB?", "TEB": NOISE}
UNTITLED = {1: ["TEB"], 2: ["T", "EB"], 3: ["T", "E", "B"]}


def _fields(title: str) -> str | None:
    name = plain(title.replace("ℓ", "l"))
    name = ALIASES.get(name, name)
    matches = (k for k, v in FIELDS.items() if re.fullmatch(f"{NOISE}?(?:{v}){NOISE}?", name))
    return next(matches, None)


def _by_field(table: Table, columns: list[Column]) -> dict[str, Column]:
    kinds = [_fields(column.title) for column in columns]
    if not any(kinds) and (not table.is_titled or len(columns) == 1):
        kinds = [*UNTITLED.get(len(columns), [])]
    letters = "".join(kind for kind in kinds if kind)
    if not letters or len(set(letters)) < len(letters):
        raise InputError(
            f"{table.where}: it is not clear which column is for which field. Give l and one "
            "column for all, or title them T P, or TT EE BB."
        )
    unused = (c for c, kind in zip(columns, kinds) if not kind and c.cells.any() and not c.is_index)
    table.warn_unused(
        unused, "Only TT, EE and BB are read, and noise is not correlated between them."
    )
    return {field: column for column, kind in zip(columns, kinds) for field in kind or ""}


def _without_lowest(table: Table) -> Table:
    """A power law is infinite at l = 0. Nothing below l = 2 is used, so anything may be there."""
    ell = next((c for c in table.columns if is_multipole(c.title)), table.columns[0])
    columns = []
    for column in table.columns:
        if ell.is_index and column.fault and len(column.cells) == len(ell.cells):
            cells = np.where(ell.cells < 2, 0, column.cells)
            column = (
                replace(column, cells=cells, fault=None) if np.isfinite(cells).all() else column
            )
        columns.append(column)
    return replace(table, columns=columns)


def read_noise_spectra(
    path: Source, section: str, quantity: str | None, unit: str | None
) -> dict[str, Spectra]:
    """N_l in uK^2 sr from l = 0, for those of T, E and B that are given. It is 0 below l = 2."""
    table = read_table(
        path, f"`{section}.file`", lambda t: is_multipole(t) or bool(_fields(t)), along=None
    )
    table = _without_lowest(table)
    columns = table.numeric()
    ell = next((column for column in columns if is_multipole(column.title)), None)
    if ell is None and len(columns) > 1 and not _fields(columns[0].title):
        ell = columns[0] if table.kind == "text" or np.all(np.diff(columns[0].cells) >= 1) else None
    named = _by_field(table, [column for column in columns if column is not ell])
    *values, degrees = table.aligned([*named.values(), ell or columns[0]])
    first = first_multipole(degrees, table) if ell else 0
    if ell is None:
        check_rows_count_l(table)

    words = " ".join([table.comments, *(f"{c.title} {c.unit}" for c in named.values())])
    if quantity is None and SAYS_DL.search(words):
        raise InputError(f"{table.where} may hold D_l. Set `{section}.quantity` to Cl or Dl.")
    if unit is None and re.search(r"(?i)K\S*\W{0,2}arc ?min", words):
        raise InputError(
            f"{table.where} speaks of arcminutes, but N_l is in uK^2 sr. Set `{section}.unit` to "
            "uK if it is, or to 2.9089e-4 for (uK arcmin)^2."
        )
    if unit is None:
        scales = column_scales(table, list(named.values()), section)
    else:
        scales = [given_scale(unit, f"{section}.unit")] * len(named)
    degrees = np.arange(first + len(degrees), dtype=float)
    shape = (degrees > 1) * (
        2 * np.pi / np.maximum(degrees * (degrees + 1), 1) if quantity == "Dl" else 1
    )
    log.info(
        "%s: %s, as %s, 1 unit = (%g uK)^2, to l = %d",
        path, ", ".join(f"{c} for {field}" for field, c in named.items()), quantity or "N_l",
        scales[0], degrees[-1],
    )  # fmt: skip
    return {x: np.pad(v, (first, 0)) * shape * s**2 for x, v, s in zip(named, values, scales)}
