"""Temperature units and coordinate frames, as files spell them."""

import math
import re

from xpure.errors import InputError

CMB_TEMPERATURE_UK = 2.7255e6
# The uK in a kelvin with each prefix.
PREFIXES = {
    "": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3,
}  # fmt: skip
KELVIN = r"(?:(?:milli|micro|nano|mu|[munµμ])[ -]?)?(?:K|(?i:kelvins?))(?:[_ ]?\{?(?i:CMB)\}?)?"
SQUARE = r"[\])}$]*(?:(?:\^|\*\*)?\{?[2²]|[ _-]?(?i:squared|sq\b))"
UNIT_IN_PROSE = re.compile(
    rf"(?<![A-Za-z])(?:(?P<square>{KELVIN}{SQUARE}|(?i:square[d]?)[ -]{KELVIN}\b)"
    rf"|(?i:in|units?(?: of| are)?)[:= ]+(?P<plain>{KELVIN})(?![\w^*]|{SQUARE}))"
)
AS_IS = "as_is"  # take the numbers as they are, whatever unit the file states
UNSTATED = ("", "unknown", "none", "n/a")
FRAMES = {
    "galactic": ("G", "GAL", "GALACTIC"),
    "equatorial": ("C", "Q", "CEL", "CELESTIAL", "EQU", "EQUATORIAL", "ICRS", "FK5", "J2000"),
    "ecliptic": ("E", "ECL", "ECLIPTIC"),
}
FRAME_LETTERS = {frame: spellings[0] for frame, spellings in FRAMES.items()}


def is_stated(text: str | None) -> bool:
    """Return whether a card or unit says something, rather than nothing or "unknown"."""
    return text is not None and text.strip().lower() not in UNSTATED


def parse_unit(text: str) -> tuple[float, int] | None:
    """Return (uK per unit of temperature, power) of a thermodynamic unit, or None of any other.

    For instance, `(K_CMB)^2` gives (1e6, 2).
    """
    decoration = r"thermodynamic|thermo|cmb|\\(?:math|text)?rm|\\text|[\s_,()\[\]{}$\\-]"
    text = re.sub(r"^\s*1(\.0*)?\s+", "", text)  # TOAST writes "1.0 K2"
    text = re.sub(decoration, "", text.lower()).translate(str.maketrans("µμ²", "uu2"))
    text = re.sub(r"^(?:squared?|sq\.?)(.+)|^(.+?)(?:squared?|sq\.?)$", r"\1\2^2", text)
    text = re.sub(r"(?:deg(?:rees?)?|°)?(?:kelvins?|k)", "k", text)
    text = re.sub(r"^([a-z]*k)[*.·×x]?\1$", r"\1^2", text)  # as in uK*uK
    match = re.fullmatch(r"(?P<prefix>[a-z]*)k(?P<square>(?:\^|\*\*)?2)?", text)
    if match is None or match["prefix"] not in PREFIXES:
        return None
    return PREFIXES[match["prefix"]], 2 if match["square"] else 1


def inverted(text: str) -> str:
    """Return `uK^2` for `uK^-2`, `1/uK^2` or TOAST's `1.0 1 / uK^2`. Others stay the same."""
    text = text.replace("⁻", "-").replace("²", "2")
    return re.sub(r"^\s*(1(\.0*)?\s+)?1(\.0*)?\s*/|(?<![\d.][eE])-(?=2\W*$)", "", text)


def units_in(prose: str) -> list[tuple[float, int]]:
    """Find and parse the units that comments name, as in "in mK" or "[Kelvin squared]"."""
    prose = re.sub(r"\\(?:math|text)?rm\s*\{?|\\,|(?<=\\mu)\$", "", prose)
    prose = re.sub(r"Micro|Milli|Nano", lambda prefix: prefix[0].lower(), prose)
    found = (parse_unit(m["square"] or m["plain"]) for m in UNIT_IN_PROSE.finditer(prose))
    return [unit for unit in found if unit is not None]


def given_scale(text: str, key: str) -> float:
    """Return the uK per unit of temperature that a config value stands for.

    The value is a unit, its square, or that number itself.
    """
    parsed = (1.0, 1) if text == AS_IS else parse_unit(text)
    if parsed is not None:
        return parsed[0]
    try:
        scale = float(text)
    except ValueError:
        scale = math.nan
    if not 0 < scale < math.inf:
        raise InputError(
            f"`{key}` is {text!r}. Use K, mK, uK or nK (thermodynamic), or a number: the uK that "
            "one unit of the file stands for."
        )
    return scale


def parse_frame(text: str | None) -> str | None:
    """Return the frame that a spelling such as `G` or `ICRS (J2000)` stands for, or None."""
    spelled = re.sub(r"\W+(COORD\w*|FRAME|\(.*\))$", "", (text or "").strip().upper())
    return next((frame for frame, spellings in FRAMES.items() if spelled in spellings), None)
