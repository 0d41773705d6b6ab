"""One map of the config: its data, beam, noise and simulations."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from xpure.arrays import Spectra
from xpure.config.schema import Config
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import check_smoothing
from xpure.inputs.analysis.sky import scales_of
from xpure.inputs.checks.plausibility import check_filled, check_map
from xpure.inputs.instrument.beams import load_bandpass, load_beam
from xpure.inputs.instrument.filters import build_filter
from xpure.inputs.instrument.noise import read_noise
from xpure.inputs.instrument.templates import map_templates
from xpure.inputs.maps.footprint import Footprint, support_of
from xpure.inputs.maps.map_input import MapInput
from xpure.inputs.maps.simulations import Listings, MapReading, OwnMaps
from xpure.instrument.channel import Channel
from xpure.instrument.response import Response
from xpure.names import FIELDS
from xpure.records.survey import SurveyMap
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid

log = logging.getLogger(__name__)


class MapLoader:
    """Reads one map after another. The filters and templates that they share are held once.

    `own_maps` says how further files of each map that has been read are to be read.
    """

    def __init__(
        self, config: Config, grid: Grid, bands: Bands, sky: Sky | None, listings: Listings
    ) -> None:
        self.config, self.grid, self.bands, self.sky = config, grid, bands, sky
        self.listings = listings
        self.own_maps: dict[str, MapReading] = {}
        self._shared: dict[object, Any] = {}

    def _beams_and_pixel_window(self, entry: MapInput) -> tuple[Spectra, Spectra, Spectra]:
        """Return the beam, the beam that is simulated, and the pixel window, as amplitudes in l."""
        key, settings, lmax = f"maps.{entry.name}", entry.settings, self.config.lmax_signal or 0
        # A converted map keeps the window of its own pixels, and ends at the grid's band limit.
        pixel_window = entry.shape.sphere.window(lmax) if self.config.pixel_window else np.ones(1)
        if entry.shape.is_converted:
            pixel_window = pixel_window * (np.arange(lmax + 1) <= self.grid.sphere.band_limit)
        beam = load_beam(settings.beam, f"{key}.beam", lmax)
        simulated = (
            load_beam(settings.simulated_beam, f"{key}.simulated_beam", lmax)
            if settings.simulated_beam
            else beam
        )
        smoothing = (beam * pixel_window)[[FIELDS.index(field) for field in entry.shape.fields]]
        check_smoothing(smoothing, self.bands.edges[0], self.bands.top, f"`{key}`")
        return beam, simulated, pixel_window

    def read(self, entry: MapInput, footprint: Footprint) -> tuple[SurveyMap, Footprint]:
        """Read a map, still without windows. Also return its footprint without any bad pixels."""
        grid, settings, name, key = self.grid, entry.settings, entry.name, f"maps.{entry.name}"
        beam, simulated_beam, pixel_window = self._beams_and_pixel_window(entry)
        bandpass = load_bandpass(settings, key)
        scales = scales_of(self.config, name, bandpass)

        # The data and the noise come first, as their bad pixels may narrow the masks.
        observed = entry.read(settings.file, describe=True) if settings.file else None
        noise_readings = [
            read_noise(entry, "noise", beam, self.bands),
            read_noise(entry, "simulated_noise", simulated_beam, self.bands),
        ]
        bad = {}
        if settings.bad_pixels == "mask":
            for part in entry.core:
                bad[part] = (
                    np.isnan(observed.parts[part]) if observed else np.zeros(grid.size, bool)
                )
                for reading in filter(None, noise_readings):
                    bad[part] |= reading.unobserved(part, grid.team)
            footprint = footprint.without(bad, grid, self.config, name)
        support = support_of(footprint.masks, grid)
        map_filter = build_filter(entry, footprint, support, bad, self._shared)

        inside = {part: flags & entry.core[part] for part, flags in support.items()}
        is_filled, removed = False, None
        if observed is not None and settings.file:
            is_filled = not settings.premultiplied and check_filled(name, grid, observed, inside)
            label = entry.open(settings.file)[0].label
            observed = map_filter.on_file(observed, label)
            removed = entry.clean(observed, support, label, maskable=True)
            if removed is not None:
                log.info("%s: removed from T, in uK (monopole, x, y, z): %s", key, removed.round(3))

        noise, simulated_noise = (
            reading.finish(grid, support, map_filter.reach, name) if reading else None
            for reading in noise_readings
        )
        self.own_maps[name] = MapReading(entry, support, map_filter)
        series = {
            listed: OwnMaps(listed, self.listings[listed], self.own_maps[name])
            for listed in (f"{key}.simulations", f"{key}.noise.simulations")
            if listed in self.listings
        }
        # Without an operator, noise that is measured on the maps cannot be taken back before it.
        is_measured_after = settings.has_noise_from_splits and map_filter.operator is None
        channel = map_filter.on_channel(
            Channel(
                name,
                entry.shape.fields,
                Response(beam * pixel_window, scales),
                noise,
                noise_enters="after" if is_measured_after else "time streams",
                has_pixel_window=self.config.pixel_window,
            )
        )
        simulated = replace(channel, response=Response(simulated_beam * pixel_window, scales))
        if simulated_noise is not None:
            simulated = map_filter.on_channel(
                replace(simulated, noise=simulated_noise, noise_enters="time streams")
            )

        # What a filter has taken out, or a template will, is no sign of a mistake.
        if observed is not None and is_filled and not settings.templates:
            is_stated = not (
                settings.add_noise or settings.has_noise_from_splits or settings.filter
            )
            check_map(grid, observed, inside, channel, self.sky, has_noise=is_stated)
        return SurveyMap(
            channel=channel,
            simulated=simulated,
            beam=beam,
            support=support,
            windows={},
            observed=observed,
            simulations=series.get(f"{key}.simulations"),
            noise_maps=series.get(f"{key}.noise.simulations"),
            premultiplied=settings.premultiplied,
            add_noise=settings.add_noise,
            bandpass=bandpass,
            templates=map_templates(self.own_maps[name], self._shared),
            removed=removed,
        ), footprint
