"""Noise models, from levels, hits, covariances and spectra."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xpure.arrays import Flags, RealMap, Spectra
from xpure.config.noise import CovarianceFile, Hits, Knees, NoiseSettings
from xpure.config.schema import MapSettings
from xpure.config.values import MapFileKeys
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.formats.maps.map_columns import hits_column, is_iau, unit_scales
from xpure.formats.maps.noise_columns import covariance_columns
from xpure.inputs.instrument.noise_spectra import load_noise_spectra
from xpure.inputs.instrument.weights import read_weights
from xpure.inputs.maps.map_input import MapInput, cosmo_sign, refuse_bad_pixels
from xpure.instrument.coloured_noise import ColouredNoise, knee_spectrum
from xpure.instrument.noise import Noise, WhiteNoise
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
    """A map's pixel covariances as read, in uK^2, with NaN where unknown.

    Without UU, that equals QQ. A component in `mean_variance` is that variance over the hits, and
    is still to be scaled so that it holds where `depth_at` says. `colour` and `has_white` are as in
    ColouredNoise.
    """

    covariance: Mapping[str, RealMap | float]
    mean_variance: Mapping[str, float]
    label: str
    depth_at: str = "rms"
    colour: Spectra | None = None
    has_white: bool = True

    def unknown(self, part: str) -> Flags:
        """Flag the pixels where any component of "T" or of "P" is NaN. TQ and TU count as P."""
        names = ["TT"] if part == "T" else [name for name in self.covariance if name != "TT"]
        return np.isnan(sum(self.covariance.get(name, 0.0) for name in names))

    def unobserved(self, part: str, team: Team) -> Flags:
        """Flag the pixels where the noise is unknown, or is 0 although elsewhere it is not.

        Map-makers also leave a variance of 0 where they saw nothing.
        """
        variance = np.asarray(self.covariance.get("TT" if part == "T" else "QQ", 0.0))
        return self.unknown(part) | ((variance == 0) & team.any(variance > 0))

    def _depth_factor(self, grid: Grid, component: str, inside: Flags) -> float:
        """Return the factor on a variance over hits that puts its stated depth at `depth_at`."""
        values, stated = self.covariance[component], self.mean_variance[component]
        team, share = grid.team, grid.shares()
        areas = (share * inside)[inside]
        if self.depth_at == "rms":
            return stated / (mean(team, np.asarray(values * share**2)[inside]) / mean(team, areas))
        density = np.asarray(stated / values / share)[inside]  # hits in a pixel of mean area
        if self.depth_at == "most_hits":
            return team.max(density)
        return total(team, density * areas) / total(team, areas)

    def finish(self, grid: Grid, support: Support, reach: Support, name: str) -> Noise:
        """Return the noise model of the map `name`, once its masks are settled.

        It is 0 beyond the `support`, but for the pixels that a filter can `reach`.
        """
        kept = {}
        for part, inside in support.items():
            bad = grid.team.count(self.unknown(part) & inside)
            refuse_bad_pixels(bad, f"{self.label} has no valid value", name)
            kept[part] = (inside | reach.get(part, False)) & ~self.unknown(part)
        components = dict(self.covariance)
        for component, values in self.covariance.items():
            part = "T" if component == "TT" else "P"
            if part not in support:
                components[component] = 0.0
            elif isinstance(values, np.ndarray):
                known = kept[part] & kept["T"] if component in ("TQ", "TU") else kept[part]
                components[component] = np.where(known, values, 0)
                if component in self.mean_variance:
                    components[component] *= self._depth_factor(grid, component, support[part])
        if "QQ" in components:
            components.setdefault("UU", components["QQ"])
        covariance = PixelCovariance(components, grid.team)
        if grid.team.any(first_invalid(covariance.matrix(), slack=1e-4) is not None):
            raise InputError(
                f"{self.label} is not a covariance in every pixel: a variance is negative, or a "
                "correlation is above 1. Check the order and the units of its `columns`."
            )
        if self.colour is None:
            return WhiteNoise(covariance)
        return ColouredNoise(grid, covariance, self.colour, self.has_white)


def log_depths(key: str, grid: Grid, noise: Noise, support: Support) -> None:
    """Log the depth of the white noise, in uK arcmin, if it is uneven.

    The weighted depth is that at the mean hit count.
    """
    part = "P" if "P" in support else "T"
    levels = np.broadcast_to(noise.covariance.variance(part) * grid.weights(), grid.size)
    levels = levels[support[part] & (levels > 0)] / ARCMIN**2
    deepest = grid.team.min(levels)
    if grid.team.max(levels) > 1.001 * deepest:
        log.info(
            "%s: depth of %s in uK arcmin: deepest %.3g, median %.3g, weighted %.3g, rms %.3g",
            key,
            "Q and U" if part == "P" else "T",
            np.sqrt(deepest),
            np.sqrt(median(grid.team, levels)),
            np.sqrt(1 / mean(grid.team, 1 / levels)),
            np.sqrt(mean(grid.team, levels)),
        )


def _inverse_hits(entry: MapInput, hits: Hits, key: str) -> RealMap:
    """Return one over the hits on the grid, with NaN where there are none."""
    if hits.balloon is not None:
        counts = balloon.hits(entry.grid, **hits.balloon.model_dump())
    else:
        assert hits.file is not None
        file = entry.reader.open(hits.file, key, hits, "hits")
        column = hits_column(file, hits.column)
        entry.reader.describe(file, [column])
        counts = entry.reader.take(
            file,
            [column],
            entry.grid,
            content="hits of a converted map" if entry.shape.is_converted else "hits",
        )[0]
    return 1 / np.where(counts > 0, counts, np.nan)


def _read_covariance(entry: MapInput, settings: CovarianceFile, key: str) -> dict[str, RealMap]:
    """Read the covariances of the map's Stokes parameters, in uK^2 and the COSMO convention."""
    reader, owner = entry.reader, entry.settings
    # What the map's keys say of its file also holds for that file's covariance columns.
    defaults = owner if settings.file == owner.file else MapSettings()
    keys = MapFileKeys(
        ordering=settings.ordering or defaults.ordering, extension=settings.extension
    )
    file = reader.open(settings.file, key, keys, "covariance")
    columns = covariance_columns(file, settings.columns)
    if missing := [2 * letter for letter in entry.shape.stokes if 2 * letter not in columns]:
        raise InputError(
            f"{file.label} has no column for {', '.join(missing)}. Name it in `{key}.columns`."
            + file.extension_hint
        )
    columns = {name: c for name, c in columns.items() if set(name) <= set(entry.shape.stokes)}
    scales = unit_scales(file, list(columns.values()), settings.unit or defaults.unit, 2)
    entry.check_unit(file, settings.unit or defaults.unit)
    # The card of a separate file comes before the map's convention.
    inherited = None if file.convention_card() and defaults is not owner else owner.convention
    iau = is_iau(file, settings.convention or inherited)
    reader.describe(
        file,
        list(columns.values()),
        f"1 unit = {scales[0]:g} uK^2",
        "IAU convention" if iau else "COSMO convention",
    )
    scaled = [columns[name].times(cosmo_sign(name, iau) * s) for name, s in zip(columns, scales)]
    return dict(zip(columns, reader.take(file, scaled, entry.grid, "covariance")))


