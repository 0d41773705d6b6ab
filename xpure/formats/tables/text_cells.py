"""One line of a text table: its separator, its cells and their numbers."""

import math
import re
from dataclasses import dataclass

LOOKALIKES = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
)
# Fortran writes D for E, and leaves the letter out before a three-digit exponent.
NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
# What follows the # of a spreadsheet's error value, in its common languages.
ERROR = (
    r"(?:N/[ABD]|NV|Н/Д|GETTING_DATA)(?!\w)|[¡¿]?(?:(?:DIV|DEEL|ДЕЛ)/0|VALUE|VALEUR|VALOR|VALORE"
    r"|WERT|WAARDE|ЗНАЧ|REF|RIF|BEZUG|NUM|NÚM|NOMBRE|ZAHL|NULL|NULO?|SPILL|CALC|ERROR|FIELD)!"
    r"|¿?(?:NAME|NOM|NOME|NOMBRE|NAAM)\?"
)
# What programs write where a number should be.
NO_NUMBER = re.compile(
    rf"#(?:{ERROR})|(?:Err|Fehler):\d+|[+-]?(?:[qs]?nanq?(?:\(\w*\))?|inf(?:inity)?|∞|1\.#\w+)"
    r"|<?n/?a>?|null|none|missing|masked|undefined|indeterminate|\?+",
    re.IGNORECASE,
)
# A number with a slip of the finger, such as 1.2.3 or 1o5.
SLIP = re.compile(r"[\d.+-]+\w?[+-]?[\d.]*")
# A # starts a comment, unless it is part of an error value or of Windows' 1.#INF.
COMMENT = re.compile(rf"#(?!{ERROR}|(?<=1\.#)(?:INF|IND|QNAN))")


@dataclass(frozen=True)
class Row:
    """The cells of one line. Empty ones keep their places, and `values` is NaN for no number."""

    line: int
    separator: str
    cells: list[str]
    values: list[float]

    @property
    def numeric(self) -> list[int]:
        """The indices of the cells that are numbers."""
        return [index for index, value in enumerate(self.values) if not math.isnan(value)]

    def cell(self, index: int) -> str:
        """Return the text of a cell, which is empty beyond the end of the row."""
        return self.cells[index] if index < len(self.cells) else ""

    def packed(self) -> "Row":
        """Return the row without its empty cells."""
        kept = [index for index, cell in enumerate(self.cells) if cell]
        return Row(self.line, " ", [self.cells[i] for i in kept], [self.values[i] for i in kept])


def number(cell: str) -> float:
    """Return the finite number in a cell, or NaN. A decimal comma is understood."""
    match = NUMBER.fullmatch(cell.replace(",", "."))
    if match is None:
        return math.nan
    mantissa, exponent, bare_exponent = match.groups()
    value = float(f"{mantissa}e{exponent or bare_exponent or 0}")
    is_name = bare_exponent is not None and "." not in mantissa  # as in 0521-365
    return value if math.isfinite(value) and not is_name else math.nan


def stands_for_number(cell: str) -> bool:
    """Return whether a cell is a number, or a failed one such as `nan` or `#N/A`."""
    return bool(NUMBER.fullmatch(cell.replace(",", ".")) or NO_NUMBER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Return whether a cell holds text that was not meant as a number."""
    return bool(cell) and not (stands_for_number(cell) or SLIP.fullmatch(cell))


def _unquote(quoted: re.Match[str]) -> str:
    """Return quoted text as one cell: a name loses its separators, unless it is the line."""
    text = quoted[1].strip()
    words = text.split()
    is_name = any(map(is_word, words)) or (len(words) > 1 and not stands_for_number(words[0]))
    if is_name and quoted[0] != quoted.string.strip():
        return re.sub(r"[\s,;|#]", "_", text)
    return text.replace(",", ".")  # a comma inside quotes is a decimal comma


def _split(text: str) -> tuple[str, list[str]]:
    """Return the separator of a line and its cells.

    The separator that yields most numbers wins, as remarks may hold the others. Ties go to the
    first of semicolon, bar, tab, space and comma.
    """
    text = re.sub(r"(?<![^\W\d]), *\t", ", ", text)  # a tab after a comma is only space
    words = [word.strip("'") for word in text.split()]
    options = [
        (separator, [cell.strip().strip("'") for cell in text.split(separator)])
        for separator in ";|\t,"
        if separator in text
    ]
    if len(words) > 1 and not any(word.endswith(",") or is_word(word) for word in words):
        if not options:  # the usual case, which needs no count
            return " ", words
        options.insert(-1 if "," in text else len(options), (" ", words))
    counts = [sum(map(stands_for_number, cells)) for _, cells in options]
    if any(counts) or (options and not any(map(stands_for_number, words))):
        return options[counts.index(max(counts))]
    return " ", words


def read_line(line: int, text: str) -> tuple[Row | None, str]:
    """Return the row on a line, or None if it has no cells, and its comment."""
    start = text.strip().lstrip('"')
    second_word = re.match(r"#\S+ +([^\s,;]+)", start)
    is_remark = second_word is not None and is_word(second_word[1])  # as in "#N/A marks a gap"
    if start.startswith(("%", "!")) or COMMENT.match(start) or is_remark:
        return None, text
    if text.strip() == '""':  # how pandas writes NaN in a single column
        return Row(line, ",", [""], [math.nan]), ""
    text = re.sub(r'"([^"]*)"', _unquote, text)
    body, *comment = COMMENT.split(text, maxsplit=1)
    separator, cells = _split(body)
    if comment and re.match(r"\w+[,;|\t]", comment[0]) and any(map(is_word, cells[-1:])):
        separator, cells = _split(text)  # the # is part of a name, such as "source #3"
        comment = []
    row = Row(line, separator, cells, [number(cell) for cell in cells])
    return row if any(cells) else None, "".join(comment)
