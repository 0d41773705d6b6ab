"""IPAC and ECSV tables: text whose header describes each column, and which astropy reads."""

import re
import warnings
from typing import Any

from xpure.errors import InputError

# IPAC has its keywords after backslashes, and then titles between bars, over rows without any.
IPAC_START = re.compile(r"\s*(?:\\.*\n\s*)*(?:\|.*\|\s*\n)+[^|]*\Z")
ECSV_START = re.compile(r"\s*# %ECSV")


def described_form(text: str) -> str | None:
    """Return astropy's name for the form of a table, if it is one of these."""
    if IPAC_START.match(text):
        return "ipac"
    return "ecsv" if ECSV_START.match(text) else None


def read_described(text: str, form: str, where: str) -> tuple[list[tuple[str, str, Any]], str]:
    """Return the (title, unit, values) of the columns of numbers, and all the header's remarks."""
    from astropy.io import ascii as ascii_tables  # slow to import

    lines = [line.rstrip() for line in text.split("\n") if line.strip()]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of units that it does not know
            table = ascii_tables.read(lines, format=form, guess=False)
    except Exception as error:  # its parsers have many kinds
        reason = str(error).strip().partition("\n")[0]
        raise InputError(
            f"{where} is a broken {form.upper()} table: {reason}. Correct it."
        ) from None
    numeric = [column for column in table.itercols() if column.dtype.kind in "iuf"]
    if not numeric or not len(table):
        raise InputError(f"{where} holds no rows of numbers. Check the path and the file.")
    keywords = table.meta.pop("keywords", {})
    remarks = [f"{name}: {keyword['value']}" for name, keyword in keywords.items()]
    remarks += [f"{name}: {value}" for name, value in table.meta.items()]
    remarks += [column.description for column in numeric if column.description]
    return [(c.name, str(c.unit or ""), c.data) for c in numeric], "\n".join(remarks)
