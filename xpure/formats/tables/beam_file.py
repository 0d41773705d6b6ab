"""Beams: which column is for which field, and whether it is an amplitude or a power."""

import logging
import re
from dataclasses import replace

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import open_fits, plain, table_columns
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import Column, Table, first_multipole, is_multipole
from xpure.formats.text import is_fits
from xpure.sources import InMemory, Source

log = logging.getLogger(__name__)

FIELD_TITLES = {
    "T": "TT?|I|TEMP(?:ERATURE)?|INT(?:ENSITY)?",
    "P": "PP?|QU|POL(?:AR(?:I[SZ](?:ED|ATION))?)?",
    "E": "EE?|EMODES?|GRAD(?:IENT)?",
    "B": "BB?|BMODES?|CURL",
    "TE": "TE|GT",
}
BEAM = "(?:BEAM|WINDOW|[BW](?:L|ELL)?)"
UNCERTAINTY = re.compile(r"ERR|SIGMA|STD|UNCERT")
# Signs that a file holds b_l^2: a title of this kind is refused, and a hint earns a warning.
POWER_TITLE = re.compile(r"(\^|\*\*|(?<!CO)L)2|²|squared|^W_?(l|ell)$", re.IGNORECASE)
POWER_HINT = re.compile(
    r"\b(?:b|beam)(?:_?\{?\\?(?:l|ell|ℓ|[TEBP])\}?|\(\w+\))*[|)\]]? ?(?:(?:\^|\*\*) ?\{?2|²|_?sq)"
    r"|(?<![a-z])(?:squared?|power(?![ -](?:spectr|law)))(?![a-z])(?! root| deg)"
    r"|\bW(?:_?\{?\\?(?:l|ell|ℓ)(?![a-z])|\((?:l|ell|ℓ)\))",
    re.IGNORECASE,
)


def _field(title: str) -> str | None:
    """Return the field in a title such as `T`, `b_E` or `beam_pol`, or None."""
    name = plain(re.sub(r"^\d+:", "", title))  # without CLASS's numbering
    for field, spelling in FIELD_TITLES.items():
        if re.fullmatch(f"{BEAM}?(?:{spelling}){BEAM}?(?:2|SQ|SQUARED)?", name) and name != "TB":
            return field
    return None


def _quickpol(path: Source, section: str, is_confirmed: bool) -> list[Reals] | None:
    """Read the TT, EE and BB power windows of a Planck QuickPol file. Any other gives None.

    Its leakage terms are not used, which earns a warning unless the config has confirmed the
    quantity.
    """
    key = f"`{section}.file`"
    if isinstance(path, InMemory) or not is_fits(path, key):
        return None
    with open_fits(path, key) as hdus:
        tables = [hdu for hdu in hdus[1:] if not hdu.is_image]
        terms = {name: values for hdu in tables for name, _, values in table_columns(hdu)}
    if "TT_2_TT" not in terms:
        return None
    ee = terms.get("EE_2_EE", terms["TT_2_TT"])
    rows = [terms["TT_2_TT"], ee, terms.get("BB_2_BB", ee)]
    if len(set(map(len, rows))) > 1:
        raise InputError(f"{path} ({key}): its windows differ in length. Copy it again.")
    leakage = [n for n, v in terms.items() if re.fullmatch(r"(..)_2_(?!\1)..", n) and v.any()]
    if leakage and not is_confirmed:
        log.warning(
            "%s (%s): the leakage terms %s are not used, so the spectra keep that leakage. Set "
            "`%s.quantity` to power to accept this.",
            path, key, ", ".join(leakage), section,
        )  # fmt: skip
    return rows


def _ell_column(table: Table) -> Column | None:
    """Return the column of l, or None if the rows count l from 0."""
    first = table.columns[0]
    if len(table.columns) == 1:
        return first if is_multipole(first.title) and first.is_index else None
    if titled := [column for column in table.columns if is_multipole(column.title)]:
        return titled[0]
    counts_up = len(first.cells) > 1 and np.all(np.diff(first.cells) >= 1)
    is_beam = _field(first.title) or re.fullmatch(BEAM, first.name)
    return first if counts_up or (table.kind == "text" and not is_beam) else None


def _titled_array(table: Table, columns: list[Column]) -> list[Column]:
    """Title the columns of a bare array: b_l, or T, E and B.

    healpy's fourth column, TE, follows from those.
    """
    layouts = {1: ["beam"], 3: ["T", "E", "B"], 4: ["T", "E", "B", "TE"]}
    if len(columns) not in layouts:
        raise InputError(
            f"{table.where} has {len(table.columns)} columns. Give b_l, or the beams of T, E and B."
        )
    return [replace(column, title=title) for column, title in zip(columns, layouts[len(columns)])]


