"""Theory spectra from CAMB, CLASS, Planck and HEALPix files."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from xpure.arrays import Spectra
from xpure.errors import InputError
from xpure.formats.atomic import atomic_path
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import (
    Column,
    Table,
    check_rows_count_l,
    first_multipole,
    is_multipole,
    plain_title,
)
from xpure.formats.units import CMB_TEMPERATURE_UK, given_scale, is_stated, parse_unit, units_in
from xpure.names import AUTO_SPECTRA, field_indices
from xpure.sources import Source

log = logging.getLogger(__name__)

ALIASES = {
    "TEMPERATURE": "TT", "GRADIENT": "EE", "GRAD": "EE", "CURL": "BB",
    "GT": "TE", "TG": "TE", "ET": "TE", "CT": "TB", "TC": "TB", "BT": "TB",
    "CG": "EB", "GC": "EB", "BE": "EB",
}  # fmt: skip
CAMB_ORDER = ("L", "TT", "EE", "BB", "TE", "PP", "TP", "EP")
LENSING = re.compile(r"(?:[CD](?:L|ELL)?)?(?:(?:P|PHI|D)(?:[TEB]|P|PHI|D)|[TEB](?:P|PHI|D))")
SKIPPED = ("", "UNUSED", "SKIP", "IGNORE", "X")
SPECTRUM_TITLE = re.compile(
    r"(?:([CD])(?:L|ELL)?S?)?([TEB]{2})(?:([CD])(?:L|ELL)S?)?((?:[MUN]|MU|MICRO)?K(?:CMB)?2)?"
)
ELL = r"(?:_?\{?\\?(?:l|ell|ℓ)\}?|\((?:l|ell|ℓ)\))(?:'?s)?(?![a-z])"
SAYS_CL = re.compile(rf"(?<![a-z])C{ELL}", re.IGNORECASE)
SAYS_DL = re.compile(rf"(?<![a-z])D{ELL}|(?:l|ℓ) ?\+ ?1", re.IGNORECASE)
DENIES_DL = re.compile(rf"\b(?:not?|without)\b[^.;,\n]{{0,25}}(?:{SAYS_DL.pattern})", re.IGNORECASE)


def _title(cell: str) -> tuple[str, str | None]:
    """The spectrum that a column title names, and the quantity if it says: `2:TT`, `Dl_EE`."""
    if is_multipole(cell):
        return "L", None
    word = plain_title(cell)
    if match := SPECTRUM_TITLE.fullmatch(word):
        letter = match[1] or match[3]
        return ALIASES.get(match[2], match[2]), letter and f"{letter}l"
    return ALIASES.get(word, word), None


def _is_spectrum(title: str) -> bool:
    return _title(title)[0] in AUTO_SPECTRA


def _healpy_titles(table: Table, titles: list[str], section: str) -> list[str]:
    """healpy's arrays hold EB before TB, but write_cl gives them HEALPix's titles: TB before EB."""
    if titles[4:6] not in (["C-T"], ["C-T", "C-G"]) or "healpy" not in table.creator.lower():
        return titles
    fifth, *sixth = (column.cells for column in table.columns[4:6])
    if np.any(fifth != (sixth[0] if sixth else 0)):
        log.warning(
            "%s was written by healpy, so `C-T` is read as EB and `C-G` as TB: the order of its "
            "arrays, not of the titles. Set `%s.columns`, as in [TT, EE, BB, TE, EB, TB], to "
            "confirm or to correct this.",
            table.where,
            section,
        )
    return [*titles[:4], "EB", "TB", *titles[6:]][: len(titles)]


def _own_titles(table: Table, section: str) -> list[str]:
    titles, count = [column.title for column in table.columns], len(table.columns)
    if any(map(_is_spectrum, titles)):
        if table.kind == "text" and not (any(map(is_multipole, titles)) or _is_spectrum(titles[0])):
            titles[0] = "L"
        return _healpy_titles(table, titles, section)
    if table.kind != "text" and table.is_titled:
        return titles
    named = re.findall(r"\b(?:TT|EE|BB|TE)\b", table.header.upper())
    if count in (5, 8) and named == list(CAMB_ORDER[1 : len(named) + 1]):
        # Titles such as `TE_lensed` are not understood, but they still give an order.
        hinted = [re.findall("TT|EE|BB|TE|TB|EB", title) for title in titles]
        if all(name in found for found, name in zip(hinted, CAMB_ORDER) if found):
            log.info("%s has no column titles: assuming CAMB's order", table.where)
            return list(CAMB_ORDER[:count])
    raise InputError(
        f"{table.where} has {count} columns and no line with one title for each. Name them in "
        f"`{section}.columns`, as in [L, TT, EE, BB, TE], or without L for rows from l = 0."
    )


def _default_quantity(table: Table, has_ell: bool, section: str) -> str:
    """For spectra whose titles do not say. A plain array with l is taken for a text file's rows."""
    remedy, comments = f"Set `{section}.quantity` to Cl or Dl.", table.comments
    if table.kind == "array" and (table.is_titled or not has_ell):
        raise InputError(f"{table.where} may hold C_l or D_l. {remedy}")
    says_cl, says_dl = SAYS_CL.search(comments), SAYS_DL.search(comments)
    if table.kind == "fits":
        quantity, doubt = "Cl", says_dl
    elif re.search(r"\bC_?(l|ell|ℓ)\b", table.header) and not says_dl:
        raise InputError(
            f"the header of {table.where} speaks of C_l, but text files usually hold D_l. {remedy}"
        )
    else:
        quantity, doubt = "Dl", DENIES_DL.search(comments) or (None if says_dl else says_cl)
        if not re.search(r"(?i)pi|π", comments):
            doubt = doubt or re.search(r"\S*\+ ?1\) ?\*? ?C\S*", comments)
    if doubt:
        log.warning("%s says `%s`, but is read as %s. %s", table.where, doubt[0], quantity, remedy)
    return quantity


