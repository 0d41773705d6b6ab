"""What a header says of the numbers in a file of maps. Every format is held to the same cards."""

from collections.abc import Mapping, Sequence
from typing import Any

from xpure.errors import InputError
from xpure.formats.units import is_stated, parse_frame, parse_unit
from xpure.sphere.grids.healpix import UNSEEN

Header = Mapping[str, Any]  # by the names of the cards, in capitals

CONVENTION_CARDS = ("POLCCONV", "POLCONV", "POL_CONV")
FRAME_CARDS = ("COORDSYS", "SKYCOORD", "COORDREF", "COORD")
UNIT_CARDS = ("BUNIT", "UNITS", "UNIT", "TUNIT")


def _stated(cards: Header, names: Sequence[str]) -> list[str]:
    return list(filter(is_stated, (str(cards.get(name) or "").strip() for name in names)))


def stated_convention(cards: Header) -> str | None:
    """Return the polarisation convention, in lower case, or all if the cards disagree."""
    stated = (word.lower().replace("healpix", "cosmo") for word in _stated(cards, CONVENTION_CARDS))
    return " and ".join(dict.fromkeys(stated)) or None


def stated_unit(cards: Header) -> str:
    """Return the unit of the whole file, or "" if it states none, or all if the cards disagree."""
    by_meaning = {parse_unit(unit) or unit: unit for unit in _stated(cards, UNIT_CARDS)}
    return " and ".join(by_meaning.values())


def stated_bad_value(cards: Header) -> float:
    """Return the number that marks a missing pixel."""
    return float(cards.get("BAD_DATA", UNSEEN))


def stated_frame(cards: Header, label: str) -> str | None:
    """Return the coordinate frame, and refuse cards that contradict each other."""
    frames = {name: parse_frame(str(cards.get(name, ""))) for name in FRAME_CARDS}
    stated = {frame: name for name, frame in frames.items() if frame}
    if len(stated) > 1:
        listed = " and ".join(f"{frame} by {name}" for frame, name in stated.items())
        raise InputError(f"{label} is {listed}. Correct or remove one of these cards.")
    return next(iter(stated), None)


def is_set(cards: Header, name: str) -> bool:
    """Say whether a logical card is true, be it stored as such, as a letter or as a number."""
    return str(cards.get(name, "")).strip().upper() in ("T", "TRUE", "1")
