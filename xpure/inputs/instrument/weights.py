"""Inverse-variance maps, as the pixel covariances that they stand for."""

import numpy as np

from xpure.arrays import RealMap
from xpure.config.noise import CovarianceFile
from xpure.errors import InputError
from xpure.formats.maps.map_columns import is_iau, unit_scales, weight_columns
from xpure.formats.maps.map_file import Column, MapFile
from xpure.formats.units import given_scale, inverted, is_stated, parse_unit
from xpure.inputs.maps.map_input import MapInput, cosmo_sign
from xpure.sphere.grids.grid import pixel_chunks
from xpure.sphere.stokes import COMPONENTS

SINGULAR = 1e-9  # the determinant of a pixel's correlations, under which it counts as unobserved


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
    """Invert the 3 x 3 matrix in each pixel, by its cofactors. It is NaN where singular."""
    size = len(weights["TT"])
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


def read_weights(entry: MapInput, settings: CovarianceFile, key: str) -> dict[str, RealMap]:
    """Read weights as covariances in uK^2, by component, with NaN where nothing was observed.

    A lone plane is the weight of T, and twice that of Q and of U.
    """
    file = entry.reader.open(settings.file, key, settings.ordering, "weight")
    columns = weight_columns(file, settings.columns)
    if set(columns) not in ({"TT"}, {"TT", "QQ", "UU"}, set(COMPONENTS)):
        raise InputError(
            f"{file.label} holds {' '.join(columns)}. Give II; or II QQ UU; or the whole matrix."
        )
    columns = {name: columns[name] for name in COMPONENTS if name in columns}
    scale = _scale(entry, file, columns["TT"], settings.unit)
    convention = settings.convention or (
        None if file.convention_card() else entry.settings.convention
    )
    iau = "QU" in columns and is_iau(file, convention)
    meaning = {1: "Q and U have half of it", 3: "uncorrelated", 6: "IAU" if iau else "COSMO"}
    entry.reader.describe(
        file, list(columns.values()), f"1 unit = {scale**-2:g} / uK^2", meaning[len(columns)]
    )
    scaled = [column.times(cosmo_sign(name, iau) / scale**2) for name, column in columns.items()]
    weights = dict(zip(columns, entry.reader.take(file, scaled, entry.grid, "weight")))
    if len(weights) == len(COMPONENTS):
        return {
            name: values
            for name, values in _inverse(weights).items()
            if set(name) <= set(entry.shape.stokes)
        }
    if len(weights) == 1:
        weights["QQ"] = weights["TT"] / 2
    return {name: 1 / np.where(values > 0, values, np.nan) for name, values in weights.items()}
