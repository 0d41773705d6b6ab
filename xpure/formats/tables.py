"""Beams and band edges, from text, FITS or arrays."""

import logging
import re
from pathlib import Path

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.array_input import array_table
from xpure.formats.fits_file import find_column, first_table, open_fits, plain, table_columns
from xpure.formats.text import is_fits, read_table
from xpure.formats.theory_file import first_multipole
from xpure.sources import InMemory, Source

log = logging.getLogger(__name__)

MULTIPOLE_TITLES = ("L", "ELL", "MULTIPOLE")
POWER_TITLE = re.compile(r"(\^|\*\*|L)2|²|squared|^W_?(l|ell)$", re.IGNORECASE)


def read_columns(
    path: Source, key: str, *, along: int | None = 0
) -> tuple[list[str], list[str], list[Reals]]:
    """Titles and units (empty where there are none), and columns. An array's run `along`."""
    if isinstance(path, InMemory):
        names, units, values = zip(*array_table(path, key, along=along))
        return list(names), list(units), list(values)
    if is_fits(path, key):
        with open_fits(path, key) as hdus:
            names, units, values = zip(*first_table(hdus, path, key))
        return list(names), list(units), list(values)
    table = read_table(path, key)
    titles = table.titles()
    blank = [""] * table.values.shape[1]
    return titles[0] if titles else blank, blank, list(table.values.T)


def _quickpol(path: Source, key: str) -> list[Reals] | None:
    """The TT, EE and BB power windows of a Planck QuickPol file, if it is one."""
    if isinstance(path, InMemory) or not is_fits(path, key):
        return None
    with open_fits(path, key) as hdus:
        tables = [hdu for hdu in hdus[1:] if not hdu.is_image]
        columns = {name: values for hdu in tables for name, _, values in table_columns(hdu)}
    if "TT_2_TT" not in columns:
        return None
    return [columns.get(f"{name}_2_{name}", columns["TT_2_TT"]) for name in ("TT", "EE", "BB")]


def _counts_up(column: Reals) -> bool:
    return bool(np.all(np.diff(column) >= 1))


def _array_beam_titles(columns: list[Reals], key: str) -> list[str]:
    """b_l, or T, E and B, perhaps after l. healpy's fourth column, TE, follows from those."""
    ell = ["L"] if len(columns) > 1 and _counts_up(columns[0]) else []
    layouts = {1: ["BEAM"], 3: ["T", "E", "B"], 4: ["T", "E", "B", "TE"]}
    if len(columns) - len(ell) not in layouts:
        raise InputError(
            f"the array ({key}) has {len(columns)} columns. Give b_l, or the beams of T, E and B."
        )
    return ell + layouts[len(columns) - len(ell)]


def read_beam(path: Source, section: str, column: str | None, quantity: str | None) -> Reals:
    """Amplitudes (3, l) for T, E and B, from l = 0."""
    key = f"`{section}.file`"
    rows = None if column else _quickpol(path, key)
    if rows is not None:
        used, first, quantity = "the TT, EE and BB windows", 0, quantity or "power"
    else:
        titles, _, columns = read_columns(path, key, along=None)
        if isinstance(path, InMemory) and not any(titles) and column is None:
            titles = _array_beam_titles(columns, key)
        names = [plain(title) for title in titles]
        is_ell = [name in MULTIPOLE_TITLES for name in names]
        if not any(is_ell) and len(columns) > 1:
            is_ell[0] = not is_fits(path, key) if isinstance(path, Path) else _counts_up(columns[0])
        first = first_multipole(columns[is_ell.index(True)], path, key) if any(is_ell) else 0
        if column is not None:
            labels = [title or str(n) for n, title in enumerate(titles, 1)]
            chosen = [find_column(labels, column, path, f"{section}.column")] * 3
        elif names[-3:] in (["T", "E", "B"], ["TEMPERATURE", "GRADIENT", "CURL"]):
            chosen = list(range(len(names) - 3, len(names)))
        elif isinstance(path, InMemory) and {"T", "E", "B"} <= set(names):
            chosen = [names.index(field) for field in "TEB"]
        elif all(is_ell):
            raise InputError(f"{path} ({key}) holds l alone. Add a column of b_l.")
        else:
            chosen = [is_ell.index(False)] * 3
        if quantity is None and POWER_TITLE.search(titles[chosen[0]]):
            raise InputError(
                f"{path} ({key}): `{titles[chosen[0]]}` may be the square of the beam. Set "
                f"`{section}.quantity` to power or amplitude."
            )
        rows = [columns[index] for index in chosen]
        used = f"column {', '.join(str(i + 1) for i in dict.fromkeys(chosen))} of {len(columns)}"
    beam = np.pad(rows, ((0, 0), (first, 0)), mode="edge")
    if not np.isfinite(beam).all():
        raise InputError(f"{path} ({key}) holds NaN or infinity. Correct those rows.")
    beam = np.sqrt(np.maximum(beam, 0)) if quantity == "power" else beam
    log.info("  %s: %s, as %s, to l = %d", path, used, quantity or "amplitude", beam.shape[1] - 1)
    if not 0.5 < beam[0].max() < 2:
        log.warning(
            "the beam in %s peaks at %.3g, not near 1. It is used as it is.", path, beam[0].max()
        )
    return beam


def read_edges(path: Source, key: str, *, first_column: bool = False) -> list[int]:
    """From one row or column of edges, or from rows that give each band's first and last l."""
    columns = read_columns(path, key)[2]
    table = np.array(columns[:1] if first_column else columns).T
    if min(table.shape) == 1:
        edges = table.ravel()
    else:
        edges = None
        for lower, upper in ((0, 1), (1, 2), (0, 2))[: 1 if table.shape[1] == 2 else 3]:
            step = table[1:, lower] - table[:-1, upper]  # 1 if the last l is inclusive, else 0
            if step[0] in (0, 1) and np.all(step == step[0]):
                edges = np.append(table[:, lower], table[-1, upper] + step[0])
                break
    if edges is None:
        raise InputError(
            f"{path} ({key}): each band must start where the one before it ends. Give one column "
            "of edges, or two with the first and last l of each band."
        )
    if not np.isfinite(edges).all() or np.any(edges != np.round(edges)):
        raise InputError(f"{path} ({key}) has edges that are not whole numbers. Round them.")
    return [int(edge) for edge in edges]