def _choose(table: Table, ell: Column | None, section: str) -> list[Column]:
    """Return the columns for T, E and B. E falls back on P and then T; B on P and then E."""
    columns = [column for column in table.columns if column is not ell]
    ell_title = "" if ell is None else ell.title
    is_prose = table.kind == "text" and ell_title != "" and not is_multipole(ell_title)
    if is_prose and not all(_field(column.title) for column in columns):
        columns = [replace(column, title="") for column in columns]  # as in "the pol beam"
    elif table.is_titled:
        columns = [c for c in columns if c.title or not (c.is_empty or c.is_index)]
    elif table.kind == "array":
        columns = _titled_array(table, columns)
    if not columns:
        raise InputError(f"{table.where} holds l alone. Add a column of b_l.")
    fields = {_field(column.title): column for column in reversed(columns)}
    if "T" not in fields and "E" in fields and fields["E"].cells.max() < 0.5:
        del fields["E"]  # it stands for "error"
    if "E" not in fields:
        fields.pop("B", None)  # alone, it stands for "beam"
    named = [fields[field] for field in "PEB" if field in fields]
    others = [c for c in columns if c not in named and not UNCERTAINTY.search(c.name)]
    # Without a title, T takes the first other column. Row numbers and words come last.
    others.sort(key=lambda column: column.is_index or not (column.has_numbers or column.is_empty))
    t = fields.get("T", [*others, *named, *columns][0])
    e = fields.get("E", fields.get("P", t))
    b = fields.get("B", fields.get("P", e))
    unused = [
        column
        for column in columns
        if column.has_numbers
        and not (UNCERTAINTY.search(column.name) or _field(column.title) == "TE")
        and not any(np.array_equal(column.cells, used.cells) for used in (t, e, b))
    ]
    table.warn_unused(
        unused, f"Set `{section}.column` to take one for all fields, or title them T P or T E B."
    )
    return [t, e, b]


def _quantity(table: Table, chosen: list[Column], section: str) -> str:
    """Return whether a file holds "power" or "amplitude", where its config does not say."""
    if all(re.fullmatch(r"(..)_2_\1", column.title) for column in chosen):
        return "power"
    remedy = f"Set `{section}.quantity` to power or amplitude."
    for column in chosen:
        title = table.columns[column.position - 1].title  # as the file has it
        if POWER_TITLE.search(title):
            raise InputError(f"{table.where}: `{title}` may be the square of the beam. {remedy}")
    hints = [c.title for c in chosen if re.fullmatch(r"W.*|TT|EE|B[TEBP]?2", c.name)]
    hints += POWER_HINT.findall(" ".join([table.comments, *(c.title for c in chosen)]))
    if hints:
        log.warning(
            "%s says `%s`, so it may hold the square of the beam. It is read as an amplitude. %s",
            table.where, hints[0], remedy,
        )  # fmt: skip
    return "amplitude"


def _from_table(
    path: Source, section: str, wanted: str | None, quantity: str | None, extension: str | None
) -> tuple[Reals, str, str]:
    """Read the beams (3, l) of T, E and B from l = 0, their quantity, and a note for the log."""

    def is_known(title: str) -> bool:
        is_beam = _field(title) or re.fullmatch(BEAM, plain(title))
        return bool(is_beam) or is_multipole(title) or title == wanted

    table = read_table(path, f"`{section}.file`", is_known, along=None, extension=extension)
    if table.kind == "text":
        table.numeric()  # refuses a broken row, even in a column that is not used
    ell = _ell_column(table)
    if wanted is None:
        chosen = _choose(table, ell, section)
    else:
        chosen = [table.column(wanted, f"{section}.column")] * 3
    *beams, _ = table.aligned([*chosen, ell or chosen[0]])
    first = first_multipole(table, ell)
    if ell is None and table.kind == "text" and beams[0][0] == 0 and beams[0][1:2].any():
        log.warning(
            "%s starts with 0, which is read as the beam at l = 0. If it is a title, as pandas "
            "writes, remove it.",
            table.where,
        )
    used = ", ".join(f"{column} for {field}" for field, column in zip("TEB", chosen))
    return (
        np.pad(beams, ((0, 0), (first, 0)), mode="edge"),
        quantity or _quantity(table, chosen, section),
        used if len(set(chosen)) > 1 else f"{chosen[0]} of {len(table.columns)}",
    )


def read_beam(
    path: Source,
    section: str,
    column: str | None,
    quantity: str | None,
    extension: str | None = None,
) -> Reals:
    """Read the beam amplitudes b_l of T, E and B, as (3, l) from l = 0.

    `column` names one column for all three fields, and `quantity` says whether the file holds the
    amplitude or its square, the power. Both may be left to the file.
    """
    windows = None if column or extension else _quickpol(path, section, quantity is not None)
    if windows is not None:
        beam, used = np.array(windows), "the TT, EE and BB windows"
        quantity = quantity or "power"
    else:
        beam, quantity, used = _from_table(path, section, column, quantity, extension)
    bad = np.flatnonzero(~np.isfinite(beam).all(axis=0))
    if len(bad):
        raise InputError(
            f"{path} (`{section}.file`) holds NaN or infinity at l = {bad[0]}. Correct it."
        )
    beam = np.sqrt(np.maximum(beam, 0)) if quantity == "power" else beam
    log.info("%s: %s, as %s, to l = %d", path, used, quantity, beam.shape[1] - 1)
    return beam
