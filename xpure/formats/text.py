"""Opening files, and decoding text in any common encoding."""

import codecs
import gzip
import re
import zlib
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import yaml

from xpure import limits
from xpure.errors import InputError

BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
    """Read up to `count` bytes from the start of a file, unzipped if it is compressed."""
    with open_binary(path, key) as stream:
        try:
            return stream.read(count)
        except READ_ERRORS as error:
            raise InputError(f"{path} ({key}) is damaged: {error}. Copy it again.") from None


def is_fits(path: Path, key: str) -> bool:
    """Return whether a file starts as FITS files do."""
    return read_bytes(path, key, 9) == b"SIMPLE  ="


def read_text(path: Path, key: str, limit: int = limits.TEXT_BYTES, *, strict: bool = False) -> str:
    """Read a text file of at most `limit` bytes, with all its line ends made newlines.

    What is not Unicode is read as Windows-1252. The accents of such legacy code pages cannot be
    told apart, so `strict` refuses them outside comments.
    """
    raw = read_bytes(path, key, limit + 1)
    if len(raw) > limit:
        raise InputError(f"{path} ({key}) is over the limit of {limit >> 20} MiB. Check the path.")
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 without its mark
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
    return re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")  # DOS ends a file with Ctrl-Z


def dump_yaml(data: dict[str, Any]) -> str:
    """Return YAML text with the keys in their given order, and innermost lists on one line."""
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)
