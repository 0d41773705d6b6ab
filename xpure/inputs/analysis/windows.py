"""From a map's window settings to window sets, or to the recipes that will make them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from xpure.config.schema import AnalyticWindow, Config, FilesWindow, OptimalWindow
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.design import WindowSet
from xpure.inputs.analysis.weighing import mean_channel
from xpure.inputs.maps.footprint import Footprint
from xpure.instrument.channel import Channel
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


def _from_files(key: str, given: Sequence[WindowSet], bands: Bands) -> list[WindowSet]:
    """Return one of the given sets for each band. Guards that have none take their neighbour's."""
    if len(given) not in (1, bands.reported_count, len(bands)):
        raise InputError(
            f"`{key}.spin0` lists {len(given)} files. Give one, or one for each of the "
            f"{bands.reported_count} bands of `bins`, or {len(bands)} with the guard bands."
        )
    return [given[index] for index in bands.spread(len(given))]


def _check_tapered(key: str, grid: Grid, sets: Sequence[WindowSet]) -> None:
    """Check that the windows of a pure field fall to 0 at their edge.

    Sets that bring their own W1 and W2 need not.
    """
    scalars = [s.w0 for s in dict.fromkeys(sets) if not s.has_spins]
    height = max((edge_height(grid.subset(w != 0), w[w != 0]) for w in scalars), default=0)
    if height > 0.999:
        raise InputError(
            f"`{key}` is not tapered, so it cannot separate E from B. Use `kind: optimal`, or "
            "`kind: analytic` with a `length_arcmin`."
        )
    if height > SHARP_EDGE:
        log.warning(
            "`%s` is at %.0f%% of its peak on its edge, so E modes will leak into pure B. "
            "Taper it.",
            key, 100 * height,
        )  # fmt: skip


class WindowPlanner:
    """Gives every map and role its windows for each band. Equal ones are held once."""

    def __init__(self, config: Config, grid: Grid, bands: Bands, sky: Sky | None) -> None:
        self.config, self.grid, self.bands, self.sky = config, grid, bands, sky
        self._plain: dict[WindowSet, WindowSet] = {}
        self._recipes: dict[str, Recipe] = {}

    def with_windows(
        self, maps: Mapping[str, SurveyMap], footprints: Mapping[str, Footprint]
    ) -> dict[str, SurveyMap]:
        """Return the maps with their windows.

        Coadded splits are weighed as their mean is, so that they can share their windows.
        """
        result = dict(maps)
        for members in tracers_of(maps, self.config.coadded).values():
            mean = mean_channel(self.grid, [maps[name].channel for name in members])
            for name in members:
                channel = maps[name].weighed_as or replace(mean, name=name)
                windows = {
                    role: self._of(channel, footprints[name], role)
                    for role in footprints[name].masks
                }
                result[name] = replace(maps[name], windows=windows)
        return result

    def _of(
        self, channel: Channel, footprint: Footprint, role: str
    ) -> Sequence[WindowSet | Recipe]:
        """Return a map's window set in this role, or its recipe, for each band with the guards."""
        key, window = self.config.window(channel.name, role)
        mask = footprint.masks[role]
        if isinstance(window, AnalyticWindow):
            return [self._once(self._tapered(key, window, channel, mask, role))] * len(self.bands)
        if isinstance(window, OptimalWindow) and channel.fields == "T":
            log.info("maps.%s has no B to optimise `%s` for, and takes its mask", channel.name, key)
        elif isinstance(window, OptimalWindow):
            return list(map(self._once, self._optimised(key, window, channel, mask)))
        if isinstance(window, FilesWindow):
            sets = _from_files(key, footprint.given[window], self.bands)
        else:
            plain = WindowSet.on(self.grid, [self.grid.embed(mask.grid.pixels, mask.values())])
            sets = [self._plain.setdefault(plain, plain)] * len(self.bands)
        if role in PURE_ROLES:
            _check_tapered(key, self.grid, sets)
        return sets

    def _once(self, recipe: Recipe) -> Recipe:
        """Return the first recipe that makes the same windows as this one."""
        return self._recipes.setdefault(recipe.key, recipe)

    def _noise(self, key: str, channel: Channel, mask: Mask, part: str) -> PixelCovariance:
        """Return the noise to weigh pixels by, whose "T" or "P" must be above 0 in the mask."""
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
        """Return the recipe of an analytic window."""
        part = part_of_role(role)
        return Tapered(
            f"`{key}`",
            mask,
            window.profile,
            length=window.length_arcmin * ARCMIN,
            hole_length=window.hole_length_arcmin * ARCMIN if window.hole_length_arcmin else None,
            noise=self._noise(key, channel, mask, part) if window.inverse_noise else None,
            part=part,
        )

    def _optimised(
        self, key: str, window: OptimalWindow, channel: Channel, mask: Mask
    ) -> Iterator[Recipe]:
        """Return each band's recipe for optimised windows. A run of bands may share one."""
        assert self.sky is not None and channel.noise is not None
        bands, is_auto = self.bands, window.bands_per_set == "auto"
        noise = self._noise(key, channel, mask, "P")
        excess = channel.noise.excess
        spectra = channel.response.power(self.sky)[1:]  # EE and BB
        default_tolerance = max(DEFAULT_TOLERANCE[window.kind], AUTO_TOLERANCE if is_auto else 0)
        is_guided = window.kind == "optimal" and mask.grid.total >= GUIDED_FROM_PIXELS
        runs = band_groups(bands, window.bands_per_set)
        recipes: dict[int, Optimised] = {}
        for index, guides in guides_of(len(runs)).items():
            run = runs[index]
            if is_auto:  # the guards below lie too far off to shape the window
                run = range(max(run.start, bands.reported.start), run.stop)
            lo, hi = bands.edges[run.start], bands.edges[run.stop]
            recipes[index] = Optimised(
                f"`{key}` for l = {lo} to {hi - 1}",
                mask,
                row=bands.rows(run).sum(axis=0)[:hi],
                spectra=spectra,
                noise=noise,
                tolerance=window.tolerance or default_tolerance,
                max_iterations=window.max_iterations,
                harmonic=window.kind == "optimal_harmonic",
                excess=None if excess is None else excess[1:],
                guides=tuple(recipes[n] for n in guides) if is_guided else (),
            )
        return (recipes[index] for index, run in enumerate(runs) for _ in run)
