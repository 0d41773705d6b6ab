"""Bandpasses: a transmission at each frequency."""

import logging
import re

import numpy as np

from xpure.arrays import Reals
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.tables.by_format import read_table
from xpure.formats.tables.columns import Column, Table
from xpure.formats.units import is_stated
from xpure.instrument.bandpass import Bandpass
from xpure.sky.foregrounds import cmb_emission
from xpure.sources import Source

log = logging.getLogger(__name__)

GHZ_RANGE = 0.5, 10_000  # a peak outside it betrays another unit
FREQUENCY = re.compile(
    r"(?:BANDPASS)?(?:F|NU|FREQ(?:UENCY)?|WAVE(?:NUMBER|LENGTH)?|LAMBDA)"
    r"(?:[KMGT]?HZ|CM1|I(?:NV)?CM)?|[KMGT]?HZ"
)
TRANSMISSION = re.compile(r"TRANS.*|(?:BAND)?PASS(?!FREQ).*|RESP.*|EFFICIENCY|WEIGHTS?|BP|BNU")
GHZ_IN = {"Hz": 1e-9, "kHz": 1e-6, "MHz": 1e-3, "GHz": 1.0, "THz": 1e3, "cm^-1": 29.9792458}
UNIT = re.compile(
    r"(?i)(?<![a-z])(?:[kmgt]?hz|icm\b)|cm\W{0,3}1|cm⁻¹|/ ?cm|(?:per|inv|inverse)[ _]?cm"
    r"|wave[ _]?number"
)
LENGTH = re.compile(r"(?i)[cmuµμn]?m|micron\w*|\w*met(?:er|re)s?|angstroms?")
# A frequency that is quoted, as in "the 217 GHz band", says nothing of the column's unit.
QUOTED = re.compile(r"(?i)(?<!column )(?<!col )(?<![\w.])\d[\d.]* ?-?[kmgt]?hz")
NO_FACTOR = re.compile(r"(?i)wavelength|\bdb\b")
OTHER_RESPONSE = re.compile(
    r"(?i)rayleigh|(?<![a-z])RJ\b|(?:antenna|brightness|thermodynamic|CMB) temperature|K_?CMB"
    r"|(?:nu|ν|lambda|λ) ?(?:\^|\*\*)? ?-?[2²]"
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


def _units_in(text: str) -> list[str]:
    """Return the keys of GHZ_IN that some words name, in their order."""
    by_lower = {unit.lower(): unit for unit in GHZ_IN}
    return [by_lower.get(word.lower(), "cm^-1") for word in UNIT.findall(text)]


def _frequency_unit(table: Table, column: Column, section: str, given: str | None) -> str:
    """Return the unit of the frequencies: the config's, or their column's own, or else GHz.

    A unit that only the comments name has to be confirmed.
    """
    remedy = f"Set `{section}.unit` to one of {', '.join(GHZ_IN)}."
    if given is not None:
        if not _units_in(given):
            raise InputError(f"`{section}.unit` is {given!r}. {remedy}")
        return _units_in(given)[0]
    title = column.title if FREQUENCY.fullmatch(column.name) else ""  # or else it is a remark
    if own := _units_in(column.unit) or _units_in(title)[::-1]:
        return own[0]
    if is_stated(column.unit) and table.kind != "text":  # in text, brackets also hold remarks
        raise InputError(f"{table.where}: {column} is in {column.unit}. {remedy}")
    named = _units_in(QUOTED.sub("", table.comments))
    if others := [unit for unit in named if unit != "GHz"]:
        if "GHz" not in named:
            raise InputError(f"{table.where} says `{others[0]}`. {remedy}")
        log.warning("%s says `%s`, but is read in GHz. %s", table.where, others[0], remedy)
    return "GHz"


def _to_intensity(
    table: Table, column: Column, frequency: Reals, section: str, response: str | None
) -> Reals | float:
    """Return what a transmission is divided by, to become the response to intensity."""
    words = f"{column.title} {column.unit} {table.comments}".replace("_RJ", " RJ")
    if response is None and (hint := OTHER_RESPONSE.search(words)):
        log.warning(
            "%s says `%s`, but is read as the response to intensity. Set `%s.response` to "
            "intensity, rayleigh_jeans or cmb.",
            table.where, hint[0], section,
        )  # fmt: skip
    if response in (None, "intensity"):
        return 1.0
    return frequency**2 * (cmb_emission(frequency) if response == "cmb" else 1)


def _chosen(table: Table, section: str, wanted: str | None) -> tuple[Column, Column]:
    """Return the columns of the frequency and of the transmission."""
    columns = table.numeric()
    if len(columns) > 2 and columns[0].is_index and not _is_known(columns[0].title):
        del columns[0]  # it numbers the rows
    if len(columns) < 2:
        raise InputError(f"{table.where} has one column. Give two: GHz and transmission.")
    nu_column = next((c for c in columns if FREQUENCY.fullmatch(c.name)), columns[0])
    others = [column for column in columns if column is not nu_column]
    if wanted is not None:
        return nu_column, table.column(wanted, f"{section}.column")
    likely = [column for column in others if not FREQUENCY.fullmatch(column.name)] or others
    pass_column = next((c for c in others if TRANSMISSION.fullmatch(c.name)), likely[0])
    table.warn_unused(
        (c for c in others if c is not pass_column and not re.search("ERR|SIGMA|UNCERT", c.name)),
        f"Only the frequency and one transmission are read, which `{section}.column` can choose.",
    )
    return nu_column, pass_column


def read_bandpass(
    path: Source,
    section: str,
    column: str | None = None,
    unit: str | None = None,
    response: str | None = None,
    extension: str | None = None,
) -> Bandpass:
    """Read a bandpass: rising frequencies in GHz, and the response to intensity as a plain factor.

    The further arguments are what the config says, if anything.
    """
    table = read_table(path, f"`{section}`", _is_known, along=None, extension=extension)
    nu_column, pass_column = _chosen(table, section, column)
    frequency, transmission = table.aligned((nu_column, pass_column))
    if frequency[0] > frequency[-1]:
        frequency, transmission = frequency[::-1], transmission[::-1]
    if np.any(np.diff(frequency) <= 0):
        raise InputError(
            f"{table.where}: {nu_column} does not rise or fall steadily. Give one bandpass, with "
            "its frequencies first and in order."
        )
    titles = f"{nu_column.title} {nu_column.unit} {pass_column.title} {pass_column.unit}"
    # Comments that speak of GHz may well name a wavelength too.
    comments = "" if unit or re.search("(?i)ghz", table.comments) else table.comments
    as_length = LENGTH.fullmatch(nu_column.unit) or re.match("(?i)lambda", nu_column.title)
    if stated := NO_FACTOR.search(f"{titles} {comments}") or as_length:
        raise InputError(
            f"{table.where} says `{stated[0]}`. Give frequencies in GHz, and then the transmission "
            "as a plain factor."
        )
    unit = _frequency_unit(table, nu_column, section, unit)
    frequency = frequency * GHZ_IN[unit]
    peak = frequency[transmission.argmax()]
    if not GHZ_RANGE[0] <= peak <= GHZ_RANGE[1] or frequency[0] < 0:
        raise InputError(
            f"{table.where} peaks at a frequency of {peak:g} GHz. Give frequencies in GHz, or set "
            f"`{section}.unit`."
        )
    if not transmission.min() >= -0.1 * transmission.max() or not transmission.max() > 0:
        raise InputError(
            f"{table.where} has transmissions from {transmission.min():g} to "
            f"{transmission.max():g}. Give them as a plain factor, not in dB."
        )
    kept = frequency > 0
    frequency, transmission = frequency[kept], transmission[kept]
    log.info(
        "%s: %s in %s and %s, with its peak at %g GHz", path, nu_column, unit, pass_column, peak
    )
    return Bandpass(
        frequency, transmission / _to_intensity(table, pass_column, frequency, section, response)
    )
