"""One map of the config: its data, beam, noise and simulations."""

import logging
from dataclasses import replace

import numpy as np

from xpure.arrays import Spectra
from xpure.config.schema import Config
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import check_transfer
from xpure.inputs.analysis.sky import scales_of
from xpure.inputs.checks.plausibility import check_filled, check_map
from xpure.inputs.instrument.beams import load_bandpass, load_beam
from xpure.inputs.instrument.filters import FilterBuilder
from xpure.inputs.instrument.noise import read_noise
from xpure.inputs.instrument.templates import TemplateReader
from xpure.inputs.maps.footprint import Footprint, support_of
from xpure.inputs.maps.map_input import MapInput
from xpure.inputs.maps.simulations import Listings, OwnMaps, OwnMapsOf
from xpure.instrument.channel import Channel
from xpure.instrument.response import Response
from xpure.names import FIELDS
from xpure.records.survey import SurveyMap
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid

log = logging.getLogger(__name__)


class MapLoader:
    """Reads one map after another. What they have in common is held once."""

    def __init__(
        self, config: Config, grid: Grid, bands: Bands, sky: Sky | None, listings: Listings
    ) -> None:
        self.config, self.bands, self.sky, self.listings = config, bands, sky, listings
        self._filters, self._templates = FilterBuilder(grid), TemplateReader()
        self.own_maps: dict[str, OwnMapsOf] = {}

    def _transfers(self, entry: MapInput) -> tuple[Spectra, Spectra, Spectra]:
        """The beam, the beam that is simulated, and the pixel window."""
        config, settings = self.config, entry.settings
        key, lmax = f"maps.{entry.name}", int(config.lmax_signal or 0)
        # A converted map keeps the window of its own pixels, and ends at the grid's band limit.
        pixels = entry.shape.sphere.window(lmax) if config.pixel_window else np.ones(1)
        if entry.shape.is_converted:
            pixels = pixels * (np.arange(lmax + 1) <= entry.grid.sphere.band_limit)
        beam = simulated = load_beam(settings.beam, f"{key}.beam", lmax)
        if settings.simulated_beam is not None:
            simulated = load_beam(settings.simulated_beam, f"{key}.simulated_beam", lmax)
        used = [FIELDS.index(field) for field in entry.shape.fields]
        check_transfer((beam * pixels)[used], self.bands.edges[0], self.bands.top, f"`{key}`")
        return beam, simulated, pixels

    def read(self, entry: MapInput, footprint: Footprint) -> tuple[SurveyMap, Footprint]:
        """The map, still without windows, and its footprint without any bad pixels."""
        config, grid, settings, name = self.config, entry.grid, entry.settings, entry.name
        key, (beam, simulated_beam, pixels) = f"maps.{name}", self._transfers(entry)
        bandpass = load_bandpass(settings, key)
        scales = scales_of(config, name, bandpass)

        observed = entry.read(settings.file, describe=True) if settings.file else None
        readings = [
            read_noise(entry, own, beam.shape[1] - 1) for own in ("noise", "simulated_noise")
        ]
        bad = []
        if settings.bad_pixels == "mask":
            bad = [(part, r.unobserved(part, grid.team)) for r in readings if r for part in "TP"]
            bad += [(part, np.isnan(v)) for part, v in observed.parts.items()] if observed else []
            footprint = footprint.without(bad, grid, config, name)
        support = support_of(footprint.masks, grid)
        step = self._filters.of(entry, footprint, support, bad)
        inside = {part: flags & entry.core[part] for part, flags in support.items()}
        is_checked, removed = False, None
        if observed is not None and settings.file:
            is_checked = not settings.premultiplied and check_filled(name, grid, observed, inside)
            label = entry.open(settings.file)[0].label
            observed = step.on_file(observed, label)
            removed = entry.clean(observed, support, label, maskable=True)
            if removed is not None:
                log.info("%s: removed from T, in uK (monopole, x, y, z): %s", key, removed.round(3))

        noise, drawn = (r.finish(grid, support, step.reach, name) if r else None for r in readings)
        self.own_maps[name] = OwnMapsOf(entry, support, step)
        simulations, noise_maps = (
            OwnMaps(listed, self.listings[listed], self.own_maps[name])
            if listed in self.listings
            else None
            for listed in (f"{key}.simulations", f"{key}.noise.simulations")
        )
        channel = Channel(name, entry.shape.fields, Response(beam * pixels, scales), noise)
        channel = replace(channel, has_pixel_window=config.pixel_window)
        is_measured = bool(settings.noise and settings.noise.from_splits)
        channel = step.on_channel(
            replace(channel, noise_enters="after") if is_measured else channel
        )
        simulated = replace(channel, response=Response(simulated_beam * pixels, scales))
        if drawn is not None:
            simulated = step.on_channel(
                replace(simulated, noise=drawn, noise_enters="time streams")
            )
        # What a filter has taken out, or a template will, is no sign of a mistake.
        if observed is not None and is_checked and not settings.templates:
            is_stated = not (settings.add_noise or is_measured or settings.filter)
            check_map(grid, observed, inside, channel, self.sky, has_noise=is_stated)
        return SurveyMap(
            channel=channel,
            simulated=simulated,
            beam=beam,
            support=support,
            windows={},
            observed=observed,
            simulations=simulations,
            noise_maps=noise_maps,
            premultiplied=settings.premultiplied,
            add_noise=settings.add_noise,
            bandpass=bandpass,
            templates=self._templates.of(entry, support, step),
            removed=removed,
        ), footprint
