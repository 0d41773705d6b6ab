"""X2pure's parameter files, read by the rules of the original."""

import logging
import re
from pathlib import Path

from xpure.errors import InputError
from xpure.formats.text import read_text

log = logging.getLogger(__name__)

# A key, its value, and the character that cuts the value short, if any.
ASSIGNMENT = re.compile(r"([A-Za-z0-9_-]+)[ \t]*=[ \t]*([\w.+,/\\-]*)(\S?)")


class Parameters:
    """The `key = value` lines of a parameter file, and a record of the keys asked for.

    `#` starts a comment only in column 1, the first of duplicate keys wins, and unknown keys pass.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, str] = {}
        self._used: set[str] = set()
        for number, line in enumerate(read_text(path, "the parameter file").split("\n"), 1):
            match = None if line.startswith("#") else ASSIGNMENT.search(line)
            if match is None:
                continue
            key, value, after = match.groups()
            where = f"{path}, line {number}"
            if not value:
                if after not in ("", "#"):
                    log.warning(
                        "%s: `%s` is unset, as its value starts with %s. Write it plainly.",
                        where,
                        key,
                        after,
                    )
            elif key in self.values:
                log.warning("%s: `%s` is given again, and the first value holds.", where, key)
            else:
                self.values[key] = value
                if "#" in line[: match.start()]:
                    log.warning(
                        "%s: `%s` is read, since only a # in column 1 starts a comment.", where, key
                    )

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str) -> str | None:
        """Return the text of a key, or None, and note the key as used."""
        self._used.add(key)
        return self.values.get(key)

    def text(self, key: str) -> str:
        """Return the text of a key that must be given."""
        value = self.get(key)
        if value is None:
            raise InputError(f"{self.path}: `{key}` is missing. Add a line `{key} = ...`.")
        return value

    def file(self, key: str) -> str:
        """Return an absolute path. As in the original, paths count from the working folder."""
        return str(Path(self.text(key)).absolute())

    def number(self, key: str, default: float | None = None) -> float:
        """Return a number, whose exponent may be Fortran's D. Without a default, it is needed."""
        if default is not None and self.get(key) is None:
            return default
        text = self.text(key)
        try:
            return float(re.sub("[dD]", "e", text))
        except ValueError:
            raise InputError(
                f"{self.path}: `{key} = {text}` is not a number. Correct it."
            ) from None

    def integer(self, key: str, default: int | None = None) -> int:
        """Return a whole number, and refuse one that the original misreads, such as 1e3."""
        value = self.number(key, default)
        digits = re.match(r"[+-]?\d+", self.get(key) or str(default))
        if digits is None or int(digits[0]) != value:
            raise InputError(
                f"{self.path}: `{key} = {self.text(key)}` is ambiguous, as the original reads "
                "whole numbers up to their first non-digit. Write it in digits alone."
            )
        return int(value)

    def count(self, key: str, most: int) -> int:
        """Return a whole number from 1 to `most`."""
        value = self.integer(key)
        if not 1 <= value <= most:
            raise InputError(f"{self.path}: `{key}` is {value}. Use 1 to {most}.")
        return value

    def log_unused(self) -> None:
        """Log the keys that nothing has asked for."""
        unused = [key for key in self.values if key not in self._used]
        if unused:
            log.info("%s: these keys have no effect: %s", self.path, ", ".join(unused))