def _red_spectra(knees: Knees, lmax: int) -> Spectra:
    """Return the red noise of T, E and B over the white level: (3, lmax + 1)."""
    return np.array(
        [
            knee_spectrum(knee.ell, knee.alpha, lmax) if knee else np.zeros(lmax + 1)
            for knee in (knees.T, knees.P, knees.P)
        ]
    )


def _white_level(spectra: Spectra) -> float:
    """Return the white level of these N_l: the least, unless a filter brings that near 0."""
    present = spectra[spectra > 0]
    return float(max(present.min(), 0.01 * np.median(present))) if len(present) else 0.0


def read_noise(entry: MapInput, which: str, beam: Spectra, bands: Bands) -> NoiseReading | None:
    """Read a map's `noise` or `simulated_noise`, as `which` says. Return None if it has no model.

    `beam` is the map's, (3, l). For `from_splits`, the result is only one over the hits, at an
    arbitrary level.
    """
    settings: NoiseSettings | None = getattr(entry.settings, which)
    if settings is None or not settings.has_model:
        return None
    grid, key = entry.grid, f"maps.{entry.name}.{which}"
    colour = _red_spectra(settings.knee, beam.shape[1] - 1) if settings.knee else None
    for kind, read in (("covariance", _read_covariance), ("ivar", read_weights)):
        if section := getattr(settings, kind):
            label = f"{section.file} (`{key}.{kind}`)"
            return NoiseReading(read(entry, section, f"{key}.{kind}"), {}, label, colour=colour)

    given = settings.uK_arcmin or settings.uK_per_hit
    levels = [given.T, given.P] if given else [1.0, 1.0]
    if settings.spectrum is not None:
        spectra = load_noise_spectra(
            settings.spectrum, f"{key}.spectrum", entry.shape.fields, beam, bands
        )
        white = np.array([_white_level(spectra[0]), _white_level(spectra[1:])])
        levels = list(np.sqrt(white) / ARCMIN)
        colour = spectra / np.maximum(white, 1e-300)[[0, 1, 1], None]

    inverse_hits = {}
    if settings.hits:
        inverse_hits = dict.fromkeys(
            ("TT", "QQ"), _inverse_hits(entry, settings.hits, f"{key}.hits")
        )
    if settings.polarisation_hits:
        inverse_hits["QQ"] = _inverse_hits(
            entry, settings.polarisation_hits, f"{key}.polarisation_hits"
        )
    covariance, mean_variance = {}, {}
    for component, level in zip(("TT", "QQ"), levels):
        if settings.uK_per_hit:  # without hits, each pixel of the map's own file has one
            even = grid.sphere.size / entry.shape.sphere.size
            covariance[component] = level**2 * inverse_hits.get(component, even)
        elif component not in inverse_hits:
            covariance[component] = level**2 * (ARCMIN**2 / grid.weights())
        else:
            variance = level**2 * (ARCMIN**2 / grid.sphere.mean_weight)
            covariance[component] = variance * inverse_hits[component]
            if variance and not settings.from_splits:
                mean_variance[component] = variance
    return NoiseReading(
        covariance,
        mean_variance,
        label=f"`{key}.hits`",
        depth_at=settings.depth_at,
        colour=colour,
        has_white=settings.spectrum is None,
    )
