"""Which columns of a map file hold what, in which unit and polarisation convention.

`wanted` and `given` are what the config says. With None, the file's names and cards decide.
"""

import logging
from collections.abc import Sequence

from xpure.errors import InputError
from xpure.formats.fits_file import find_column, plain
from xpure.formats.maps.cards import is_set
from xpure.formats.maps.map_file import Column, MapFile
from xpure.formats.units import AS_IS, given_scale, is_stated, parse_unit

log = logging.getLogger(__name__)


def _spellings(letter: str, *others: str) -> set[str]:
    """Return the plain names that files give to a Stokes parameter."""
    endings = ("", "STOKES", "POLARISATION", "POLARIZATION", "POL", "SIGNAL", "MAP")
    return {letter + ending for ending in endings} | {"STOKES" + letter, *others}


STOKES = {
    "T": _spellings("I", "T", "TMAP", "TEMP", "TEMPERATURE", "INTENSITY", "SIGNAL"),
    "Q": _spellings("Q"),
    "U": _spellings("U"),
}
HITS = {"HITS", "HIT", "NHITS", "NHIT", "NOBS"}


def stokes_letter(title: str) -> str | None:
    """Return which of T, Q and U a title spells, if any."""
    return next((letter for letter, names in STOKES.items() if plain(title) in names), None)


def named_columns(file: MapFile, wanted: Sequence[str], key: str) -> list[Column]:
    """Return the columns that this `key` of the file's section names, or numbers from 1."""
    key, path = f"{file.key}.{key}", str(file.path)
    indices = [find_column(file.names, name, path, key, file.extension_hint) for name in wanted]
    if len(set(indices)) < len(indices):
        raise InputError(f"`{key}` names one column twice. Name each once.")
    return [file.columns[index] for index in indices]


def unclear(file: MapFile, what: str, key: str) -> InputError:
    """Return the error that asks the config to say, in `key`, which columns hold `what`."""
    return InputError(
        f"{file.label}: its columns are {', '.join(file.names)}, and it is not clear which hold "
        f"{what}. Say so in `{file.key}.{key}`.{file.extension_hint}"
    )


def _warn_of_titles(file: MapFile, chosen: dict[str, Column]) -> None:
    """Warn if the columns that the config lists for Q and U are titled as other parameters."""
    for letter in sorted(chosen.keys() - {"T"}):
        if file.is_titled and stokes_letter(chosen[letter].name) not in (None, letter):
            log.warning(
                "%s: %s is read as %s. `%s.columns` lists T, Q, U; or Q, U; in that order.",
                file.label, chosen[letter].name, letter, file.key,
            )  # fmt: skip


def check_unweighted(file: MapFile) -> None:
    """Refuse a file whose header says that it holds maps times their weights."""
    if is_set(file.cards, "WEIGHTED"):
        raise InputError(
            f"{file.label} has WEIGHTED = T, so it holds the sky times its weights. Remove them "
            f"first, as spt3g's RemoveWeights does; or if they are the window, set "
            f"`{file.key}.premultiplied`."
        )


def stokes_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    """Return the columns of T, Q and U by letter; or of T alone; or of Q and U."""
    if wanted is not None:
        letters = {1: "T", 2: "QU", 3: "TQU"}[len(wanted)]
        chosen = dict(zip(letters, named_columns(file, wanted, "columns")))
        _warn_of_titles(file, chosen)
        return chosen
    by_letter = {x: [c for c in file.columns if stokes_letter(c.name) == x] for x in STOKES}
    found = {letter: columns for letter, columns in by_letter.items() if columns}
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
    passed_over += [n for n in file.further_names if stokes_letter(n)]
    if layout != "TQU" and passed_over:
        log.warning(
            "%s is read as %s alone, without its %s. If that is a Stokes parameter, name it in "
            "`%s.columns`, or if it is in a later table, save it as a file of its own.",
            file.label, layout, ", ".join(passed_over), file.key,
        )  # fmt: skip
    return {letter: columns[0] for letter, columns in found.items()}


def hits_column(file: MapFile, wanted: str | None) -> Column:
    """Return the column of hits: the one that is wanted, or so named, or alone."""
    if wanted is not None:
        return named_columns(file, [wanted], "column")[0]
    named = [column for column in file.columns if plain(column.name) in HITS] or file.columns
    if len(named) > 1:
        raise unclear(file, "the hits", "column")
    return named[0]


def mask_columns(file: MapFile, wanted: str | None) -> list[Column]:
    """Return the candidates for a mask or scalar window. Several have to be equal."""
    if wanted is not None:
        return named_columns(file, [wanted], "column")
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
