"""Which columns of a file hold which element of a pixel covariance, or of its inverse.

Titles come first. Columns go by their places only where no title speaks against that.
"""

import logging
import re
from collections.abc import Sequence

from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.maps.map_columns import HITS, hits_column, named_columns, stokes_letter, unclear
from xpure.formats.maps.map_file import Column, MapFile, default_titles
from xpure.sphere.stokes import COMPONENTS

log = logging.getLogger(__name__)

AFFIX = "(?:INV)?(?:COV|VAR(?:IANCE)?)(?:INV)?|IVAR|ICOV|INV|W|WEI|WEIGHTS?"
ELEMENT = re.compile(f"(?:{AFFIX})?([ITQU]{{2}})(?:{AFFIX})?")
# As in `Q_IVAR`, which without its separator would be the variance QI. P is each of Q and U.
ONE_PARAMETER = re.compile(rf"(?:{AFFIX})[\W_]([ITQUP])P?|([ITQUP])P?[\W_](?:{AFFIX})|(P)P")
COVARIANCE_TITLE = re.compile(r"COV[ITQU]{2}|[ITQU]{2}COV|[ITQU]{0,2}VARIANCE[ITQU]{0,2}")
SAYS_NOTHING = re.compile(r"(?:COL|COLUMN|UNKNOWN)?\d*")
# What the columns that a config lists stand for, by their number.
COVARIANCE_LAYOUTS = {6: COMPONENTS, 3: ("QQ", "QU", "UU"), 2: ("QQ", "UU"), 1: ("TT",)}
DIAGONAL = ("TT", "QQ", "UU")


def component_of(title: str) -> str | None:
    """Return which of COMPONENTS a title names, such as TQ for `QI` or QQ for `Q_WEIGHT`."""
    if single := ONE_PARAMETER.fullmatch(title.upper()):
        return 2 * "".join(single.groups("")).replace("I", "T").replace("P", "Q")
    match = ELEMENT.fullmatch(plain(title))
    return "".join(sorted(match[1].replace("I", "T"), key="TQU".index)) if match else None


def _strangers(file: MapFile) -> list[str]:
    """Return the titles that name no element, Stokes parameter or hits."""
    return [n for n in file.names if not (component_of(n) or stokes_letter(n) or plain(n) in HITS)]


def _first_of_each(
    components: Sequence[str | None], columns: Sequence[Column]
) -> dict[str, Column]:
    """Return the columns by their components, in the usual order. Of TQ and QT, the first holds."""
    return {name: columns[components.index(name)] for name in COMPONENTS if name in components}


def _listed(
    file: MapFile, wanted: Sequence[str], layout: Sequence[str | None]
) -> dict[str, Column]:
    """Return the columns that the config lists, by their titles or else in this `layout`.

    For a file without titles, the config may give each of its columns one.
    """
    given = [component_of(name) for name in wanted]
    if not file.is_titled and all(given):
        is_whole = len(wanted) == len(file.columns)
        return _first_of_each(
            given, file.columns if is_whole else named_columns(file, wanted, "columns")
        )
    columns = named_columns(file, wanted, "columns")
    titled = [component_of(column.name) if file.is_titled else None for column in columns]
    is_reordered = all(map(str.isdigit, wanted)) and set(titled) == set(layout)
    if all(titled) and not is_reordered:
        return _first_of_each(titled, columns)
    if not (layout and all(layout)):
        raise InputError(
            f"`{file.key}.columns` must list II IQ IU QQ QU UU, or fewer by those titles."
        )
    if any(title not in (None, place) for title, place in zip(titled, layout)):
        log.warning(
            "%s: `%s.columns` has %s read as %s, against their titles.",
            file.label, file.key, " ".join(c.name for c in columns), " ".join(map(str, layout)),
        )  # fmt: skip
    return _first_of_each(layout, columns)


def covariance_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    """Return the columns of a pixel covariance, by their names in COMPONENTS."""
    if wanted is not None:
        return _listed(file, wanted, COVARIANCE_LAYOUTS.get(len(wanted), ()))
    titled = [component_of(name) for name in file.names]
    known = list(filter(None, titled))
    is_whole_matrix = len(known) in (4, 9) and len(known) == len(set(map(plain, file.names)))
    if not known or (len(set(known)) < len(known) and not is_whole_matrix):
        raise unclear(file, "the covariances II IQ IU QQ QU UU", "columns")
    if (strangers := _strangers(file)) and len(set(known)) < len(COMPONENTS):
        log.warning(
            "%s: %s is not understood, and absent correlations are 0. If it is one, set "
            "`%s.columns`.",
            file.label, ", ".join(strangers), file.key,
        )  # fmt: skip
    return _first_of_each(titled, file.columns)


def _weight_layout(titles: Sequence[str]) -> list[str | None]:
    """Return what weights stand for by their places, or by their Stokes titles."""
    letters = [stokes_letter(title) for title in titles]
    if all(letters) and len(set(letters)) == len(letters):
        return [2 * str(letter) for letter in letters]
    return [component_of(title) for title in default_titles("weight", len(titles))]


def weight_columns(file: MapFile, wanted: Sequence[str] | None) -> dict[str, Column]:
    """Return the columns of an inverse pixel covariance, by their names in COMPONENTS."""
    if wanted is not None:
        return _listed(file, wanted, _weight_layout(wanted))
    titled, layout = [component_of(name) for name in file.names], _weight_layout(file.names)
    is_by_place = all(title in (None, place) for title, place in zip(titled, layout))
    if is_by_place and all(layout) and not file.has_foreign_axis:
        if len(layout) > 1 and not all(SAYS_NOTHING.fullmatch(plain(n)) for n in _strangers(file)):
            log.warning(
                "%s: %s are read as %s, by their places. Confirm or change that in `%s.columns`.",
                file.label, " ".join(file.names), " ".join(map(str, layout)), file.key,
            )  # fmt: skip
        return _first_of_each(layout, file.columns)
    # A further column, as of Stokes V, may be part of the matrix, and would change its inverse.
    if not any(titled) or _strangers(file):
        raise unclear(file, "the weights: II; II QQ UU; QQ QU UU; or II IQ IU QQ QU UU", "columns")
    return _first_of_each(titled, file.columns)


def footprint_columns(file: MapFile, wanted: str | None) -> list[Column]:
    """Return the columns that are above 0 only where the sky was seen: hits, or else variances."""
    if wanted is None and not any(plain(name) in HITS for name in file.names):
        elements = _first_of_each([component_of(name) for name in file.names], file.columns)
        if variances := [column for name, column in elements.items() if name in DIAGONAL]:
            return variances
    return [hits_column(file, wanted)]
