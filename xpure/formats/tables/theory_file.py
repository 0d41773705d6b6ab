"""Theory spectra from CAMB, CLASS, Planck and HEALPix files."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from xpure.arrays import Indices, Reals, Spectra
from xpure.errors import InputError
from xpure.formats.atomic import atomic_path
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import (
    Column,
    Table,
    first_multipole,
    is_multipole,
    plain_title,
)
from xpure.formats.units import CMB_TEMPERATURE_UK, given_scale, is_stated, parse_unit, units_in
from xpure.names import AUTO_SPECTRA, field_indices
from xpure.sources import Source

log = logging.getLogger(__name__)

# Other names of spectra. HEALPix calls E the gradient (G), and B the curl (C).
ALIASES = {
    "TEMPERATURE": "TT", "GRADIENT": "EE", "GRAD": "EE", "CURL": "BB",
    "GT": "TE", "TG": "TE", "ET": "TE", "CT": "TB", "TC": "TB", "BT": "TB",
    "CG": "EB", "GC": "EB", "BE": "EB",
}  # fmt: skip
CAMB_ORDER = ("L", "TT", "EE", "BB", "TE", "PP", "TP", "EP")
# Columns that are passed over in silence: the lensing potential's, and those the config skips.
LENSING = re.compile(r"(?:[CD](?:L|ELL)?)?(?:(?:P|PHI|D)(?:[TEB]|P|PHI|D)|[TEB](?:P|PHI|D))")
SKIPPED = ("", "UNUSED", "SKIP", "IGNORE", "X")
MIRRORED = "mirrored"  # stands for ET beside an equal TE, and so on
SPECTRUM_TITLE = re.compile(
    r"(?:([CD])(?:L|ELL)?S?)?([TEB]{2})(?:([CD])(?:L|ELL)S?)?((?:[MUN]|MU|MICRO)?K(?:CMB)?2)?"
)
ELL = r"(?:_?\{?\\?(?:l|ell|ℓ)\}?|\((?:l|ell|ℓ)\))(?:'?s)?(?![a-z])"
SAYS_CL = re.compile(rf"(?<![a-z])C{ELL}", re.IGNORECASE)
SAYS_DL = re.compile(rf"(?<![a-z])D{ELL}|(?:l|ℓ) ?\+ ?1", re.IGNORECASE)
DENIES_DL = re.compile(rf"\b(?:not?|without)\b[^.;,\n]{{0,25}}(?:{SAYS_DL.pattern})", re.IGNORECASE)


def _spectrum(title: str) -> str:
    """Return the spectrum that a title such as `2:TT` or `Dl_EE` names, or L, or its plain form."""
    if is_multipole(title):
        return "L"
    match = SPECTRUM_TITLE.fullmatch(plain_title(title))
    name = match[2] if match else plain_title(title)
    return ALIASES.get(name, name)


def _stated_quantity(*titles: str) -> str | None:
    """Return Cl or Dl from the first of these titles that says which, as `Dl_EE` does."""
    for title in titles:
        match = SPECTRUM_TITLE.fullmatch(plain_title(title))
        if match and (match[1] or match[3]):  # the letter before the spectrum, or after it
            return f"{match[1] or match[3]}l"
    return None


def _is_spectrum(title: str) -> bool:
    return _spectrum(title) in AUTO_SPECTRA


def _healpy_titles(table: Table, titles: list[str], section: str) -> list[str]:
    """Return the titles, with EB and TB put right if healpy wrote the file.

    healpy's arrays hold EB before TB, but write_cl gives them HEALPix's titles: TB before EB.
    """
    if titles[4:6] not in (["C-T"], ["C-T", "C-G"]) or "healpy" not in table.creator.lower():
        return titles
    fifth, *sixth = (column.cells for column in table.columns[4:6])
    if np.any(fifth != (sixth[0] if sixth else 0)):  # or else their order makes no difference
        log.warning(
            "%s was written by healpy, so `C-T` is read as EB and `C-G` as TB: the order of its "
            "arrays, not of the titles. Set `%s.columns`, as in [TT, EE, BB, TE, EB, TB], to "
            "confirm or to correct this.",
            table.where,
            section,
        )
    return [*titles[:4], "EB", "TB", *titles[6:]][: len(titles)]


def _file_titles(table: Table, section: str) -> list[str]:
    """Return the titles of the columns as the file has them, or else in CAMB's order."""
    titles = [column.title for column in table.columns]
    if any(map(_is_spectrum, titles)):
        if table.kind == "text" and not (any(map(is_multipole, titles)) or _is_spectrum(titles[0])):
            titles[0] = "L"
        return _healpy_titles(table, titles, section)
    if table.kind != "text" and table.is_titled:
        return titles
    named = re.findall(r"\b(?:TT|EE|BB|TE)\b", table.header.upper())
    if len(titles) in (5, 8) and named == list(CAMB_ORDER[1 : len(named) + 1]):
        # Titles such as `TE_lensed` are not understood, but they still give an order.
        hinted = [re.findall("TT|EE|BB|TE|TB|EB", title) for title in titles]
        if all(name in found for found, name in zip(hinted, CAMB_ORDER) if found):
            log.info("%s has no column titles: assuming CAMB's order", table.where)
            return list(CAMB_ORDER[: len(titles)])
    raise InputError(
        f"{table.where} has {len(titles)} columns and no line with one title for each. Name them "
        f"in `{section}.columns`, as in [L, TT, EE, BB, TE], or without L for rows from l = 0."
    )


