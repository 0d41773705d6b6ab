"""Names and order of fields, spectra and formalisms."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

FIELDS = "TEB"
AUTO_SPECTRA: tuple[str, ...] = ("TT", "EE", "BB", "TE", "TB", "EB")
CROSS_SPECTRA = (*AUTO_SPECTRA, "ET", "BT", "BE")
ODD_PARITY = ("TB", "EB", "BT", "BE")

# A map has two parts: "T" is its temperature, and "P" its Q + iU.
FIELDS_OF_PART = {"T": slice(0, 1), "P": slice(1, 3)}
SPIN_OF_PART = {"T": 0, "P": 2}

# The window that each of T, E and B takes, by its key under `windows`.
FORMALISM_ROLES = {
    "standard": {"T": "temperature", "E": "standard", "B": "standard_b"},
    "pure": {"T": "temperature", "E": "pure_e", "B": "pure"},
    "hybrid": {"T": "temperature", "E": "standard", "B": "pure"},
}
PURE_ROLES = ("pure", "pure_e")

QUADRATIC = "quadratic"
# It has no windows, but takes its pixels and the weights of its templates from these.
QUADRATIC_ROLES = {"T": "temperature", "E": "standard", "B": "standard"}
COMBINED = "combined"  # its bands, and then those of another formalism
FORMALISMS = (*FORMALISM_ROLES, QUADRATIC, COMBINED)

JOINT = "(joint)"  # stands for all maps together; none can have this name


class Label(NamedTuple):
    """A spectrum of a pair of maps, or of a combination of pairs."""

    name: str
    spectrum: str


class Link(NamedTuple):
    """Two maps, by their numbers, for the covariance from the `source` to the `target`."""

    target: int
    source: int


@cache
def spectra_of(first_fields: str, second_fields: str, *, auto: bool) -> tuple[str, ...]:
    """Return the spectra of two maps that hold these fields, in the order of the output files."""
    names = AUTO_SPECTRA if auto else CROSS_SPECTRA
    return tuple(name for name in names if name[0] in first_fields and name[1] in second_fields)


def as_listed(spectrum: str, spectra: Iterable[str]) -> str:
    """Return the name under which a spectrum stands among these: in one map, ET is TE."""
    return spectrum if spectrum in spectra else spectrum[::-1]


def field_indices(spectrum: str) -> tuple[int, int]:
    """Return the places of a spectrum's two fields among T, E and B."""
    return FIELDS.index(spectrum[0]), FIELDS.index(spectrum[1])


def part_of(field: str) -> str:
    """Say whether a field is taken from the temperature map, "T", or the polarisation, "P"."""
    return "T" if field == "T" else "P"


def part_of_role(role: str) -> str:
    """Say whether a window weighs the temperature map, "T", or the polarisation, "P"."""
    return "T" if role == "temperature" else "P"


def pair_name(first: str, second: str) -> str:
    """Return the name of two tracers' spectra in the output files."""
    return f"{first}_x_{second}"


def tracers_of(
    maps: Iterable[str], groups: Mapping[str, Sequence[str]]
) -> dict[str, Sequence[str]]:
    """Return what spectra are named after: these groups, then each map that is in none of them."""
    grouped = {name for members in groups.values() for name in members}
    return {**groups, **{name: (name,) for name in maps if name not in grouped}}


def roles_of(formalisms: tuple[str, ...], fields: str) -> list[str]:
    """Return the windows that a map with these fields needs."""
    roles = FORMALISM_ROLES | {QUADRATIC: QUADRATIC_ROLES}
    return list(dict.fromkeys(roles[name][field] for name in formalisms for field in fields))
