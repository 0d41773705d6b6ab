"""The titles and units of a text table's columns, among the lines above its rows."""

import logging
import re
from collections.abc import Callable

from xpure.formats.units import parse_unit

log = logging.getLogger(__name__)

BRACKETS = re.compile(r" *(?:\[([^\]]*)\]|\(([^)]*)\))")
# What may stand before the first title, as in "# Columns:".
LEAD = re.compile(r"^ *[#%! ]*(?:(?:columns?|cols|fields|format|units?)(?: are:?| *[:=]))?", re.I)
ANGLE = re.compile(r"(?:deg|arc ?min|arc ?sec|rad|hour)[a-z]*|mas", re.IGNORECASE)
Known = Callable[[str], bool]  # whether the reader of a table understands a title
Heading = tuple[str, str]  # a title and its unit


def _splits(line: str) -> list[list[Heading]]:
    """Return a line's headings twice: cut at delimiters, and cut at spaces too.

    What is in brackets is the unit.
    """
    line = LEAD.sub("", line.replace('"', "")).split(" # ")[0]
    if not BRACKETS.sub("", line).strip(" \t,;|-"):  # units alone
        line = re.sub(r"[][()]", "", line)
    units = [square or round_ for square, round_ in BRACKETS.findall(line)]
    line = BRACKETS.sub("\0", line)  # no text file holds this character
    splits = []
    for separator in (r"[,;|\t]", r"[\s,;|]+"):
        units_left = iter(units)
        headings = []
        for cell in re.split(separator, line):
            unit = " ".join(next(units_left) for _ in range(cell.count("\0")))
            headings.append((cell.replace("\0", "").strip(" '"), unit))
        splits.append(headings)
    return splits


def title_counts(line: str) -> set[int]:
    """Return the numbers of titles that a line has, by either way of cutting it."""
    return {sum(title != "" for title, _ in split) for split in _splits(line)}


def _fit(line: str, filled: list[int], needed: int, width: int) -> dict[int, Heading]:
    """Return the line's headings by column, or none if they do not fit the columns."""
    delimited, spaced = _splits(line)
    by_cell = {}
    if len(delimited) == width > 1 and any(title for title, _ in delimited):
        by_cell = dict(enumerate(delimited))
    # In a comment, an empty cell may be only the gap after the #.
    if not by_cell or line.lstrip().startswith(("#", "%", "!")):
        for split in (delimited, spaced):
            headings = [(title, unit) for title, unit in split if title]
            if needed <= len(headings) <= len(filled):
                return dict(zip(filled, headings))
    return by_cell


def find_titles(
    header: list[str], filled: list[int], needed: int, width: int, known: Known, where: str
) -> dict[int, Heading]:
    """Return the heading of each column, by its index among the `width` cells of a row.

    A line of the header fits if it titles at least the `needed` first of the `filled` columns.
    The last that fits and has a `known` title is taken, or else the last that fits.
    """
    fitting = list(filter(None, (_fit(line, filled, needed, width) for line in header)))
    understood = [
        index for index, line in enumerate(fitting) if any(known(t) for t, _ in line.values())
    ]
    if not understood:
        _warn_of_misfit(header, len(filled), known, where)
        return {i: heading for i, heading in fitting[-1].items() if i in filled} if fitting else {}
    headings, *lines_below = fitting[understood[-1] :]
    for below in lines_below:  # one of them may hold the units
        if any(ANGLE.fullmatch(cell) or parse_unit(cell) for cell, _ in below.values()):
            units = {column: cell.strip("-") for column, (cell, _) in below.items()}
            headings = {
                column: (title, unit or units.get(column, ""))
                for column, (title, unit) in headings.items()
            }
    return headings


def _warn_of_misfit(header: list[str], count: int, known: Known, where: str) -> None:
    """Warn of lines that are mostly known titles, but not one for each column."""
    for line in header:
        titles = [title for title, _ in _splits(line)[1] if title]
        if len(titles) > 1 and 3 * sum(map(known, titles)) >= 2 * len(titles):
            log.warning(
                "%s has %d columns, so its %d titles (%s) are not used. Give each column one "
                "title, and fill or remove empty columns.",
                where, count, len(titles), " ".join(titles),
            )  # fmt: skip