def _own_scale(column: Column, table: Table, section: str) -> float | None:
    """uK for one unit of a column that states its own."""
    in_title = units_in(column.title)
    parsed = parse_unit(column.unit) or (in_title[0] if in_title else None)
    # In text, brackets also hold remarks.
    if parsed is None and is_stated(column.unit) and table.kind != "text":
        raise InputError(
            f"{table.where}: the unit of {column}, {column.unit}, is no temperature. Set "
            f"`{section}.unit` to K or uK."
        )
    return parsed[0] if parsed else None


def column_scales(table: Table, columns: list[Column], section: str) -> list[float]:
    """uK for one unit of each column. One that states none takes that of the others."""
    own = [_own_scale(column, table, section) for column in columns]
    mentioned = [scale for scale, _ in units_in(table.comments)]
    if "dimensionless" in table.comments.lower():
        mentioned.append(CMB_TEMPERATURE_UK)
    if any(own):
        default = next(filter(None, own))
    elif table.kind == "fits":
        raise InputError(f"{table.where} does not state its unit. Set `{section}.unit` to K or uK.")
    elif "dimensionless" in table.header:
        default = CMB_TEMPERATURE_UK
    else:
        default = next((scale for scale, power in units_in(table.header) if power == 2), 1.0)
    scales = [scale or default for scale in own]
    if not all(own) and (other := set(mentioned) - set(scales)):
        log.warning(
            "%s is read in units of (%g uK)^2, but its comments speak of (%g uK)^2. Set "
            "`%s.unit` to confirm or to correct this.",
            table.where, default, min(other), section,
        )  # fmt: skip
    return scales


def _named_columns(
    table: Table, given: Sequence[str] | None, section: str
) -> dict[str, tuple[Column, str]]:
    """The spectra and l, each with the title that it goes by."""
    if given is not None and len(given) != len(table.columns):
        raise InputError(
            f"{table.where} has {len(table.columns)} columns, but `{section}.columns` names "
            f"{len(given)}."
        )
    titles = given or _own_titles(table, section)
    names = [_title(title)[0] for title in titles]
    named = {
        n: (c, t) for n, c, t in zip(names, table.columns, titles) if n in (*AUTO_SPECTRA, "L")
    }
    if not named.keys() - {"L"} or any(names.count(name) > 1 for name in named.keys() - {"L"}):
        raise InputError(
            f"{table.where}: its columns, {', '.join(titles)}, do not name each spectrum once. "
            f"Name them in `{section}.columns`, as in [L, TT, EE, BB, TE]."
        )
    unknown = [
        column
        for name, column in zip(names, table.columns)
        if name not in named and not LENSING.fullmatch(name) and not (given and name in SKIPPED)
        if column.has_numbers and not (column.is_index and "L" in named)
    ]
    if unknown or not given:
        table.warn_unused(
            unknown,
            f"Name the first table's columns in `{section}.columns`: L, TT, EE, BB, TE, TB, EB, or "
            "`unused`.",
        )
    return named


def read_theory(
    path: Source,
    section: str,
    columns: Sequence[str] | None,
    quantity: str | None,
    unit: str | None,
) -> dict[str, Spectra]:
    """C_l in uK^2 from l = 0, by name. The monopole and dipole are dropped."""
    table = read_table(path, f"`{section}.file`", _is_spectrum, along=None)
    if table.kind == "text":
        table.numeric()
    named = _named_columns(table, columns, section)
    values = dict(zip(named, table.aligned(column for column, _ in named.values())))
    has_ell = named.pop("L", None) is not None
    first = first_multipole(values["L"], table) if has_ell else 0
    if not has_ell:
        check_rows_count_l(table)

    stated = [quantity or _title(t)[1] or _title(column.title)[1] for column, t in named.values()]
    default = next(filter(None, stated), None) or _default_quantity(table, has_ell, section)
    quantities = [own or default for own in stated]
    if unit is None:
        scales = column_scales(table, [column for column, _ in named.values()], section)
    else:
        scales = [given_scale(unit, f"{section}.unit")] * len(named)

    spectra, readings = {}, dict[str, list[str]]()
    for name, kind, scale in zip(named, quantities, scales):
        ell = np.arange(first + len(values[name]))
        factor = scale**2 * (2 * np.pi / np.maximum(ell * (ell + 1), 1) if kind == "Dl" else 1)
        spectra[name] = np.where(ell < 2, 0, np.pad(values[name], (first, 0)) * factor)
        readings.setdefault(f"as {kind}, 1 unit = ({scale:g} uK)^2", []).append(name)
    log.info(
        "%s: %s, l = %d to %d; other spectra, and l < 2, are 0",
        path, "; ".join(f"{' '.join(n)} {how}" for how, n in readings.items()), first, ell[-1],
    )  # fmt: skip
    return spectra


def write_theory(path: Path, sky: Spectra) -> None:
    """C_l (3, 3, l) as CAMB writes them: D_l in uK^2 from l = 2."""
    ell, titles = np.arange(sky.shape[2]), CAMB_ORDER[:5]
    columns = [sky[field_indices(name)] * ell * (ell + 1) / (2 * np.pi) for name in titles[1:]]
    with atomic_path(path) as temporary:
        np.savetxt(temporary, np.c_[ell, *columns][2:], "%.9g", header=" ".join(titles))
