"""The titles and units of a text table's columns, among the lines above its rows."""

import logging
import re
from collections.abc import Callable

from xpure.formats.units import parse_unit

log = logging.getLogger(__name__)

BRACKETS = re.compile(r" *(?:\[([^\]]*)\]|\(([^)]*)\))")
LEAD = re.compile(r"^ *[#%! ]*(?:(?:columns?|cols|fields|format|units?)(?: are:?| *[:=]))?", re.I)
ANGLE = re.compile(r"(?:deg|arc ?min|arc ?sec|rad|hour)[a-z]*|mas", re.IGNORECASE)
Known = Callable[[str], bool]
Heading = tuple[str, str]  # a title and its unit


def _splits(line: str) -> list[list[Heading]]:
    """The line cut at delimiters, and at spaces too. What is in brackets is the unit."""
    line = LEAD.sub("", line.replace('"', "")).split(" # ")[0]
    if not BRACKETS.sub("", line).strip(" \t,;|-"):  # units alone
        line = re.sub(r"[][()]", "", line)
    units = [square or round_ for square, round_ in BRACKETS.findall(line)]
    line = BRACKETS.sub("\0", line)  # no text file holds this character
    splits = []
    for separator in (r"[,;|\t]", r"[\s,;|]+"):
        left, headings = iter(units), []
        for cell in re.split(separator, line):
            unit = " ".join(next(left) for _ in range(cell.count("\0")))
            headings.append((cell.replace("\0", "").strip(" '"), unit))
        splits.append(headings)
    return splits


def title_counts(header: list[str]) -> set[int]:
    return {sum(bool(title) for title, _ in split) for line in header for split in _splits(line)}


def _fit(line: str, filled: list[int], needed: int, width: int) -> dict[int, Heading] | None:
    """The line's headings by column, if it has one for each of the `needed` first filled ones."""
    delimited, spaced = _splits(line)
    options = []
    for split in (delimited, spaced):
        headings = [heading for heading in split if heading[0]]
        if needed <= len(headings) <= len(filled):
            options.append(dict(zip(filled, headings)))
    if len(delimited) == width > 1 and any(title for title, _ in delimited):
        # In a comment, an empty cell may be only the gap after the #.
        is_loose = line.lstrip().startswith(("#", "%", "!"))
        options.insert(len(options) if is_loose else 0, dict(enumerate(delimited)))
    return options[0] if options else None


def find_titles(
    header: list[str], filled: list[int], needed: int, width: int, known: Known, where: str
) -> dict[int, Heading]:
    """From the last line that fits and has a `known` title, or else the last that fits."""
    fitting = [found for line in header if (found := _fit(line, filled, needed, width))]
    scores = [sum(known(title) for title, _ in found.values()) for found in fitting]
    if not any(scores):
        _warn_of_misfit(header, len(filled), known, where)
        return {i: heading for i, heading in fitting[-1].items() if i in filled} if fitting else {}
    index = max(i for i, score in enumerate(scores) if score)
    headings = fitting[index]
    for below in fitting[index + 1 :]:
        if any(ANGLE.fullmatch(cell) or parse_unit(cell) for cell, _ in below.values()):
            headings = {
                column: (title, unit or below.get(column, ("", ""))[0].strip("-"))
                for column, (title, unit) in headings.items()
            }
    return headings


def _warn_of_misfit(header: list[str], count: int, known: Known, where: str) -> None:
    for line in header:
        titles = [title for title, _ in _splits(line)[1] if title]
        if len(titles) > 1 and 3 * sum(map(known, titles)) >= 2 * len(titles):
            log.warning(
                "%s has %d columns, so its %d titles (%s) are not used. Give each column one "
                "title, and fill or remove empty columns.",
                where, count, len(titles), " ".join(titles),
            )  # fmt: skip
