"""Noise models, from levels, hits and covariance files."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Flags, RealMap
from xpure.config.schema import CovarianceFile, Hits, MapSettings, NoiseSettings
from xpure.errors import InputError
from xpure.formats.healpix_conversion import Content
from xpure.formats.map_columns import covariance_columns, hits_column, is_iau, unit_scales
from xpure.inputs.maps import MapInput, refuse_bad_pixels
from xpure.instrument.noise import Noise, WhiteNoise
from xpure.records.survey import Support
from xpure.sphere.distance import ARCMIN
from xpure.sphere.grid import Grid
from xpure.sphere.stokes import PixelCovariance, first_invalid
from xpure.windows import balloon


@dataclass(frozen=True, eq=False)
class NoiseReading:
    """Pixel covariances as read, with NaN where unknown. Without UU, it equals QQ.

    Those in `mean_variance` are still to be scaled to the power of that variance in even pixels.
    """

    covariance: Mapping[str, RealMap | float]
    mean_variance: Mapping[str, float]
    label: str

    def unknown(self, part: str) -> Flags:
        names = [name for name in self.covariance if (name == "TT") == (part == "T")]
        return np.isnan(sum(self.covariance[name] for name in names))

    def unobserved(self, part: str) -> Flags:
        """Map-makers also leave a variance of 0 where they saw nothing."""
        variance = np.asarray(self.covariance.get("TT" if part == "T" else "QQ", 0.0))
        return self.unknown(part) | ((variance == 0) & np.any(variance > 0))

    def finish(self, grid: Grid, support: Support, name: str) -> Noise:
        for part, used in support.items():
            refuse_bad_pixels(self.unknown(part) & used, f"{self.label} has no valid value", name)
        result: dict[str, RealMap | float] = {}
        for component, values in self.covariance.items():
            inside = support.get("T" if component == "TT" else "P")
            if inside is None or not isinstance(values, np.ndarray):
                result[component] = 0.0 if inside is None else values
                continue
            result[component] = np.where(inside, values, 0)
            if component in self.mean_variance:
                share = grid.weights() / grid.sphere.mean_weight
                mean = (values * share**2)[inside].mean() / (share * inside)[inside].mean()
                result[component] *= self.mean_variance[component] / mean
        if "QQ" in result:
            result.setdefault("UU", result["QQ"])
        if "T" in support and "P" in support:
            for component in result.keys() & {"TQ", "TU"}:
                result[component] = np.where(support["T"], result[component], 0)
        covariance = PixelCovariance(result)
        if first_invalid(covariance.matrix(), slack=1e-4) is not None:
            raise InputError(
                f"{self.label} is not a covariance in every pixel: a variance is negative, or a "
                "correlation is above 1. Check the order and the units of its `columns`."
            )
        return WhiteNoise(covariance)


def _inverse_hits(entry: MapInput, hits: Hits, key: str) -> RealMap:
    reader, grid = entry.reader, entry.grid
    if hits.balloon is not None:
        counts = balloon.hits(grid, **hits.balloon.model_dump())
    else:
        assert hits.file is not None
        file = reader.open(hits.file, key, hits.ordering, "hits")
        column = hits_column(file, hits.column)
        reader.describe(file, [column])
        content: Content = "hits of a converted map" if entry.shape.is_converted else "hits"
        counts = reader.take(file, [column], grid, content)[0]
    return 1 / np.where(counts > 0, counts, np.nan)


def _read_covariance(entry: MapInput, settings: CovarianceFile, key: str) -> dict[str, RealMap]:
    reader, owner = entry.reader, entry.settings
    # What the map's keys say of its file also holds for that file's covariance columns.
    defaults = owner if settings.file == owner.file else MapSettings()
    file = reader.open(settings.file, key, settings.ordering or defaults.ordering, "covariance")
    columns = covariance_columns(file, settings.columns)
    used = entry.shape.fields.replace("EB", "QU")
    missing = [2 * letter for letter in used if 2 * letter not in columns]
    if missing:
        raise InputError(
            f"{file.label} has no column for {', '.join(missing)}. Name it in `{key}.columns`."
        )
    columns = {n: c for n, c in columns.items() if set(n) <= set(used)}
    scales = unit_scales(file, list(columns.values()), settings.unit or defaults.unit, 2)
    entry.check_unit(file, settings.unit or defaults.unit)
    convention = settings.convention or (
        None if file.convention_card() and defaults is not owner else owner.convention
    )
    iau = is_iau(file, convention)
    signs = [-1 if iau and name in ("TU", "QU") else 1 for name in columns]
    notes = f"1 unit = {scales[0]:g} uK^2", "IAU convention" if iau else "COSMO convention"
    reader.describe(file, list(columns.values()), *notes)
    scaled = [c.times(sign * scale) for c, sign, scale in zip(columns.values(), signs, scales)]
    return dict(zip(columns, reader.take(file, scaled, entry.grid, "covariance")))


def read_noise(entry: MapInput, which: str) -> NoiseReading | None:
    """`which` is the key under the map. None if it holds no model of the noise in each pixel."""
    settings: NoiseSettings | None = getattr(entry.settings, which)
    grid, key = entry.grid, f"maps.{entry.name}.{which}"
    if settings is not None and settings.covariance is not None:
        key = f"{key}.covariance"
        read = _read_covariance(entry, settings.covariance, key)
        return NoiseReading(read, {}, f"{settings.covariance.file} (`{key}`)")
    levels = (settings.uK_arcmin or settings.uK_per_hit) if settings else None
    if settings is None or levels is None:
        return None
    polarisation = "polarisation_hits" if settings.polarisation_hits else "hits"
    shapes = {
        name: _inverse_hits(entry, hits, f"{key}.{name}")
        for name in ("hits", "polarisation_hits")
        if (hits := getattr(settings, name))
    }
    covariance, mean_variance = {}, dict[str, float]()
    for component, level, name in (("TT", levels.T, "hits"), ("QQ", levels.P, polarisation)):
        if not settings.uK_arcmin:
            covariance[component] = level**2 * shapes.get(
                name, grid.sphere.size / entry.shape.sphere.size
            )
        elif name not in shapes:
            covariance[component] = level**2 * (ARCMIN**2 / grid.weights())
        else:
            variance = level**2 * (ARCMIN**2 / grid.sphere.mean_weight)
            covariance[component] = variance * shapes[name]
            mean_variance |= {component: variance} if variance else {}
    return NoiseReading(covariance, mean_variance, f"`{key}.hits`")
