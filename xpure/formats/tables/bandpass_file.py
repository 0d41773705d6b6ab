"""Bandpasses: a transmission at each frequency."""

import logging
import re

import numpy as np

from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables.by_format import read_table
from xpure.instrument.bandpass import Bandpass
from xpure.sources import Source

log = logging.getLogger(__name__)

GHZ_RANGE = 0.5, 10_000  # a peak outside it betrays another unit
FREQUENCY = re.compile(r"(?:F|NU|FREQ(?:UENCY)?)(?:[KMGT]?HZ)?|[KMGT]?HZ|WAVE(?:NUMBER|LENGTH)")
TRANSMISSION = re.compile(r"TRANS.*|(?:BAND)?PASS.*|RESP.*|EFFICIENCY|WEIGHTS?|BP|BNU")
OTHER_UNIT = re.compile(
    r"(?<!g)[kmt]?hz|cm\W{0,3}1|1/cm|wave(?:number|length)|\bdb\b", re.IGNORECASE
)


def _is_known(title: str) -> bool:
    """Return whether a title names a frequency or a transmission."""
    return any(pattern.fullmatch(plain(title)) for pattern in (FREQUENCY, TRANSMISSION))


def check_frequency(user: str, name: str, bandpass: Bandpass | None) -> None:
    """Refuse a map whose frequency the key `user` needs, if it has none or not in GHz."""
    if bandpass is None:
        raise InputError(
            f"{user} needs the frequency of `maps.{name}`. Set its `frequency_ghz` or `bandpass`."
        )
    if len(bandpass.frequency) == 1 and not GHZ_RANGE[0] <= bandpass.frequency[0] <= GHZ_RANGE[1]:
        raise InputError(
            f"`maps.{name}.frequency_ghz` is {bandpass.frequency[0]:g}. Give it in GHz."
        )


def read_bandpass(path: Source, key: str) -> Bandpass:
    """Read a bandpass: rising frequencies in GHz, and the transmission as a plain factor.

    Other units are refused rather than converted.
    """
    table = read_table(path, key, _is_known, along=None)
    columns = table.numeric()
    if len(columns) > 2 and columns[0].is_index and not _is_known(columns[0].title):
        del columns[0]  # it numbers the rows
    if len(columns) < 2:
        raise InputError(f"{table.where} has one column. Give two: GHz and transmission.")
    nu_column = next((c for c in columns if FREQUENCY.fullmatch(c.name)), columns[0])
    others = [column for column in columns if column is not nu_column]
    pass_column = next((c for c in others if TRANSMISSION.fullmatch(c.name)), others[0])
    table.warn_unused(
        (c for c in others if c is not pass_column and not re.search("ERR|SIGMA|UNCERT", c.name)),
        "Only the frequency and one transmission are read.",
    )
    frequency, transmission = table.aligned((nu_column, pass_column))
    if frequency[0] > frequency[-1]:
        frequency, transmission = frequency[::-1], transmission[::-1]
    if np.any(np.diff(frequency) <= 0):
        raise InputError(
            f"{table.where}: {nu_column} does not rise or fall steadily. Give one bandpass, with "
            "its frequencies first and in order."
        )
    words = f"{nu_column.title} {nu_column.unit} {pass_column.title} {pass_column.unit}"
    # Comments that speak of GHz may well name other units too.
    comments = "" if re.search("(?i)ghz", table.comments) else table.comments
    stated = OTHER_UNIT.search(words + comments)
    peak = frequency[transmission.argmax()]
    if stated or not GHZ_RANGE[0] <= peak <= GHZ_RANGE[1] or frequency[0] < 0:
        clue = f"says `{stated[0]}`" if stated else f"peaks at a frequency of {peak:g}"
        raise InputError(
            f"{table.where} {clue}. Give frequencies in GHz, and then the transmission as a plain "
            "factor."
        )
    if not transmission.min() >= -0.1 * transmission.max() or not transmission.max() > 0:
        raise InputError(
            f"{table.where} has transmissions from {transmission.min():g} to "
            f"{transmission.max():g}. Give them as a plain factor, not in dB."
        )
    kept = frequency > 0
    log.info("%s: %s in GHz and %s, with its peak at %g GHz", path, nu_column, pass_column, peak)
    return Bandpass(frequency[kept], transmission[kept])
