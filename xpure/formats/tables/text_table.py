"""Text tables as people save them: where the rows begin, and which cell is in which column."""

import logging
from dataclasses import replace
from itertools import groupby

import numpy as np

from xpure.errors import InputError
from xpure.formats.tables.columns import Column, Table, is_multipole
from xpure.formats.tables.text_cells import LOOKALIKES, Row, is_word, read_line, stands_for_number
from xpure.formats.tables.text_titles import Heading, Known, find_titles, title_counts

log = logging.getLogger(__name__)


def _join_words(row: Row) -> Row:
    """Return the row with neighbouring words joined: between spaces, "Tau A" is one cell."""
    if row.separator != " " or len(row.numeric) == len(row.cells):
        return row
    runs: list[list[int]] = []
    for are_words, run in groupby(range(len(row.cells)), lambda i: is_word(row.cells[i])):
        indices = list(run)
        runs += [indices] if are_words else [[index] for index in indices]
    cells = [" ".join(row.cells[index] for index in run) for run in runs]
    return replace(row, cells=cells, values=[row.values[run[0]] for run in runs])


def _is_title(row: Row, last: Row) -> bool:
    """Return whether a row is mostly words, and not shaped like the `last` row of numbers.

    A failed number is no word.
    """
    cells = [cell for cell in row.cells if cell]
    if cells and is_multipole(cells[0]):
        return True
    # Where rows hold names too, a row is known by having its numbers in the usual places.
    places = _join_words(last).numeric
    matches = sum(not is_word(c) for i, c in enumerate(_join_words(row).cells) if c and i in places)
    if matches > max(1, len(places) / 2) and len(places) < len(last.packed().cells):
        return False
    words = sum(map(is_word, cells))
    return 2 * words > len(cells) or (2 * words == len(cells) > 0 and is_word(cells[0]))


def _check_last_title(title: Row, first: Row, where: str) -> None:
    """Warn if the line taken for a title could be a row like the `first`.

    A row with a word for a number cannot be told from a title such as "Beam 150".
    """
    cells = _join_words(title).cells
    if len(cells) != len(first.cells) or is_multipole(cells[0]):
        return
    if any(
        stands_for_number(cells[i]) or not cells[i].strip("*") for i in first.numeric if cells[i]
    ):
        log.warning(
            "%s, line %d is taken for a title. Correct it if it is a row, or start it with #.",
            where, title.line,
        )  # fmt: skip


def _line_up(rows: list[Row]) -> list[Row]:
    """Return the rows without their empty cells, if runs of tabs only line the numbers up.

    Such runs differ from row to row.
    """
    if len({len(row.cells) for row in rows}) > 1:
        packed = [row.packed() if row.separator == "\t" else row for row in rows]
        if len({tuple(row.numeric) for row in packed}) == 1:
            return packed
    return rows


def _check_widths(rows: list[Row], needed: int, header: list[str], where: str) -> None:
    """Refuse rows of fewer than `needed` cells: only words may be missing from the end of one."""
    short = [row for row in rows if len(row.cells) < needed]
    if not short:
        return
    full = [row for row in rows if len(row.cells) >= needed]
    titled = title_counts(header[-1]) if header else set()
    # The right width is that of the titles, or else the commoner one, or else the earlier one.
    wrong, right = sorted(
        (short, full), key=lambda alike: (len(alike[0].cells) in titled, len(alike), -alike[0].line)
    )
    odd = next((row for row in wrong if row.numeric[-1:] != right[0].numeric[-1:]), wrong[-1])
    raise InputError(
        f"{where}, line {odd.line} has {len(odd.cells)} columns, but line {right[0].line} has "
        f"{len(right[0].cells)}. Correct the row, or start it with # if it is a comment. Put "
        "names with spaces in quotes."
    )


def _column(rows: list[Row], index: int, position: int, heading: Heading, where: str) -> Column:
    """Return the column of the cells at this index, with a fault if any is no number."""
    values = np.array([row.values[index] if index < len(row.cells) else np.nan for row in rows])
    column = Column(position, title=heading[0], unit=heading[1], cells=values)
    if not np.isnan(values).any():
        return column
    written = [row for row in rows if row.cell(index)]
    is_stray_word = written and not (column.has_numbers or column.title)  # beyond the other rows
    row = written[0] if is_stray_word else rows[np.isnan(values).argmax()]
    problem = f"{row.cell(index)!r:.40} is not a number" if row.cell(index) else "the cell is empty"
    message = (
        f"{where}, line {row.line}, {column}: {problem}. Correct it, or start the line with "
        '"# " if it is a comment.'
    )
    return replace(column, fault=(row.line, message), is_empty=not written)


def _column_indices(
    rows: list[Row], filled: list[int], titles: dict[int, Heading], where: str
) -> list[int]:
    """Return the indices of the cells that count as columns.

    Empty columns keep their places, unless they are a margin, or tabs that line numbers up.
    """
    titled = [index for index, (title, _) in titles.items() if title]
    if beyond := [titles[index][0] for index in titled if index > filled[-1]]:
        log.warning("%s has no values under %s. Fill or remove that.", where, ", ".join(beyond))
    span = range(min(filled + titled), filled[-1] + 1)
    if rows[0].separator != "\t":
        return list(span)
    if not titled and len(set(np.diff(filled))) > 1:
        log.warning(
            "%s has an empty column between tabs, which is not counted. Title the columns, or "
            "remove it.",
            where,
        )
    return [index for index in span if index in filled or index in titled]


def read_text_table(text: str, where: str, known: Known) -> Table:
    """Read a text table, with the titles and comments above its rows.

    `known` tells the titles that the caller understands from the words of a comment. `where` names
    the file in messages.
    """
    lines = text.translate(LOOKALIKES).split("\n")
    parsed = [read_line(number, line) for number, line in enumerate(lines, 1)]
    found = [row for row, _ in parsed if row is not None]
    last = next((row for row in reversed(found) if row.numeric), None)
    start = None
    if last is not None:
        start = next((i for i, row in enumerate(found) if not _is_title(row, last)), None)
    if start is None:
        raise InputError(f"{where} holds no rows of numbers. Check the path and the file.")
    rows = _line_up([_join_words(row) for row in found[start:]])
    header = [line for line in lines[: rows[0].line - 1] if line.strip(' \t,;"')]
    if start:
        _check_last_title(found[start - 1], rows[0], where)
    if rows[-1].cells[0].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average"):
        raise InputError(f"{where}, line {rows[-1].line} sums up the table. Remove that row.")

    # The numbers of all rows lie before `end`. Remarks may follow, and need no titles.
    end = max((index for row in rows for index in row.numeric), default=0) + 1
    _check_widths(rows, end, header, where)
    width = max(len(row.cells) for row in rows)
    filled = sorted({index for row in rows for index, cell in enumerate(row.cells) if cell}) or [0]
    needed = sum(index < end for index in filled)
    titles = find_titles(header, filled, needed, width, known, where)
    columns = [
        _column(rows, index, position, titles.get(index, ("", "")), where)
        for position, index in enumerate(_column_indices(rows, filled, titles, where), 1)
    ]
    return Table(
        where,
        "text",
        columns,
        header="\n".join(header).replace('"', ""),
        later_comments="\n".join(words for _, words in parsed[rows[0].line - 1 :] if words),
        lines=[row.line for row in rows],
        is_spaced=rows[0].separator == " ",
    )
