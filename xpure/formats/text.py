"""Text files as people save them: any common encoding, separator and spelling of numbers."""

import codecs
import gzip
import re
import zlib
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from xpure import limits
from xpure.arrays import Reals
from xpure.errors import InputError

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LOOKALIKES = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}
)
# Fortran writes D for E, and leaves the letter out before a three-digit exponent.
NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|([+-]\d{3}))?")
DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?")
LABEL_TITLES = ("name", "id", "source", "label", "type", "note", "notes", "comment")
READ_ERRORS = (OSError, EOFError, zlib.error)


def open_binary(path: Path, key: str) -> BufferedIOBase:
    """Open a file, through gzip if it is compressed. `key` says who asked for it."""
    try:
        with path.open("rb") as stream:
            compressed = stream.read(2) == b"\x1f\x8b"
        return gzip.open(path) if compressed else path.open("rb")
    except FileNotFoundError:
        raise InputError(
            f"{path} ({key}) does not exist. Check the path; in a config, it counts from the "
            "config's folder."
        ) from None
    except OSError as error:
        raise InputError(f"{path} ({key}) cannot be read: {error.strerror}.") from None


def read_bytes(path: Path, key: str, count: int) -> bytes:
    with open_binary(path, key) as stream:
        try:
            return stream.read(count)
        except READ_ERRORS as error:
            raise InputError(f"{path} ({key}) is damaged: {error}. Copy it again.") from None


def is_fits(path: Path, key: str) -> bool:
    return read_bytes(path, key, 9) == b"SIMPLE  ="


def read_text(path: Path, key: str, limit: int = limits.TEXT_BYTES, *, strict: bool = False) -> str:
    """`strict` refuses legacy code pages, whose accents cannot be told apart, outside comments."""
    raw = read_bytes(path, key, limit + 1)
    if len(raw) > limit:
        raise InputError(f"{path} ({key}) is over the limit of {limit >> 20} MiB. Check the path.")
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
        if strict and not re.sub(r"(^|\s)#.*", "", text).isascii():
            raise InputError(
                f"{path} ({key}) has accents in an unknown encoding. Save it as UTF-8."
            ) from None
    if "\0" in text:
        raise InputError(f"{path} ({key}) is not a text file. Check the path, or save it as UTF-8.")
    return re.sub(r"\r+\n?", "\n", re.sub(r"\r+\n", "\n", text)).rstrip("\x1a")


def dump_yaml(data: dict[str, Any]) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)


@dataclass(frozen=True)
class TextTable:
    """`values` (rows, columns), and the comment and title lines that came before them."""

    values: Reals
    header: list[str]

    def titles(self) -> list[list[str]]:
        """Each header line, last first, cut into cells, where it has one cell for each column."""
        candidates = []
        for line in reversed(self.header):
            line = re.sub(
                r"(?i)\s*[\[(](deg|arcmin|arcsec|rad)[a-z]*[\])]", r"_\1", line.lstrip("#%! ")
            )
            line = re.sub(r"\[[^\]]*\]|\([^)]*\)", "", line)
            for separator in (r"[,;|\t]", r"[\s,;|]+"):
                cells = [c for cell in re.split(separator, line) if (c := cell.strip(" \"'"))]
                if len(cells) == self.values.shape[1]:
                    candidates.append(cells)
                    break
        return candidates


def _cells(line: str) -> list[str]:
    if '"' in line:  # a comma inside quotes is a decimal comma
        line = re.sub(r'"([^"]*)"', lambda quoted: quoted[1].replace(",", "."), line)
    words = line.split()
    if ";" in line or "|" in line:
        cells = re.split("[;|]", line.replace(",", "."))
    elif len(words) > 1 and all(DECIMAL_COMMA.fullmatch(word) for word in words):
        cells = line.replace(",", ".").split()
    elif "\t" in line and "," not in line and not all(map(NUMBER.fullmatch, words)):
        cells = line.split("\t")  # names may hold spaces
    else:
        cells = line.split(",") if "," in line else words
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    while cells and not cells[0]:
        cells.pop(0)
    return cells


def _number(cell: str) -> float | None:
    match = NUMBER.fullmatch(cell)
    if match is None or (match[3] and "." not in match[1]):
        return None
    value = float(f"{match[1]}e{match[2] or match[3] or 0}")
    return value if np.isfinite(value) else None


def _is_title(cells: list[str], values: list[float | None]) -> bool:
    """Mostly words. A row of numbers with a slip in it must not pass for one."""
    words = [
        c for c, v in zip(cells, values) if v is None and not re.fullmatch(r"[\d.+-]+\w?[\d.]*", c)
    ]
    return bool(words) and (
        2 * len(words) > len(cells) or (2 * len(words) == len(cells) and values[0] is None)
    )


def _label_columns(header: list[str], count: int) -> set[int]:
    """The columns that a title marks as words, as catalogues have them. They are read as 0."""
    titles = TextTable(np.empty((0, count)), header[-1:]).titles()
    return {i for cells in titles for i, cell in enumerate(cells) if cell.lower() in LABEL_TITLES}


def read_table(path: Path, key: str) -> TextTable:
    header: list[str] = []
    rows: list[list[float | None]] = []
    for number, line in enumerate(read_text(path, key).translate(LOOKALIKES).split("\n"), 1):
        line = line.strip()
        is_comment = line.lstrip('"').startswith(("#", "%", "!"))
        cells = [] if is_comment else _cells(line.split("#")[0])
        values = [_number(cell) for cell in cells]
        where = f"{path} ({key}), line {number}"
        if header and not is_comment and cells and (ignored := _label_columns(header, len(cells))):
            values = [0 if index in ignored else value for index, value in enumerate(values)]
        is_title = is_comment or _is_title(cells, values)
        if is_title and not rows:
            header.append(line.replace('"', ""))
        elif None in values:
            raise InputError(
                f"{where}: {cells[values.index(None)]!r:.40} is not a number. Correct it, or start "
                "the line with # if it is a comment."
            )
        elif values and rows and len(values) != len(rows[0]):
            raise InputError(
                f"{where} has {len(values)} columns, the rows before it {len(rows[0])}. "
                "Complete the row, or start it with # if it is a comment."
            )
        elif values:
            rows.append(values)
    if not rows:
        raise InputError(f"{path} ({key}) holds no rows of numbers. Check the path and the file.")
    return TextTable(np.array(rows, float), header)
