"""A small table, whatever kind of file it came from."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import plain

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Column:
    """`cells` is NaN where there is no number. `fault` is the first such row, and its message."""

    position: int
    title: str
    unit: str
    cells: Reals
    fault: tuple[int, str] | None = None
    is_empty: bool = False

    @property
    def name(self) -> str:
        return plain_title(self.title)

    @property
    def has_numbers(self) -> bool:
        return bool(np.isfinite(self.cells).any())

    @property
    def is_index(self) -> bool:
        """Whether it numbers the rows, as pandas and spreadsheets add."""
        return self.cells[0] in (0, 1) and bool(np.all(np.diff(self.cells) == 1))

    def numbers(self) -> Reals:
        if self.fault is not None:
            raise InputError(self.fault[1])
        return self.cells

    def __str__(self) -> str:
        return f"column {self.position}" + (f" (`{self.title}`)" if self.title else "")


@dataclass(frozen=True)
class Table:
    where: str  # the file and its key, as messages name them
    kind: Literal["text", "fits", "array"]
    columns: list[Column]
    header: str = ""  # the titles and comments above the rows
    later_comments: str = ""
    unread: list[str] = field(default_factory=list)  # further extensions or arrays
    lines: list[int] = field(default_factory=list)  # of each row of a text file
    is_spaced: bool = False  # by spaces, which also cut names in two
    creator: str = ""

    @property
    def comments(self) -> str:
        return f"{self.header}\n{self.later_comments}"

    @property
    def is_titled(self) -> bool:
        return any(column.title for column in self.columns)

    def numeric(self) -> list[Column]:
        """The columns of numbers, which must be whole. Only a title excuses a column of words."""
        columns = [c for c in self.columns if c.has_numbers or not (c.title or c.is_empty)]
        if faults := [column.fault for column in columns if column.fault]:
            raise InputError(min(faults, key=lambda fault: fault[0])[1])
        return columns

    def aligned(self, columns: Iterable[Column]) -> list[Reals]:
        """The numbers of columns that belong together row by row."""
        columns = list(columns)
        if len({len(column.cells) for column in columns}) > 1:
            sizes = ", ".join(f"{column} has {len(column.cells)}" for column in columns)
            raise InputError(f"{self.where}: {sizes} values. Make them equally long.")
        return [column.numbers() for column in columns]

    def warn_unused(self, columns: Iterable[Column], remedy: str) -> None:
        """Name these columns, and any further tables, as left out."""
        unused = [*map(str, columns), *self.unread]
        if unused:
            listed = ", ".join(unused[:8]) + ", ..." * (len(unused) > 8)
            log.warning("%s: not used: %s. %s", self.where, listed, remedy)


def plain_title(title: str) -> str:
    """Without case, punctuation or CLASS's numbering."""
    return plain(re.sub(r"^\d+:", "", title).replace("ℓ", "l"))


def is_multipole(title: str) -> bool:
    name = plain_title(title)
    return re.fullmatch(r"(L|ELL|MULTIPOLE)S?|MULTIPOLE(L|ELL|MOMENT)", name) is not None


def first_multipole(ell: Reals, table: Table) -> int:
    """Check that a column counts up by one from l = 0, 1 or 2."""
    if ell[0] not in (0, 1, 2):
        raise InputError(f"{table.where} starts at l = {ell[0]:g}. It must start at 0, 1 or 2.")
    gaps = np.flatnonzero(np.diff(ell) != 1)
    if len(gaps):
        line = f", line {table.lines[gaps[0] + 1]}" if table.lines else ""
        raise InputError(
            f"{table.where}{line}: l = {ell[gaps[0]]:g} is followed by {ell[gaps[0] + 1]:g}. "
            "Give one row for each l, in order."
        )
    return int(ell[0])


def check_rows_count_l(table: Table) -> None:
    """Without a column of l, an empty cell looks like an empty line, and moves all later rows."""
    steps = np.diff(table.lines)
    if len(steps) and steps.max() > steps.min():
        log.warning(
            "%s: line %d is skipped, so the next row takes its l. Add a column of l, or remove "
            "the line.",
            table.where, table.lines[steps.argmax()] + 1,
        )  # fmt: skip
