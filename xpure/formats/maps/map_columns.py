"""Which columns of a map file hold what, in which unit and polarisation convention."""

import logging
from collections.abc import Sequence
from pathlib import Path

from xpure.errors import InputError
from xpure.formats.fits_file import find_column, plain
from xpure.formats.maps.map_file import Column, MapFile, default_titles
from xpure.formats.units import AS_IS, given_scale, is_stated, parse_unit
from xpure.sphere.stokes import COMPONENTS

log = logging.getLogger(__name__)


def _spellings(letter: str, *others: str) -> set[str]:
    endings = ("", "STOKES", "POLARISATION", "POLARIZATION", "POL", "SIGNAL", "MAP")
    return {letter + ending for ending in endings} | {"STOKES" + letter, *others}


STOKES = {
    "T": _spellings("I", "T", "TMAP", "TEMP", "TEMPERATURE", "INTENSITY", "SIGNAL"),
    "Q": _spellings("Q"),
    "U": _spellings("U"),
}
HITS = {"HITS", "HIT", "NHITS", "NHIT", "NOBS"}
COVARIANCE_NAMES = {
    name: {
        form.format(spelling)
        for pair in (name, name[::-1])
        for spelling in (pair, pair.replace("T", "I"))
        for form in ("{}", "{}COV", "COV{}")
    }
    for name in COMPONENTS
}
COVARIANCE_LAYOUTS = {6: COMPONENTS, 3: ("QQ", "QU", "UU"), 1: ("TT",)}


def by_name(file: MapFile, wanted: Sequence[str], key: str) -> list[Column]:
    indices = [find_column(file.names, name, Path(str(file.path)), key) for name in wanted]
    if len(set(indices)) < len(indices):
        raise InputError(f"`{key}` names one column twice. Name each once.")
    return [file.columns[index] for index in indices]


def _matching(file: MapFile, spellings: dict[str, set[str]]) -> dict[str, list[Column]]:
    found = {k: [c for c in file.columns if plain(c.name) in v] for k, v in spellings.items()}
    return {name: columns for name, columns in found.items() if columns}


def unclear(file: MapFile, what: str, key: str) -> InputError:
    return InputError(
        f"{file.label}: its columns are {', '.join(file.names)}, and it is not clear which hold "
        f"{what}. Say so in `{file.key}.{key}`."
    )


def stokes_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    """T, Q and U; or T alone; or Q and U."""
    if wanted is not None:
        letters = {1: "T", 2: "QU", 3: "TQU"}[len(wanted)]
        return dict(zip(letters, by_name(file, wanted, f"{file.key}.columns")))
    found = _matching(file, STOKES)
    if not found and len(file.columns) == 1:
        found = {"T": file.columns}
    # A Q or U under an unknown name must not pass for a temperature-only map.
    understood = HITS | {"SERROR", "IICOV", "II", "MASK", "TMASK", "PMASK"} | STOKES["T"]
    strangers = [name for name in file.names if plain(name) not in understood]
    layout = "".join(found)
    if (
        layout not in ("T", "QU", "TQU")
        or any(len(columns) > 1 for columns in found.values())
        or (layout == "T" and len(strangers) >= 2)
    ):
        raise unclear(file, "T, Q and U", "columns")
    taken = [columns[0].name for columns in found.values()]
    passed_over = [name for name in strangers if name not in taken]
    passed_over += [n for n in file.further_names if any(plain(n) in s for s in STOKES.values())]
    if layout != "TQU" and passed_over:
        log.warning(
            "%s is read as %s alone, without its %s. If that is a Stokes parameter, name it in "
            "`%s.columns`, or if it is in a later table, save it as a file of its own.",
            file.label, layout, ", ".join(passed_over), file.key,
        )  # fmt: skip
    return {letter: columns[0] for letter, columns in found.items()}


