"""Band edges, from a list of edges or from each band's first and last l."""

import re

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import Column, Table
from xpure.sources import Source

# The words of a title that say nothing of its role, as in `bin_lmin`.
FILLER = "(?:L|ELL|MULTIPOLE|BIN|BAND|BPW|EDGE)S?"
ROLES = {
    "lower": "MIN|LO|LOW|LOWER|LEFT|START|FIRST|FROM|BEGIN|INI",
    "upper": "MAX|HI|HIGH|UP|UPPER|RIGHT|END|STOP|LAST|TO",
    "edges": "EDGES?",
}


def _role(title: str) -> str | None:
    """Return which of ROLES a title names, or None."""
    for role, spelling in ROLES.items():
        if re.fullmatch(f"(?:{FILLER})*(?:{spelling})(?:{FILLER})*", plain(title)):
            return role
    return None


def _steps(table: Table, lower: Column, upper: Column) -> Reals:
    """Return the steps from each band's last l to the next one's first.

    They are 1 if the last l belongs to its band, and else 0.
    """
    first, last = table.aligned((lower, upper))
    return first[1:] - last[:-1]


def _breaks(steps: Reals) -> int:
    """Count the bands that do not join the one before, by the kinder of the two readings."""
    return int(min(np.sum(steps != 1), np.sum(steps != 0)))


def _describes(column: Column, lower: Reals, upper: Reals) -> bool:
    """Return whether a column only numbers the bands, or gives their centres or widths."""
    if len(column.cells) != len(lower):
        return False
    is_centre = np.all((lower <= column.cells) & (column.cells <= upper))
    is_width = any(np.array_equal(column.cells, upper - lower + step) for step in (0, 1))
    return bool(is_centre or is_width or column.is_index)


def _from_bands(table: Table, lower: Column, upper: Column) -> Reals:
    """Return the edges of bands that are given by their first and last l."""
    steps = _steps(table, lower, upper)
    if _breaks(steps):
        usual_step = 1 if np.sum(steps == 1) >= np.sum(steps == 0) else 0
        row = np.argmax(steps != usual_step) + 1
        place = f"line {table.lines[row]}" if table.lines else f"band {row + 1}"
        raise InputError(
            f"{table.where}, {place}: each band must start where the one before it ends. Give one "
            "column of edges, or two with the first and last l of each band."
        )
    others = [c for c in table.columns if c.has_numbers and c not in (lower, upper)]
    table.warn_unused(
        (column for column in others if not _describes(column, lower.cells, upper.cells)),
        "Only the first and last l of each band are read; `bins.weighting` sets the weights.",
    )
    # A single band has only its title to say whether the last l belongs to it.
    step_by_title = 0 if re.search("EDGE|RIGHT|STOP", upper.name) else 1
    step = steps[0] if len(steps) else step_by_title
    return np.append(lower.cells, upper.cells[-1] + step)


def _edges(table: Table) -> Reals:
    """Return the edges from the columns whose titles, or else whose numbers, fit that role."""
    roles = {_role(column.title): column for column in reversed(table.columns)}
    columns = table.numeric()
    if "lower" in roles and "upper" in roles:
        # A comment such as "min and max" may only look like titles.
        is_doubtful = table.header.startswith("#") and len(columns) > 2
        if not (is_doubtful and _breaks(_steps(table, roles["lower"], roles["upper"]))):
            return _from_bands(table, roles["lower"], roles["upper"])
    if table.is_titled:
        columns = [column for column in columns if column.title or not column.is_index]
    if len(columns) > 1 and all(len(column.cells) == 1 for column in columns):  # a single row
        columns = [Column(1, "", "", np.concatenate(table.aligned(columns)))]
    if len(columns) < 2:
        edges = columns[0] if columns else table.columns[0]
    elif "edges" in roles and len({len(column.cells) for column in columns}) > 1:
        edges = roles["edges"]  # over equally long columns, "band edges" is a comment on them all
    else:
        pairs = [(columns[a], columns[b]) for a, b in ((0, 1), (1, 2), (0, 2)) if b < len(columns)]
        lower, upper = min(pairs, key=lambda pair: _breaks(_steps(table, *pair)))
        return _from_bands(table, lower, upper)
    if re.fullmatch(f"(?:{FILLER})*(CENT(ER|RE)?|MID|MEAN|EFF|WIDTH)S?", edges.name):
        raise InputError(
            f"{table.where}: `{edges.title}` does not name edges. Give a column of edges, or "
            "two with the first and last l of each band."
        )
    table.warn_unused((c for c in columns if c is not edges), "Only the edges are read.")
    return edges.numbers()


def read_edges(
    path: Source, key: str, *, extension: str | None = None, first_column: bool = False
) -> list[int]:
    """Read band edges: each band runs from one edge up to, but not including, the next.

    The file has one row or column of edges, or rows that give each band's first and last l.
    `first_column` takes the edges from there, whatever else the file holds.
    """
    table = read_table(path, key, lambda title: _role(title) is not None, extension=extension)
    edges = table.columns[0].numbers() if first_column else _edges(table)
    bad = edges[~np.isfinite(edges) | (edges != np.round(edges))]
    if len(bad):
        raise InputError(f"{table.where} has the edge {bad[0]:g}. Edges must be whole numbers.")
    return [int(edge) for edge in edges]
