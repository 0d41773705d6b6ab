"""Noise models, from levels, hits, covariances and spectra."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Flags, RealMap, Spectra
from xpure.config.noise import CovarianceFile, Hits, Knees, NoiseSettings, SpectrumFile
from xpure.config.schema import MapSettings
from xpure.errors import InputError
from xpure.formats.maps.map_columns import covariance_columns, hits_column, is_iau, unit_scales
from xpure.formats.maps.map_file import Content
from xpure.formats.tables.noise_file import read_noise_spectra
from xpure.inputs.instrument.weights import read_weights
from xpure.inputs.maps.map_input import MapInput, refuse_bad_pixels
from xpure.instrument.coloured_noise import ColouredNoise, knee_spectrum
from xpure.instrument.noise import Noise, WhiteNoise
from xpure.names import FIELDS
from xpure.records.survey import Support
from xpure.sphere.distributed.sums import mean, median, total
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.distance import ARCMIN
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance, first_invalid
from xpure.windows import balloon

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class NoiseReading:
    """Pixel covariances as read, with NaN where unknown. Without UU, it equals QQ.

    Those in `mean_variance` are that variance over the hits, and are still to be scaled so that it
    holds where `depth_at` says. `colour` and `has_white` are as in ColouredNoise.
    """

    covariance: Mapping[str, RealMap | float]
    mean_variance: Mapping[str, float]
    label: str
    depth_at: str = "rms"
    colour: Spectra | None = None
    has_white: bool = True

    def unknown(self, part: str) -> Flags:
        names = [name for name in self.covariance if (name == "TT") == (part == "T")]
        return np.isnan(sum(self.covariance[name] for name in names))

    def unobserved(self, part: str, team: Team) -> Flags:
        """Map-makers also leave a variance of 0 where they saw nothing."""
        variance = np.asarray(self.covariance.get("TT" if part == "T" else "QQ", 0.0))
        return self.unknown(part) | ((variance == 0) & team.any(variance > 0))

    def finish(self, grid: Grid, support: Support, reach: Support, name: str) -> Noise:
        """It is 0 beyond the `support`, but for the pixels that a filter can `reach`."""
        team = grid.team
        kept = {part: inside | reach.get(part, False) for part, inside in support.items()}
        for part, used in support.items():
            bad = team.count(self.unknown(part) & used)
            refuse_bad_pixels(bad, f"{self.label} has no valid value", name)
        result, share = dict[str, RealMap | float](), grid.shares()
        for component, values in self.covariance.items():
            inside = support.get(part := "T" if component == "TT" else "P")
            if inside is None or not isinstance(values, np.ndarray):
                result[component] = 0.0 if inside is None else values
                continue
            result[component] = np.where(kept[part] & ~self.unknown(part), values, 0)
            if component in self.mean_variance and self.depth_at != "rms":
                density = (self.mean_variance[component] / values / share)[inside]
                areas = (share * inside)[inside]
                average = total(team, density * areas) / total(team, areas)
                result[component] *= average if self.depth_at == "mean_hits" else team.max(density)
            elif component in self.mean_variance:
                level, area = (mean(team, v[inside]) for v in (values * share**2, share * inside))
                result[component] *= self.mean_variance[component] / (level / area)
        if "QQ" in result:
            result.setdefault("UU", result["QQ"])
        if "T" in support and "P" in support:
            for component in result.keys() & {"TQ", "TU"}:
                result[component] = np.where(kept["T"] & ~self.unknown("T"), result[component], 0)
        covariance = PixelCovariance(result, team)
        if team.any(first_invalid(covariance.matrix(), slack=1e-4) is not None):
            raise InputError(
                f"{self.label} is not a covariance in every pixel: a variance is negative, or a "
                "correlation is above 1. Check the order and the units of its `columns`."
            )
        if self.colour is None:
            return WhiteNoise(covariance)
        return ColouredNoise(grid, covariance, self.colour, self.has_white)


def log_depths(key: str, grid: Grid, noise: Noise, support: Support) -> None:
    """Of the white level, where it is uneven. The weighted depth is that at the mean hit count."""
    part = "P" if "P" in support else "T"
    levels = np.broadcast_to(noise.covariance.variance(part) * grid.weights(), grid.size)
    levels = levels[support[part] & (levels > 0)] / ARCMIN**2
    team = grid.team
    if team.max(levels) > 1.001 * (deepest := team.min(levels)):
        typical = median(team, levels), 1 / mean(team, 1 / levels), mean(team, levels)
        log.info(
            "%s: depth of %s in uK arcmin: deepest %.3g, median %.3g, weighted %.3g, rms %.3g",
            key, "Q and U" if part == "P" else "T",
            *np.sqrt([deepest, *typical]),
        )  # fmt: skip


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


def _from_knees(knees: Knees | None, lmax: int) -> Spectra | None:
    if knees is None:
        return None
    own = (knees.T, knees.P, knees.P)
    return np.array([knee_spectrum(k.ell, k.alpha, lmax) if k else np.zeros(lmax + 1) for k in own])


def _read_spectra(settings: SpectrumFile, key: str, fields: str, lmax: int) -> Spectra:
    """N_l (3, l), with 0 for the fields that the map lacks."""
    read = read_noise_spectra(settings.file, key, settings.quantity, settings.unit)
    label, spectra = f"{settings.file} (`{key}.file`)", np.zeros((3, lmax + 1))
    for field in fields:
        if field not in read:
            raise InputError(f"{label} has no column for {2 * field}. Add one, or set `fields`.")
        if len(read[field]) <= lmax:
            raise InputError(
                f"{label} ends at l = {len(read[field]) - 1}, but `lmax_signal` is {lmax}. Extend "
                "it, or lower `lmax_signal`."
            )
        spectra[FIELDS.index(field)] = own = read[field][: lmax + 1]
        if own.min() < 0:
            raise InputError(f"{label} is negative at l = {np.argmax(own < 0)}. Smooth it.")
    return spectra


def _white_level(spectra: Spectra) -> float:
    """What stands for white in these N_l: the least, unless a filter brings that near 0."""
    present = spectra[spectra > 0]
    return float(max(present.min(), 0.01 * np.median(present))) if len(present) else 0.0


def read_noise(entry: MapInput, which: str, lmax: int) -> NoiseReading | None:
    """`which` is the key under the map. None if it holds no model.

    For `from_splits` this is only one over the hits, at an arbitrary level.
    """
    settings: NoiseSettings | None = getattr(entry.settings, which)
    if settings is None or not settings.has_model:
        return None
    grid, key = entry.grid, f"maps.{entry.name}.{which}"
    colour = _from_knees(settings.knee, lmax)
    if settings.covariance is not None:
        key = f"{key}.covariance"
        read = _read_covariance(entry, settings.covariance, key)
        return NoiseReading(read, {}, f"{settings.covariance.file} (`{key}`)", colour=colour)
    if settings.ivar is not None:
        read = read_weights(entry, settings.ivar, f"{key}.ivar")
        return NoiseReading(read, {}, f"{settings.ivar.file} (`{key}.ivar`)", colour=colour)
    given = settings.uK_arcmin or settings.uK_per_hit
    levels = [given.T, given.P] if given else [1.0, 1.0]
    if settings.spectrum is not None:
        spectra = _read_spectra(settings.spectrum, f"{key}.spectrum", entry.shape.fields, lmax)
        white = np.array([_white_level(spectra[0]), _white_level(spectra[1:])])
        levels = list(np.sqrt(white) / ARCMIN)
        colour = spectra / np.maximum(white, 1e-300)[[0, 1, 1], None]
    polarisation = "polarisation_hits" if settings.polarisation_hits else "hits"
    shapes = {
        name: _inverse_hits(entry, hits, f"{key}.{name}")
        for name in ("hits", "polarisation_hits")
        if (hits := getattr(settings, name))
    }
    covariance, mean_variance = {}, dict[str, float]()
    for component, level, name in zip(("TT", "QQ"), levels, ("hits", polarisation)):
        if settings.uK_per_hit:
            even = grid.sphere.size / entry.shape.sphere.size
            covariance[component] = level**2 * shapes.get(name, even)
        elif name not in shapes:
            covariance[component] = level**2 * (ARCMIN**2 / grid.weights())
        else:
            variance = level**2 * (ARCMIN**2 / grid.sphere.mean_weight)
            covariance[component] = variance * shapes[name]
            mean_variance |= {component: variance} if variance and not settings.from_splits else {}
    label, has_white = f"`{key}.hits`", settings.spectrum is None
    return NoiseReading(covariance, mean_variance, label, settings.depth_at, colour, has_white)
