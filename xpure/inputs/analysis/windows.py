"""From a map's window settings to window sets, or to the recipes that will make them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from xpure.config.schema import AnalyticWindow, Config, OptimalWindow
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.design import WindowSet
from xpure.inputs.maps.footprint import Footprint, GivenWindows
from xpure.instrument.channel import Channel
from xpure.instrument.coloured_noise import noise_of_mean
from xpure.names import PURE_ROLES, part_of_role, tracers_of
from xpure.records.survey import SurveyMap
from xpure.sky.model import Sky
from xpure.sphere.grids.distance import ARCMIN
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance
from xpure.windows.masks import Mask
from xpure.windows.recipes import Optimised, Recipe, Tapered
from xpure.windows.sharing import band_groups, guides_of
from xpure.windows.tapers import edge_height

log = logging.getLogger(__name__)

DEFAULT_TOLERANCE = {"optimal": 1e-4, "optimal_harmonic": 3e-3}
AUTO_TOLERANCE = 1e-3  # less would be lost in what sharing costs
GUIDED_FROM_PIXELS = 20_000  # smaller windows are quick, and are better made all at once
SHARP_EDGE = 0.4  # of the window's peak


def _from_files(key: str, given: GivenWindows, bands: Bands) -> list[WindowSet]:
    """Guards that have no file take that of their neighbour."""
    if len(given.order) not in (1, bands.reported_count, len(bands)):
        raise InputError(
            f"`{key}.spin0` lists {len(given.order)} files. Give one, or one for each of the "
            f"{bands.reported_count} bands of `bins`, or {len(bands)} with the guard bands."
        )
    return [given.sets[given.order[index]] for index in bands.spread(len(given.order))]


def _check_tapered(key: str, grid: Grid, sets: Sequence[WindowSet]) -> None:
    scalars = [s.w0 for s in dict.fromkeys(sets) if not s.has_spins]
    height = max((edge_height(grid.subset(w != 0), w[w != 0]) for w in scalars), default=0)
    if height > 0.999:
        raise InputError(
            f"`{key}` is not tapered, so it cannot separate E from B. Use `kind: optimal`, or "
            "`kind: analytic` with a `length_arcmin`."
        )
    if height > SHARP_EDGE:
        warning = "`%s` is at %.0f%% of its peak on its edge, so E modes will leak into pure B."
        log.warning(f"{warning} Taper it.", key, 100 * height)


class WindowPlanner:
    """Gives every map and role its windows for each band. Equal ones are held once."""

    def __init__(self, config: Config, grid: Grid, bands: Bands, sky: Sky | None) -> None:
        self.config, self.grid, self.bands, self.sky = config, grid, bands, sky
        self._plain: dict[WindowSet, WindowSet] = {}
        self._recipes: dict[str, Recipe] = {}

    def with_windows(
        self, maps: Mapping[str, SurveyMap], footprints: Mapping[str, Footprint]
    ) -> dict[str, SurveyMap]:
        """Coadded splits are weighed as their mean is, so that they can share their windows."""
        result = dict(maps)
        for members in tracers_of(maps, self.config.coadded).values():
            channels = [maps[name].channel for name in members]
            mean, noises = channels[0], [own.noise for own in channels if own.noise]
            if len(channels) > 1:
                smoothing = np.mean([own.response.smoothing for own in channels], axis=0)
                noise = noise_of_mean(self.grid, noises) if noises else None
                mean = replace(
                    mean, response=replace(mean.response, smoothing=smoothing), noise=noise
                )
            for name in members:
                channel, footprint = replace(mean, name=name), footprints[name]
                windows = {role: self._of(channel, footprint, role) for role in footprint.masks}
                result[name] = replace(maps[name], windows=windows)
        return result

    def _of(
        self, channel: Channel, footprint: Footprint, role: str
    ) -> Sequence[WindowSet | Recipe]:
        (key, window), mask = self.config.window(channel.name, role), footprint.masks[role]
        if isinstance(window, AnalyticWindow):
            return [self._once(self._tapered(key, window, channel, mask, role))] * len(self.bands)
        if isinstance(window, OptimalWindow):
            return list(map(self._once, self._optimised(key, window, channel, mask)))
        if role in footprint.given:
            sets = _from_files(key, footprint.given[role], self.bands)
        else:
            plain = WindowSet.on(self.grid, [self.grid.embed(mask.grid.pixels, mask.values())])
            sets = [self._plain.setdefault(plain, plain)] * len(self.bands)
        if role in PURE_ROLES:
            _check_tapered(key, self.grid, sets)
        return sets

    def _once(self, recipe: Recipe) -> Recipe:
        return self._recipes.setdefault(recipe.key, recipe)

    def _noise(self, key: str, channel: Channel, mask: Mask, part: str) -> PixelCovariance:
        assert channel.noise is not None
        noise = channel.noise.covariance
        variance = noise.part(self.grid.places(mask.grid.pixels)).variance(part)
        if not self.grid.team.all(variance > 0):
            raise InputError(
                f"`{key}` weighs pixels by their noise, but `maps.{channel.name}.noise` is 0 in "
                "some. Give a level above 0, or choose a plain analytic window."
            )
        return noise

    def _tapered(
        self, key: str, window: AnalyticWindow, channel: Channel, mask: Mask, role: str
    ) -> Recipe:
        part, holes = part_of_role(role), window.hole_length_arcmin
        noise = self._noise(key, channel, mask, part) if window.inverse_noise else None
        lengths = window.length_arcmin * ARCMIN, holes and holes * ARCMIN
        return Tapered(f"`{key}`", mask, window.profile, *lengths, noise, part)

    def _optimised(
        self, key: str, window: OptimalWindow, channel: Channel, mask: Mask
    ) -> Iterator[Recipe]:
        assert self.sky is not None
        bands, noise = self.bands, self._noise(key, channel, mask, "P")
        excess = None if channel.noise is None else channel.noise.excess
        excess = None if excess is None else excess[1:]
        spectra = channel.response.power(self.sky)[1:]
        tolerance = window.tolerance or DEFAULT_TOLERANCE[window.kind]
        if window.bands_per_set == "auto":
            tolerance = window.tolerance or max(tolerance, AUTO_TOLERANCE)
        solver = tolerance, window.max_iterations, window.kind == "optimal_harmonic"
        groups, recipes = band_groups(bands, window.bands_per_set), dict[int, Optimised]()
        is_guided = window.kind == "optimal" and mask.grid.total >= GUIDED_FROM_PIXELS
        for index, others in guides_of(len(groups)).items():
            group, guides = groups[index], tuple(recipes[n] for n in others if is_guided)
            if window.bands_per_set == "auto":  # the guards below lie too far off to shape it
                group = range(max(group.start, bands.reported.start), group.stop)
            lo, hi = bands.edges[group.start], bands.edges[group.stop]
            title, row = f"`{key}` for l = {lo} to {hi - 1}", bands.rows(group).sum(axis=0)[:hi]
            problem = title, mask, row, spectra, noise
            recipes[index] = Optimised(*problem, *solver, excess, guides=guides)
        return (recipes[index] for index, group in enumerate(groups) for _ in group)
