"""A small table, whatever kind of file it came from."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xpure import limits
from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import find_column, plain

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a small table, at a `position` that counts from 1.

    `cells` is NaN where there is no number. `fault` holds the first such row and the message about
    it, which is raised only if the column is used.
    """

    position: int
    title: str
    unit: str
    cells: Reals
    fault: tuple[int, str] | None = None
    is_empty: bool = False

    @property
    def name(self) -> str:
        """The title in its plain form, for matching."""
        return plain_title(self.title)

    @property
    def has_numbers(self) -> bool:
        """Whether any of its cells is a finite number."""
        return bool(np.isfinite(self.cells).any())

    @property
    def is_index(self) -> bool:
        """Whether it numbers the rows from 0 or 1, as pandas and spreadsheets do."""
        return self.cells[0] in (0, 1) and bool(np.all(np.diff(self.cells) == 1))

    def numbers(self) -> Reals:
        """Return the cells, or refuse the column if it has a fault."""
        if self.fault is not None:
            raise InputError(self.fault[1])
        return self.cells

    def __str__(self) -> str:
        return f"column {self.position}" + (f" (`{self.title}`)" if self.title else "")


@dataclass(frozen=True)
class Table:
    """The columns of a file or array, and the words around them that hint at their meaning."""

    where: str  # the file and its key, as messages name them
    kind: Literal["text", "fits", "array"]
    columns: list[Column]
    header: str = ""  # the titles and comments above the rows
    later_comments: str = ""
    unread: list[str] = field(default_factory=list)  # further arrays of an .npz
    lines: list[int] = field(default_factory=list)  # of each row of a text file
    is_spaced: bool = False  # by spaces, which also cut names in two
    creator: str = ""  # the program that wrote a FITS file

    @property
    def comments(self) -> str:
        """All of its words: those above the rows, and those among them."""
        return f"{self.header}\n{self.later_comments}"

    @property
    def is_titled(self) -> bool:
        """Whether any column has a title."""
        return any(column.title for column in self.columns)

    def column(self, wanted: str, key: str) -> Column:
        """Return the column that a config `key` names, by its title or by its position from 1."""
        labels = [column.title or str(column.position) for column in self.columns]
        return self.columns[find_column(labels, wanted, self.where, key)]

    def numeric(self) -> list[Column]:
        """Return the columns of numbers, and refuse the table if one of them has a fault.

        Only a title excuses a column of words.
        """
        columns = [c for c in self.columns if c.has_numbers or not (c.title or c.is_empty)]
        if faults := [column.fault for column in columns if column.fault]:
            raise InputError(min(faults, key=lambda fault: fault[0])[1])
        return columns

    def aligned(self, columns: Iterable[Column]) -> list[Reals]:
        """Return the numbers of columns that belong together row by row, if equally long."""
        columns = list(columns)
        if len({len(column.cells) for column in columns}) > 1:
            sizes = ", ".join(f"{column} has {len(column.cells)}" for column in columns)
            raise InputError(f"{self.where}: {sizes} values. Make them equally long.")
        return [column.numbers() for column in columns]

    def warn_unused(self, columns: Iterable[Column], remedy: str) -> None:
        """Warn that these columns, and any further arrays, are left out."""
        unused = [*map(str, columns), *self.unread]
        if unused:
            listed = ", ".join(unused[:8]) + (", ..." if len(unused) > 8 else "")
            log.warning("%s: not used: %s. %s", self.where, listed, remedy)


def plain_title(title: str) -> str:
    """Return a title without case, punctuation or CLASS's numbering, as in `2:TT`."""
    return plain(re.sub(r"^\d+:", "", title).replace("ℓ", "l"))


def is_multipole(title: str) -> bool:
    """Return whether a title names the multipole l."""
    name = plain_title(title)
    return re.fullmatch(r"(L|ELL|MULTIPOLE)S?|MULTIPOLE(L|ELL|MOMENT)", name) is not None


def first_multipole(
    table: Table, ell_column: Column | None, *, may_start_late: bool = False
) -> int:
    """Return the l of the first row, and check that l counts up by one from 0, 1 or 2.

    If it `may_start_late`, any multipole will do. Without a column of l, the rows count from l = 0.
    """
    if ell_column is None:
        # An empty cell then looks like an empty line, and moves all later rows.
        steps = np.diff(table.lines)
        if len(set(steps)) > 1:
            log.warning(
                "%s: line %d is skipped, so the next row takes its l. Add a column of l, or remove "
                "the line.",
                table.where, table.lines[steps.argmax()] + 1,
            )  # fmt: skip
        return 0
    ell = ell_column.cells
    if ell[0] not in range(limits.MULTIPOLE if may_start_late else 3):
        starts = "a multipole" if may_start_late else "0, 1 or 2"
        raise InputError(f"{table.where} starts at l = {ell[0]:g}. It must start at {starts}.")
    gaps = np.flatnonzero(np.diff(ell) != 1)
    if len(gaps):
        line = f", line {table.lines[gaps[0] + 1]}" if table.lines else ""
        raise InputError(
            f"{table.where}{line}: l = {ell[gaps[0]]:g} is followed by {ell[gaps[0] + 1]:g}. "
            "Give one row for each l, in order."
        )
    return int(ell[0])
