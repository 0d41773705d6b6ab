"""Which columns of a map file hold what, in which unit and polarisation convention.

`wanted` and `given` are what the config says. With None, the file's names and cards decide.
"""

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
    """Return the plain names that files give to a Stokes parameter."""
    endings = ("", "STOKES", "POLARISATION", "POLARIZATION", "POL", "SIGNAL", "MAP")
    return {letter + ending for ending in endings} | {"STOKES" + letter, *others}


def _covariance_spellings(name: str) -> set[str]:
    """Return the plain names that files give to a covariance: for TQ, also QT, IQ or IQCOV."""
    pairs = {name, name[::-1]}
    pairs |= {pair.replace("T", "I") for pair in pairs}
    return {spelling for pair in pairs for spelling in (pair, f"{pair}COV", f"COV{pair}")}


STOKES = {
    "T": _spellings("I", "T", "TMAP", "TEMP", "TEMPERATURE", "INTENSITY", "SIGNAL"),
    "Q": _spellings("Q"),
    "U": _spellings("U"),
}
HITS = {"HITS", "HIT", "NHITS", "NHIT", "NOBS"}
COVARIANCE_NAMES = {name: _covariance_spellings(name) for name in COMPONENTS}
COVARIANCE_LAYOUTS = {6: COMPONENTS, 3: ("QQ", "QU", "UU"), 1: ("TT",)}


def _by_name(file: MapFile, wanted: Sequence[str], key: str) -> list[Column]:
    """Return the columns that this `key` of the file's section names, or numbers from 1."""
    key = f"{file.key}.{key}"
    indices = [find_column(file.names, name, Path(str(file.path)), key) for name in wanted]
    if len(set(indices)) < len(indices):
        raise InputError(f"`{key}` names one column twice. Name each once.")
    return [file.columns[index] for index in indices]


def _matching(file: MapFile, spellings: dict[str, set[str]]) -> dict[str, list[Column]]:
    """Return the columns that have one of the spellings, under each name that has any."""
    found = {k: [c for c in file.columns if plain(c.name) in v] for k, v in spellings.items()}
    return {name: columns for name, columns in found.items() if columns}


def unclear(file: MapFile, what: str, key: str) -> InputError:
    """Return the error that asks the config to say, in `key`, which columns hold `what`."""
    return InputError(
        f"{file.label}: its columns are {', '.join(file.names)}, and it is not clear which hold "
        f"{what}. Say so in `{file.key}.{key}`."
    )


def stokes_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    """Return the columns of T, Q and U by letter; or of T alone; or of Q and U."""
    if wanted is not None:
        letters = {1: "T", 2: "QU", 3: "TQU"}[len(wanted)]
        return dict(zip(letters, _by_name(file, wanted, "columns")))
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
    """Return the columns of a pixel covariance, by their names in COMPONENTS."""
    if wanted is not None:
        if len(wanted) not in COVARIANCE_LAYOUTS:
            raise InputError(
                f"`{file.key}.columns` must list II IQ IU QQ QU UU, or QQ QU UU, or II."
            )
        return dict(zip(COVARIANCE_LAYOUTS[len(wanted)], _by_name(file, wanted, "columns")))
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
    """Return the columns of an inverse pixel covariance, by their names in COMPONENTS.

    They are told by their titles if all of those are known, and else by their number.
    """
    columns = file.columns if wanted is None else _by_name(file, wanted, "columns")
    component = {title: name for name in COMPONENTS for title in COVARIANCE_NAMES[name]}
    titles = [plain(column.name) for column in columns]
    if wanted is not None or not all(title in component for title in titles):
        titles = default_titles("weight", len(columns))
    if not all(title in component for title in titles):
        raise unclear(file, "the weights: II; or II QQ UU; or II IQ IU QQ QU UU", "columns")
    # Backwards, so that of TQ and QT the first holds.
    return {component[title]: column for title, column in zip(titles[::-1], columns[::-1])}


def footprint_columns(file: MapFile, wanted: str | None) -> list[Column]:
    """Return the columns that are above 0 only where the sky was seen.

    These are the hits, or else the variances.
    """
    if wanted is None and not any(plain(name) in HITS for name in file.names):
        variances = _matching(file, {name: COVARIANCE_NAMES[name] for name in ("TT", "QQ", "UU")})
        if variances:
            return [columns[0] for columns in variances.values()]
    return [hits_column(file, wanted)]


def hits_column(file: MapFile, wanted: str | None) -> Column:
    """Return the column of hits: the one that is wanted, or so named, or alone."""
    if wanted is not None:
        return _by_name(file, [wanted], "column")[0]
    named = [column for column in file.columns if plain(column.name) in HITS] or file.columns
    if len(named) > 1:
        raise unclear(file, "the hits", "column")
    return named[0]


def mask_columns(file: MapFile, wanted: str | None) -> list[Column]:
    """Return the candidates for a mask or scalar window. Several have to be equal."""
    if wanted is not None:
        return _by_name(file, [wanted], "column")
    named = [column for column in file.columns if "MASK" in plain(column.name)]
    return named or [c for c in file.columns if plain(c.name) != "SERROR"]


def unit_scales(
    file: MapFile, columns: Sequence[Column], given: str | None, power: int
) -> list[float]:
    """Return the factors that bring the columns to uK to this power.

    A column that states no unit takes that of the first one that does.
    """
    key = f"{file.key}.unit"
    stated = [column.unit for column in columns if is_stated(column.unit)]
    if given is None and not stated:
        given = file.default_unit
    if given is not None:
        scale = given_scale(given, key)
        agrees = all(parse_unit(unit) in ((scale, 1), (scale, 2)) for unit in stated)
        if given != AS_IS and not agrees:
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
                f"temperature{' squared' if power == 2 else ''}. Set `{key}` to K, mK or uK, or "
                "to a number: the uK_CMB that one unit of the map stands for."
            )
        scales.append(parsed[0] ** power)
    return scales


def is_iau(file: MapFile, given: str | None) -> bool:
    """Return whether U has the sign of the IAU convention, opposite to that of HEALPix (COSMO)."""
    key = f"{file.key}.convention"
    stated = file.convention_card()
    if stated == "healpix":
        stated = "cosmo"
    if given is not None:
        if stated not in (None, given):
            log.warning(
                "%s states POLCCONV = %s; `%s: %s` overrides it.", file.path, stated, key, given
            )
        return given == "iau"
    if stated not in (None, "cosmo", "iau"):
        raise InputError(f"{file.label} has POLCCONV = {stated!r}. Set `{key}` to cosmo or iau.")
    file.warn_of_convention()
    return (stated or file.default_convention) == "iau"
