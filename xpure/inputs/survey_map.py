"""One map of the config: its data, beam, noise and simulations."""

import logging
from dataclasses import replace

import numpy as np

from xpure.config.schema import Config
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import check_transfer
from xpure.inputs.beams import load_bandpass, load_beam
from xpure.inputs.footprint import Footprint, support_of
from xpure.inputs.maps import MapInput
from xpure.inputs.noise import read_noise
from xpure.inputs.plausibility import check_filled, check_map
from xpure.inputs.simulations import Listings, OwnMaps
from xpure.inputs.sky import scales_of
from xpure.instrument.channel import Channel
from xpure.names import FIELDS
from xpure.records.survey import SurveyMap
from xpure.sky.model import Sky

log = logging.getLogger(__name__)


def read_map(
    config: Config,
    bands: Bands,
    sky: Sky | None,
    entry: MapInput,
    footprint: Footprint,
    listings: Listings,
) -> tuple[SurveyMap, Footprint]:
    """The map, still without windows, and its footprint without any bad pixels."""
    grid, settings = entry.grid, entry.settings
    key, lmax = f"maps.{entry.name}", int(config.lmax_signal or 0)

    # A converted map keeps the window of its own pixels, and ends at the grid's band limit.
    pixels = entry.shape.sphere.window(lmax) if config.pixel_window else np.ones(1)
    if entry.shape.is_converted:
        pixels = pixels * (np.arange(lmax + 1) <= grid.sphere.band_limit)
    beam = simulated_beam = load_beam(settings.beam, f"{key}.beam", lmax)
    if settings.simulated_beam is not None:
        simulated_beam = load_beam(settings.simulated_beam, f"{key}.simulated_beam", lmax)
    used = [FIELDS.index(field) for field in entry.shape.fields]
    check_transfer((beam * pixels)[used], bands.edges[0], bands.top, f"`{key}`")

    bandpass = load_bandpass(settings, key)
    scales = scales_of(config, entry.name, bandpass)

    observed = entry.read(settings.file, describe=True) if settings.file else None
    readings = [read_noise(entry, which, lmax) for which in ("noise", "simulated_noise")]
    if settings.bad_pixels == "mask":
        unknown = [(part, r.unobserved(part)) for r in readings if r for part in "TP"]
        unknown += [(part, np.isnan(v)) for part, v in observed.parts.items()] if observed else []
        footprint = footprint.without(unknown, grid, config, entry.name)
    support = support_of(footprint.masks, grid)
    inside, is_checked = {part: flags & entry.core[part] for part, flags in support.items()}, False
    if observed is not None and settings.file:
        is_checked = not settings.premultiplied and check_filled(entry.name, observed, inside)
        fit = entry.clean(observed, support, entry.open(settings.file)[0].label, maskable=True)
        if fit is not None:
            log.info("  %s: removed from T, in uK (monopole, x, y, z): %s", key, np.round(fit, 3))
    noise, drawn = (r.finish(grid, support, entry.name) if r else None for r in readings)
    simulations, noise_maps = (
        OwnMaps(listed, listings[listed], entry, support) if listed in listings else None
        for listed in (f"{key}.simulations", f"{key}.noise.simulations")
    )

    channel = Channel(entry.name, entry.shape.fields, beam * pixels, noise, scales)
    if observed is not None and is_checked:
        is_stated = not (settings.add_noise or (settings.noise and settings.noise.from_splits))
        own = None if sky is None else sky.between(scales, scales)
        check_map(grid, observed, inside, channel, own, has_noise=is_stated)
    return SurveyMap(
        channel=channel,
        simulated=replace(channel, transfer=simulated_beam * pixels, noise=drawn or noise),
        beam=beam,
        support=support,
        windows={},
        observed=observed,
        simulations=simulations,
        noise_maps=noise_maps,
        premultiplied=settings.premultiplied,
        add_noise=settings.add_noise,
        bandpass=bandpass,
    ), footprint
