"""Inverse-variance maps, as the pixel covariances that they stand for."""

import logging
from collections.abc import Mapping

import numpy as np

from xpure.arrays import RealMap
from xpure.config.noise import CovarianceFile
from xpure.errors import InputError
from xpure.formats.fits_file import plain
from xpure.formats.maps.map_columns import is_iau, unit_scales
from xpure.formats.maps.map_file import Column, MapFile
from xpure.formats.maps.noise_columns import COVARIANCE_TITLE, DIAGONAL, weight_columns
from xpure.formats.units import given_scale, inverted, is_stated, parse_unit
from xpure.inputs.maps.map_input import MapInput, cosmo_sign
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.grid import pixel_chunks
from xpure.sphere.stokes import COMPONENTS

log = logging.getLogger(__name__)

SINGULAR = 1e-9  # the determinant of a pixel's correlations, under which it counts as unobserved
SERVED_BY_FEW = {"TT": DIAGONAL, "QQ": ("QQ", "UU"), "TT QQ": DIAGONAL}  # by one or two planes
LEAST_Q_OVER_U = 0.1  # of their weights, over most of a survey


def _scale(entry: MapInput, file: MapFile, column: Column, given: str | None) -> float:
    """Return the uK in the unit of temperature that the file's weights are inverse squares of."""
    key = f"{file.key}.unit"
    if given is not None:
        return given_scale(inverted(given), key)
    if is_stated(column.unit):
        if (parsed := parse_unit(inverted(column.unit))) is None or parsed[1] != 2:
            raise InputError(
                f"{file.label} is in {column.unit!r}, which is no inverse squared temperature. If "
                f"it holds weights, set `{key}` to the K, mK or uK of their maps."
            )
        if inverted(column.unit) == column.unit:
            raise InputError(f"{file.label} is in {column.unit!r}. Give it as `noise.covariance`.")
        return parsed[0]
    if entry.settings.file is not None:  # weights without a unit go with that of their map
        map_file, (in_uK, *_) = entry.open(entry.settings.file)
        return in_uK.scale / map_file.columns[map_file.names.index(in_uK.name)].scale
    return unit_scales(file, [column], None, 1)[0]


def _inverse(weights: dict[str, RealMap]) -> dict[str, RealMap]:
    """Invert the 3 x 3 matrix in each pixel, by its cofactors. It is NaN where singular.

    A Stokes parameter that has no weight is left out of it.
    """
    size = len(next(iter(weights.values())))
    absent = {name: np.broadcast_to(float(name in DIAGONAL), size) for name in COMPONENTS}
    weights = absent | weights
    result: dict[str, RealMap] = {name: np.empty(size) for name in COMPONENTS}
    for part in pixel_chunks(size):
        # The matrix is [[a, d, e], [d, b, f], [e, f, c]].
        a, d, e, b, f, c = (weights[name][part] for name in COMPONENTS)
        cofactors = (
            b * c - f * f, e * f - c * d, d * f - b * e, a * c - e * e, d * e - a * f, a * b - d * d
        )  # fmt: skip
        determinant = a * cofactors[0] + d * cofactors[1] + e * cofactors[2]
        determinant[~(determinant > SINGULAR * np.abs(a * b * c))] = np.nan
        for name, cofactor in zip(COMPONENTS, cofactors):
            result[name][part] = cofactor / determinant
    return result


def _check_elements(entry: MapInput, file: MapFile, columns: Mapping[str, Column]) -> None:
    """Refuse weights that lack a Stokes parameter of the map, and warn of covariances."""
    needed = {2 * letter for letter in entry.shape.stokes}
    served = SERVED_BY_FEW.get(" ".join(columns), columns)
    if not needed.issubset(served):
        raise InputError(
            f"{file.label} holds {' '.join(columns)}, but the map has {entry.shape.stokes}. Give "
            f"weights for each, name them in `{file.key}.columns`, or set "
            f"`maps.{entry.name}.fields`.{file.extension_hint}"
        )
    first = next(iter(columns.values()))
    if COVARIANCE_TITLE.fullmatch(plain(first.name)) and not is_stated(first.unit):
        log.warning(
            "%s is read as weights, but its title %s is that of a covariance. If it is one, give "
            "it as `noise.covariance`.",
            file.label, first.name,
        )  # fmt: skip


def _check_middle_plane(file: MapFile, weights: Mapping[str, RealMap], team: Team) -> None:
    """Refuse three weights that are no TT QQ UU, as the second is far too small."""
    seen = weights["UU"] > 0
    if 2 * team.count(seen & (weights["QQ"] < LEAST_Q_OVER_U * weights["UU"])) > team.count(seen):
        raise InputError(
            f"the second of the three weights in {file.label} is far below the third, as QU would "
            f"be. Set `{file.key}.columns` to [QQ, QU, UU], or to [II, QQ, UU]."
        )


def read_weights(entry: MapInput, settings: CovarianceFile, key: str) -> dict[str, RealMap]:
    """Read weights as covariances in uK^2, by component, with NaN where nothing was observed.

    A lone plane is the weight of T, and twice that of Q and of U, unless it is titled QQ.
    """
    file = entry.reader.open(settings.file, key, settings, "weight")
    columns = weight_columns(file, settings.columns)
    _check_elements(entry, file, columns)
    # A column that states no unit takes that of the first one that does.
    first = max(columns.values(), key=lambda column: is_stated(column.unit))
    scales = {
        name: _scale(entry, file, column if is_stated(column.unit) else first, settings.unit)
        for name, column in columns.items()
    }
    convention = settings.convention or (
        None if file.convention_card() else entry.settings.convention
    )
    is_correlated = not set(columns) <= set(DIAGONAL)
    iau = is_correlated and is_iau(file, convention)
    sizes = " or ".join(dict.fromkeys(f"{scale**-2:g}" for scale in scales.values()))
    notes = [f"1 unit = {sizes} / uK^2", f"read as {' '.join(columns)}"]
    if is_correlated:
        notes.append("IAU" if iau else "COSMO")
    elif set(columns) == {"TT"}:
        notes.append("Q and U have half of it")
    entry.reader.describe(file, list(columns.values()), *notes)
    scaled = [c.times(cosmo_sign(name, iau) / scales[name] ** 2) for name, c in columns.items()]
    weights = dict(zip(columns, entry.reader.take(file, scaled, entry.grid, "weight")))
    if is_correlated:
        for unused in weights.keys() & {2 * x for x in "TQU" if x not in entry.shape.stokes}:
            weights[unused][weights[unused] == 0] = 1  # it was not solved for
        covariance = _inverse(weights)
        return {k: values for k, values in covariance.items() if set(k) <= set(entry.shape.stokes)}
    if set(weights) == {"TT"}:
        weights["QQ"] = weights["TT"] / 2
    elif len(weights) == 3 and not settings.columns:
        _check_middle_plane(file, weights, entry.grid.team)
    return {name: 1 / np.where(values > 0, values, np.nan) for name, values in weights.items()}