def covariance_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    if wanted is not None:
        if len(wanted) not in COVARIANCE_LAYOUTS:
            raise InputError(
                f"`{file.key}.columns` must list II IQ IU QQ QU UU, or QQ QU UU, or II."
            )
        columns = by_name(file, wanted, f"{file.key}.columns")
        return dict(zip(COVARIANCE_LAYOUTS[len(wanted)], columns))
    found = _matching(file, COVARIANCE_NAMES)
    known = HITS.union(*STOKES.values(), *COVARIANCE_NAMES.values())
    strangers = [name for name in file.names if plain(name) not in known]
    if not found or any(len(columns) > 1 for columns in found.values()):
        raise unclear(file, "the covariances II IQ IU QQ QU UU", "columns")
    if strangers and len(found) < len(COMPONENTS):
        log.warning(
            "%s: %s is not understood, and absent correlations are 0. If it is one, set "
            "`%s.columns`.",
            file.label, ", ".join(strangers), file.key,
        )  # fmt: skip
    return {name: columns[0] for name, columns in found.items()}


def weight_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    """Of an inverse covariance: by their names if they all have one, and else by their number."""
    columns = file.columns if wanted is None else by_name(file, wanted, f"{file.key}.columns")
    known = {name: own for own, names in COVARIANCE_NAMES.items() for name in names}
    titles = [plain(column.name) for column in columns]
    if wanted is not None or not known.keys() >= set(titles):
        titles = default_titles("weight", len(columns))
    if not known.keys() >= set(titles):
        raise unclear(file, "the weights: II; or II QQ UU; or II IQ IU QQ QU UU", "columns")
    return {known[title]: column for title, column in zip(titles[::-1], columns[::-1])}


def footprint_columns(file: MapFile, wanted: str | None) -> list[Column]:
    """Hits, or else variances: whatever is above 0 only where the sky was seen."""
    if wanted is None and not any(plain(name) in HITS for name in file.names):
        variances = _matching(file, {name: COVARIANCE_NAMES[name] for name in ("TT", "QQ", "UU")})
        if variances:
            return [columns[0] for columns in variances.values()]
    return [hits_column(file, wanted)]


def hits_column(file: MapFile, wanted: str | None) -> Column:
    if wanted is not None:
        return by_name(file, [wanted], f"{file.key}.column")[0]
    named = [column for column in file.columns if plain(column.name) in HITS] or file.columns
    if len(named) > 1:
        raise unclear(file, "the hits", "column")
    return named[0]


def mask_columns(file: MapFile, wanted: str | None) -> list[Column]:
    """The candidates for a mask or scalar window. If there are several, they have to be equal."""
    if wanted is not None:
        return by_name(file, [wanted], f"{file.key}.column")
    named = [column for column in file.columns if "MASK" in plain(column.name)]
    return named or [c for c in file.columns if plain(c.name) != "SERROR"]


def unit_scales(
    file: MapFile, columns: Sequence[Column], given: str | None, power: int
) -> list[float]:
    """The factors that bring the columns to uK to this power."""
    key = f"{file.key}.unit"
    stated = [column.unit for column in columns if is_stated(column.unit)]
    if given is None and not stated:
        given = file.default_unit
    if given is not None:
        scale = given_scale(given, key)
        if given != AS_IS and any((parse_unit(unit) or (0,))[0] != scale for unit in stated):
            log.warning(
                "%s states the unit %s; `%s: %s` overrides it.", file.path, stated[0], key, given
            )
        return [scale**power] * len(columns)
    if not stated:
        raise InputError(f"{file.label} does not state its unit. Set `{key}` to K, mK or uK.")
    scales = []
    for column in columns:
        unit = column.unit if is_stated(column.unit) else stated[0]
        parsed = parse_unit(unit)
        if parsed is None or parsed[1] != power:
            raise InputError(
                f"{file.label}: column {column.name} is in {unit!r}, which is not a thermodynamic "
                f"temperature{' squared' * (power - 1)}. Set `{key}` to K, mK or uK, or to a "
                "number: the uK_CMB that one unit of the map stands for."
            )
        scales.append(parsed[0] ** power)
    return scales


def is_iau(file: MapFile, given: str | None) -> bool:
    """Whether U has the sign of the IAU convention, opposite to that of HEALPix."""
    stated, key = file.convention_card(), f"{file.key}.convention"
    if stated == "healpix":
        stated = "cosmo"
    if given is None and stated not in (None, "cosmo", "iau"):
        raise InputError(f"{file.label} has POLCCONV = {stated!r}. Set `{key}` to cosmo or iau.")
    if given is not None and stated not in (None, given):
        log.warning(
            "%s states POLCCONV = %s; `%s: %s` overrides it.", file.path, stated, key, given
        )
    if given is None:
        file.warn_of_convention()
    return (given or stated or file.default_convention) == "iau"