def _default_quantity(table: Table, has_ell: bool, section: str) -> str:
    """Return Cl or Dl for spectra whose titles do not say: FITS holds Cl, and text Dl.

    A plain array with l is taken for a text file's rows. Comments that suggest otherwise earn a
    warning or a refusal.
    """
    remedy = f"Set `{section}.quantity` to Cl or Dl."
    if table.kind == "array" and (table.is_titled or not has_ell):
        raise InputError(f"{table.where} may hold C_l or D_l. {remedy}")
    says_dl = SAYS_DL.search(table.comments)
    if table.kind == "fits":
        quantity, doubt = "Cl", says_dl
    elif re.search(r"\bC_?(l|ell|ℓ)\b", table.header) and not says_dl:
        raise InputError(
            f"the header of {table.where} speaks of C_l, but text files usually hold D_l. {remedy}"
        )
    else:
        quantity, doubt = "Dl", DENIES_DL.search(table.comments)
        if not doubt and not says_dl:
            doubt = SAYS_CL.search(table.comments)
        if not doubt and not re.search(r"(?i)pi|π", table.comments):  # l(l+1) C_l without 2 pi
            doubt = re.search(r"\S*\+ ?1\) ?\*? ?C\S*", table.comments)
    if doubt:
        log.warning("%s says `%s`, but is read as %s. %s", table.where, doubt[0], quantity, remedy)
    return quantity


def _stated_scale(column: Column, table: Table, section: str) -> float | None:
    """Return the uK in one unit of a column, or None if neither its unit nor its title says."""
    for parsed in (parse_unit(column.unit), *units_in(column.title)):
        if parsed is not None:
            return parsed[0]
    if is_stated(column.unit) and table.kind != "text":  # in text, brackets also hold remarks
        raise InputError(
            f"{table.where}: the unit of {column}, {column.unit}, is no temperature. Set "
            f"`{section}.unit` to K or uK."
        )
    return None


def column_scales(
    table: Table, columns: list[Column], section: str, unit: str | None
) -> list[float]:
    """Return the uK in one unit of temperature of each column. Spectra scale by its square.

    The config's `unit` overrides the file. A column that states none takes that of the others.
    """
    if unit is not None:
        return [given_scale(unit, f"{section}.unit")] * len(columns)
    stated = [_stated_scale(column, table, section) for column in columns]
    if any(stated):
        default = next(filter(None, stated))
    elif table.kind == "fits":
        raise InputError(f"{table.where} does not state its unit. Set `{section}.unit` to K or uK.")
    elif "dimensionless" in table.header:  # as CLASS writes them, in (dT / T)^2
        default = CMB_TEMPERATURE_UK
    else:
        default = next((scale for scale, power in units_in(table.header) if power == 2), 1.0)
    scales = [scale or default for scale in stated]
    mentioned = {scale for scale, _ in units_in(table.comments)}
    if "dimensionless" in table.comments.lower():
        mentioned.add(CMB_TEMPERATURE_UK)
    if not all(stated) and not mentioned.issubset(scales):
        log.warning(
            "%s is read in units of (%g uK)^2, but its comments speak of (%g uK)^2. Set "
            "`%s.unit` to confirm or to correct this.",
            table.where, default, min(mentioned.difference(scales)), section,
        )  # fmt: skip
    return scales


def factor_to_cl(ell: Indices, quantity: str | None) -> Reals | float:
    """Return what turns a spectrum into C_l: 2 pi / l(l + 1) if it is Dl, and else 1."""
    return 2 * np.pi / np.maximum(ell * (ell + 1), 1) if quantity == "Dl" else 1.0


