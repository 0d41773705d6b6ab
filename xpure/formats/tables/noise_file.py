"""Noise spectra N_l."""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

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
# Two or more channels, as in "95 GHz, 150 GHz", "[95] [150] GHz" or "f090 f150".
CHANNELS = re.compile(
    r"(?is)\d ?GHz.*\d ?GHz|\d{2}(?:[\s,/&\[\]]|and)+\d{2,3}\W{0,2}GHz|(?<![a-z])f\d{3}.*f\d{3}"
)
BEAM = r"(?:the )?(?:\w+ )?(?:beam|b_?\{?\\?(?:l|ell|ℓ)\b)"
DECONVOLVED = re.compile(
    rf"(?i)deconvol\w*|de-?beam\w*|(?:divided by|/) ?{BEAM}|beam[ -](?:is )?(?:divided|corrected)"
    rf"|{BEAM}\W{{1,4}}-2"
)
WITH_BEAM = re.compile(rf"(?i)(?:inclu\w+|with) {BEAM}|beam[ -](?:is )?(?:included|removed)")
DENIAL = re.compile(r"(?i)\b(?:not?|non|without|before)[ -](?:(?:yet|been|any|the|for|beam)[ -])*$")


def _fields(title: str) -> str:
    """Return the fields that a title stands for, such as "EB" for `N_pol`, or "" for none."""
    name = plain(title.replace("ℓ", "l"))
    for fields, spelling in FIELDS.items():
        if re.fullmatch(f"{NOISE}?(?:{spelling}){NOISE}?", ALIASES.get(name, name)):
            return fields
    return ""


def _are_distinct(served: Sequence[str]) -> bool:
    """Say whether each column serves some fields, and no other column the same."""
    return all(served) and len(set("".join(served))) == len("".join(served))


def _by_field(table: Table, columns: list[Column], section: str) -> dict[str, Column]:
    """Return the column for each of T, E and B that has one."""
    served = [_fields(column.title) for column in columns]
    remedy = f"Set `{section}.column` to one for all fields, or to those of T and P."
    if not any(served) and (not table.is_titled or len(columns) == 1):
        served = UNTITLED.get(len(columns), [])
        if len(served) > 1 and CHANNELS.search(table.comments):
            log.warning(
                "%s speaks of several frequencies, but its columns are read as %s. %s",
                table.where, " and ".join(served).replace("EB", "P"), remedy,
            )  # fmt: skip
    letters = "".join(served)
    if not letters or len(set(letters)) < len(letters):
        raise InputError(
            f"{table.where}: it is not clear which column is for which field. {remedy} Or title "
            "them T P, or TT EE BB."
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


def _says(pattern: re.Pattern[str], words: str) -> str | None:
    """Return the first words that match a pattern, and are not denied."""
    matches = pattern.finditer(words)
    return next((m[0] for m in matches if not DENIAL.search(words[: m.start()])), None)


class NoiseCurves(NamedTuple):
    """N_l in uK^2 sr from l = 0, for those of T, E and B that are given.

    They are 0 below l = 2, and flat from there to the file's `first` l. `says_deconvolved` and
    `hints_at_beam` are words in the file that tell of a beam, clearly or in passing.
    """

    spectra: dict[str, Spectra]
    first: int
    says_deconvolved: str | None
    hints_at_beam: str | None


def read_noise_spectra(
    path: Source,
    section: str,
    wanted: Sequence[str] | None,
    quantity: str | None,
    unit: str | None,
    extension: str | None,
) -> NoiseCurves:
    """Read noise spectra. The further arguments are what the config says, if anything.

    The `wanted` columns are one for all fields, or those of T and P, or of T, E and B, unless their
    titles name other fields.
    """

    def is_known(title: str) -> bool:
        return is_multipole(title) or bool(_fields(title)) or title in (wanted or ())

    table = read_table(path, f"`{section}.file`", is_known, along=None, extension=extension)
    table = _without_lowest(table)
    columns = table.numeric()
    ell_column = next((column for column in columns if is_multipole(column.title)), None)
    if ell_column is None and len(columns) > 1 and not _fields(columns[0].title):
        counts_up = np.all(np.diff(columns[0].cells) >= 1)
        ell_column = columns[0] if table.kind == "text" or counts_up else None
    if wanted is None:
        named = _by_field(
            table, [column for column in columns if column is not ell_column], section
        )
    else:
        chosen = [table.column(name, f"{section}.column") for name in wanted]
        served = [_fields(column.title) for column in chosen]
        if len(chosen) == 1 or not _are_distinct(served):
            served = UNTITLED[len(chosen)]
        named = {x: column for column, fields in zip(chosen, served) for x in fields}
        if ell_column in chosen:
            raise InputError(f"`{section}.column` names the l of {path}. Count columns from 1.")
    *spectra, _ = table.aligned([*named.values(), ell_column or columns[0]])
    first = first_multipole(table, ell_column, may_start_late=True)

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
    to_cl = np.where(ell < 2, 0, factor_to_cl(np.maximum(ell, first), quantity))
    log.info(
        "%s: %s, as %s, 1 unit = (%g uK)^2, to l = %d",
        path, ", ".join(f"{c} for {field}" for field, c in named.items()), quantity or "N_l",
        scales[0], ell[-1],
    )  # fmt: skip
    by_field = {
        field: np.pad(spectrum, (first, 0), mode="edge") * to_cl * scale**2
        for field, spectrum, scale in zip(named, spectra, scales)
    }
    return NoiseCurves(by_field, first, _says(DECONVOLVED, words), _says(WITH_BEAM, words))
