"""Theory spectra from CAMB, CLASS, Planck and HEALPix files."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from xpure.arrays import Reals, Spectra
from xpure.errors import InputError
from xpure.formats.array_input import array_table
from xpure.formats.fits_file import first_table, open_fits, plain
from xpure.formats.text import TextTable, is_fits, read_table
from xpure.formats.units import CMB_TEMPERATURE_UK, given_scale, is_stated, parse_unit
from xpure.names import AUTO_SPECTRA
from xpure.sources import InMemory, Source

log = logging.getLogger(__name__)

KEY = "`theory.file`"
ALIASES = {
    "TEMPERATURE": "TT", "GRADIENT": "EE", "GRAD": "EE", "CURL": "BB",
    "GT": "TE", "TG": "TE", "ET": "TE", "CT": "TB", "TC": "TB", "BT": "TB",
    "CG": "EB", "GC": "EB", "BE": "EB", "ELL": "L", "MULTIPOLE": "L",
}  # fmt: skip
CAMB_ORDER = ("L", "TT", "EE", "BB", "TE", "PP", "TP", "EP")


def _title(cell: str) -> tuple[str, str | None]:
    """The spectrum that a column title names, and the quantity if it says: `2:TT`, `Dl_EE`."""
    word = plain(re.sub(r"^\d+:", "", cell).replace("ℓ", "l"))
    match = re.fullmatch(r"([CD])(?:L|ELL)?([TEB]{2})", word)
    if match:
        return ALIASES.get(match[2], match[2]), f"{match[1]}l"
    return ALIASES.get(word, word), None


def first_multipole(ell: Reals, path: Source, key: str) -> int:
    """Check that a column counts up by one from l = 0, 1 or 2."""
    if ell[0] not in (0, 1, 2):
        raise InputError(f"{path} ({key}) starts at l = {ell[0]:g}. It must start at 0, 1 or 2.")
    gaps = np.flatnonzero(np.diff(ell) != 1)
    if len(gaps):
        raise InputError(
            f"{path} ({key}): l = {ell[gaps[0]]:g} is followed by {ell[gaps[0] + 1]:g}. "
            "Give one row for each l, in order."
        )
    return int(ell[0])


def _text_titles(table: TextTable, path: Path) -> Sequence[str]:
    for cells in table.titles():
        if any(_title(cell)[0] in AUTO_SPECTRA for cell in cells):
            return (
                cells
                if "L" in (_title(c)[0] for c in cells) or _title(cells[0])[0] in AUTO_SPECTRA
                else ["L", *cells[1:]]
            )
    count = table.values.shape[1]
    named = re.findall(r"\b(?:TT|EE|BB|TE)\b", " ".join(table.header).upper())
    if count in (5, 8) and named == list(CAMB_ORDER[1 : len(named) + 1]):
        log.info("  %s has no column titles: assuming CAMB's order", path)
        return CAMB_ORDER[:count]
    raise InputError(
        f"{path} ({KEY}) has {count} columns and no line with one title for each. Name them in "
        "`theory.columns`, as in [L, TT, EE, BB, TE]."
    )


def _array_titles(
    own: Sequence[str], columns: Sequence[str] | None, quantity: str | None
) -> Sequence[str]:
    """A plain array with l is taken for a text file's rows. Others hold C_l as often as D_l."""
    if not (columns or any(own) or len(own) in (5, 8)):
        raise InputError(
            f"the array ({KEY}) has {len(own)} untitled columns. Name them in `theory.columns`, "
            "as in [TT, EE, BB, TE] for rows from l = 0, and set `theory.quantity`."
        )
    titles = columns or (own if any(own) else CAMB_ORDER[: len(own)])
    names, quantities = zip(*map(_title, titles))
    if not (quantity or any(quantities) or ("L" in names and not any(own))):
        raise InputError(
            f"the array ({KEY}) may hold C_l or D_l. Set `theory.quantity` to Cl or Dl."
        )
    return titles


def read_theory(
    path: Source, columns: Sequence[str] | None, quantity: str | None, unit: str | None
) -> dict[str, Spectra]:
    """C_l in uK^2 from l = 0, by name. The monopole and dipole are dropped."""
    titles: Sequence[str]
    if isinstance(path, InMemory):
        titles, units, values = zip(*array_table(path, KEY, along=None))
        titles, stated = _array_titles(titles, columns, quantity), next(filter(None, units), "uK")
        scale, default_quantity = (parse_unit(stated) or (None,))[0], "Dl"
    elif is_fits(path, KEY):
        with open_fits(path, KEY) as hdus:
            titles, units, values = zip(*first_table(hdus, path, KEY))
        stated = next((u for u in units if is_stated(u)), "")
        scale, default_quantity = (parse_unit(stated) or (None,))[0], "Cl"
    else:
        table = read_table(path, KEY)
        values, header = tuple(table.values.T), " ".join(table.header)
        titles = columns or _text_titles(table, path)
        in_header = re.search(
            r"(?<![A-Za-z])((?:m|u|µ|μ|mu|micro)?K)(?:_?CMB)?\]?(?:\^|\*\*)?[2²]", header
        )
        scale = given_scale(in_header[1], KEY) if in_header else 1.0
        scale, default_quantity = CMB_TEMPERATURE_UK if "dimensionless" in header else scale, "Dl"
        says_cl = re.search(r"\bC_?(l|ell|ℓ)\b", header) and not re.search(
            r"D_?(l|ell|ℓ)|\+ ?1", header
        )
        if says_cl and quantity is None and not any(_title(t)[1] for t in titles):
            raise InputError(
                f"the header of {path} ({KEY}) speaks of C_l, but text files usually hold D_l. "
                "Set `theory.quantity` to Cl or Dl."
            )
    if columns is not None and len(columns) != len(values):
        raise InputError(
            f"{path} has {len(values)} columns, but `theory.columns` names {len(columns)}."
        )
    if unit is not None:
        scale = given_scale(unit, "theory.unit")
    if scale is None:
        raise InputError(f"{path} ({KEY}) does not state its unit. Set `theory.unit` to K or uK.")

    named = [_title(title) for title in columns or titles]
    names = [name for name, _ in named]
    spectra = {name: column for name, column in zip(names, values) if name in AUTO_SPECTRA}
    if not spectra or any(names.count(name) > 1 for name in spectra):
        raise InputError(
            f"{path} ({KEY}): its columns, {', '.join(columns or titles)}, do not name each "
            "spectrum once. Name them in `theory.columns`, as in [L, TT, EE, BB, TE]."
        )
    quantity = quantity or next((q for _, q in named if q), default_quantity)
    first = first_multipole(values[names.index("L")], path, KEY) if "L" in names else 0
    ell = np.arange(first + len(values[0]))
    factor = scale**2 * (2 * np.pi / np.maximum(ell * (ell + 1), 1) if quantity == "Dl" else 1)
    log.info(
        "  %s: %s as %s, 1 unit = (%g uK)^2, l = %d to %d; other spectra, and l < 2, are 0",
        path, " ".join(spectra), quantity, scale, first, ell[-1],
    )  # fmt: skip
    return {n: np.where(ell < 2, 0, np.pad(v, (first, 0)) * factor) for n, v in spectra.items()}