def _mirrored(table: Table, titles: Sequence[str], section: str) -> list[int]:
    """Return the indices of ET, BT and BE where TE, TB and EB are there too, and are the same."""
    matches = (SPECTRUM_TITLE.fullmatch(plain_title(title)) for title in titles)
    index_of = {match[2]: index for index, match in enumerate(matches) if match}
    mirrored = [name for name in ("ET", "BT", "BE") if {name, name[::-1]} <= index_of.keys()]
    for name in mirrored:
        ours, theirs = table.aligned(table.columns[index_of[s]] for s in (name, name[::-1]))
        if not np.allclose(ours, theirs, rtol=1e-5, atol=0):
            raise InputError(
                f"{table.where}: {name} differs from {name[::-1]}, as between two maps, but one "
                f"sky has only one. Call the other `unused` in `{section}.columns`."
            )
    return [index_of[name] for name in mirrored]


def _named_columns(
    table: Table, given: Sequence[str] | None, section: str
) -> dict[str, tuple[Column, str]]:
    """Return the column and title of l and of each spectrum, by name.

    Titles that are `given` in the config replace those of the file.
    """
    if given is not None and len(given) != len(table.columns):
        raise InputError(
            f"{table.where} has {len(table.columns)} columns, but `{section}.columns` names "
            f"{len(given)}."
        )
    titles = given or _file_titles(table, section)
    names = [_spectrum(title) for title in titles]
    for index in _mirrored(table, titles, section):
        names[index] = MIRRORED
    named = {
        name: (column, title)
        for name, column, title in zip(names, table.columns, titles)
        if name in (*AUTO_SPECTRA, "L")
    }
    if max(map(names.count, AUTO_SPECTRA)) != 1:
        raise InputError(
            f"{table.where}: its columns, {', '.join(titles)}, do not name each spectrum once. "
            f"Name them in `{section}.columns`, as in [L, TT, EE, BB, TE]."
        )
    unknown = [
        column
        for name, column in zip(names, table.columns)
        if column.has_numbers
        and not (name in named or name == MIRRORED or LENSING.fullmatch(name))
        and not (given and name in SKIPPED)
        and not (column.is_index and "L" in named)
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
    extension: str | None = None,
) -> dict[str, Spectra]:
    """Read C_l in uK^2 from l = 0, by the name of each spectrum. The monopole and dipole are 0.

    `columns`, `quantity` (Cl or Dl) and `unit` are what the config says, and override the file.
    """
    table = read_table(path, f"`{section}.file`", _is_spectrum, along=None, extension=extension)
    if table.kind == "text":
        table.numeric()  # refuses a broken row, even in a column that is not used
    named = _named_columns(table, columns, section)
    values = dict(zip(named, table.aligned(column for column, _ in named.values())))
    ell_column = named.pop("L")[0] if "L" in named else None
    first = first_multipole(table, ell_column)

    # A spectrum whose title names no quantity takes that of the others.
    stated = [quantity or _stated_quantity(title, column.title) for column, title in named.values()]
    default = next(filter(None, stated), None)
    if default is None:
        default = _default_quantity(table, ell_column is not None, section)
    quantities = [kind or default for kind in stated]
    scales = column_scales(table, [column for column, _ in named.values()], section, unit)

    spectra = {}
    readings: dict[str, list[str]] = {}  # for the log
    for name, kind, scale in zip(named, quantities, scales):
        ell = np.arange(first + len(values[name]))
        factor = scale**2 * factor_to_cl(ell, kind)
        spectra[name] = np.where(ell < 2, 0, np.pad(values[name], (first, 0)) * factor)
        readings.setdefault(f"as {kind}, 1 unit = ({scale:g} uK)^2", []).append(name)
    log.info(
        "%s: %s, l = %d to %d; other spectra, and l < 2, are 0",
        path, "; ".join(f"{' '.join(n)} {how}" for how, n in readings.items()), first, ell[-1],
    )  # fmt: skip
    return spectra


def write_theory(path: Path, sky: Spectra) -> None:
    """Write C_l, given as (3, 3, l) over T, E and B, as CAMB does: D_l in uK^2 from l = 2."""
    ell = np.arange(sky.shape[2])
    titles = CAMB_ORDER[:5]
    columns = [sky[field_indices(name)] * ell * (ell + 1) / (2 * np.pi) for name in titles[1:]]
    with atomic_path(path) as temporary:
        np.savetxt(temporary, np.c_[ell, *columns][2:], "%.9g", header=" ".join(titles))
