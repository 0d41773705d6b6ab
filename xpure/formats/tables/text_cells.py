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
SLIP = re.compile(r"[\d.+-]+\w?[+-]?[\d.]*")
COMMENT = re.compile(rf"#(?!{ERROR}|(?<=1\.#)(?:INF|IND|QNAN))")


@dataclass(frozen=True)
class Row:
    """Empty cells keep their places. `values` is NaN where a cell is no number."""

    line: int
    separator: str
    cells: list[str]
    values: list[float]

    @property
    def numeric(self) -> list[int]:
        return [index for index, value in enumerate(self.values) if not math.isnan(value)]

    def packed(self) -> "Row":
        kept = [index for index, cell in enumerate(self.cells) if cell]
        return Row(self.line, " ", [self.cells[i] for i in kept], [self.values[i] for i in kept])


def number(cell: str) -> float:
    match = NUMBER.fullmatch(cell.replace(",", "."))
    if match is None or (match[3] and "." not in match[1]):
        return math.nan
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if math.isfinite(value) else math.nan


def stands_for_number(cell: str) -> bool:
    """A number, or a failed one."""
    return bool(NUMBER.fullmatch(cell.replace(",", ".")) or NO_NUMBER.fullmatch(cell))


def is_word(cell: str) -> bool:
    return bool(cell) and not (stands_for_number(cell) or SLIP.fullmatch(cell))


def _unquote(quoted: re.Match[str]) -> str:
    text = quoted[1].strip()
    words = text.split()
    is_name = any(map(is_word, words)) or (len(words) > 1 and not stands_for_number(words[0]))
    if is_name and quoted[0] != quoted.string.strip():
        return re.sub(r"[\s,;|#]", "_", text)
    return text.replace(",", ".")  # a comma inside quotes is a decimal comma


def _split(text: str) -> tuple[str, list[str]]:
    """By the separator that yields most numbers, as remarks may hold the others."""
    text = re.sub(r"(?<![^\W\d]), *\t", ", ", text)  # a tab after a comma is only space
    words = [word.strip("'") for word in text.split()]
    options = [
        (separator, [cell.strip().strip("'") for cell in text.split(separator)])
        for separator in ";|\t,"
        if separator in text
    ]
    if len(words) > 1 and not any(word.endswith(",") or is_word(word) for word in words):
        options.insert(len(options) - ("," in text), (" ", words))
    if len(options) == 1 and options[0][0] == " ":
        return options[0]
    counts = [sum(map(stands_for_number, cells)) for _, cells in options]
    if any(counts) or (options and not any(map(stands_for_number, words))):
        return options[counts.index(max(counts))]
    return " ", words


def read_line(line: int, text: str) -> tuple[Row | None, str]:
    """The cells of a line, if it has any, and its comment."""
    start = text.strip().lstrip('"')
    is_about_error = re.match(r"#\S+ +([^\s,;]+)", start)  # as in "#N/A marks a gap"
    if (
        start.startswith(("%", "!"))
        or COMMENT.match(start)
        or (is_about_error and is_word(is_about_error[1]))
    ):
        return None, text
    if text.strip() == '""':  # how pandas writes NaN in a single column
        return Row(line, ",", [""], [math.nan]), ""
    text = re.sub(r'"([^"]*)"', _unquote, text)
    body, *comment = COMMENT.split(text, maxsplit=1)
    separator, cells = _split(body)
    if comment and re.match(r"\w+[,;|\t]", comment[0]) and any(map(is_word, cells[-1:])):
        (separator, cells), comment = _split(text), []  # a name such as "source #3"
    row = Row(line, separator, cells, [number(cell) for cell in cells])
    return row if any(cells) else None, "".join(comment)
