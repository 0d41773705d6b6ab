"""Reads all inputs, cheap ones first, so that a mistake is found before heavy work."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xpure.config.schema import Config
from xpure.estimator.decoupling import check_transfer
from xpure.inputs.bands import bands_in, resolve_bands
from xpure.inputs.conflicts import check_overlap, check_settings
from xpure.inputs.footprint import Footprint, read_footprints, support_of
from xpure.inputs.map_reader import reader_for
from xpure.inputs.maps import MapInput, MapShape, shape_of
from xpure.inputs.noise import read_noise
from xpure.inputs.plausibility import check_filled, check_map
from xpure.inputs.settings import fingerprint
from xpure.inputs.simulations import Listings, OwnMaps, list_simulations, plan_sampling
from xpure.inputs.spectra import load_beam, load_theory
from xpure.inputs.windows import WindowPlanner
from xpure.instrument.channel import Channel
from xpure.names import FIELDS
from xpure.parallel.resources import require_memory
from xpure.records.survey import Survey, SurveyMap, Wanted
from xpure.sphere.grid import Grid

log = logging.getLogger(__name__)


def _reading_bytes(grid: Grid, shape: MapShape) -> float:
    """What reading one map holds beside the result."""
    if not shape.is_converted:
        return 40 * grid.size
    fine = grid.size * shape.sphere.size / grid.sphere.size
    return 120 * fine + 48 * grid.sphere.band_limit**2


def _held_bytes(
    config: Config, grid: Grid, shapes: Mapping[str, MapShape], footprints: Mapping[str, Footprint]
) -> float:
    total = 8.0 * grid.size
    for mask in {mask for footprint in footprints.values() for mask in footprint.masks.values()}:
        total += 8 * mask.grid.size * ((mask.grid is not grid) + (mask.weights is not None))
    for name, settings in config.maps.items():
        noise = settings.noise
        noise_maps = 0 if noise is None else 6 if noise.covariance else 2 if noise.hits else 0
        total += grid.size * (4 + 8 * (noise_maps + len(shapes[name].fields) * bool(settings.file)))
    return total


def _read_map(
    entry: MapInput, footprint: Footprint, planner: WindowPlanner, listings: Listings
) -> tuple[SurveyMap, Footprint]:
    """The map, and its footprint without any bad pixels."""
    config, bands, grid, settings = planner.config, planner.bands, entry.grid, entry.settings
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

    observed = entry.read(settings.file, describe=True) if settings.file else None
    readings = [read_noise(entry, which) for which in ("noise", "simulated_noise")]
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

    channel = Channel(entry.name, entry.shape.fields, beam * pixels, noise)
    if observed is not None and is_checked:
        check_map(grid, observed, inside, channel, planner.sky, has_noise=not settings.add_noise)
    return SurveyMap(
        channel=channel,
        simulated=replace(channel, transfer=simulated_beam * pixels, noise=drawn or noise),
        beam=beam,
        support=support,
        windows={role: planner.of(channel, footprint, role) for role in footprint.masks},
        observed=observed,
        simulations=simulations,
        noise_maps=noise_maps,
        premultiplied=settings.premultiplied,
        add_noise=settings.add_noise,
        frequency_ghz=settings.frequency_ghz,
    ), footprint


def read_survey(config: Config) -> tuple[Survey, Config]:
    """The survey, and the config with the defaults that the inputs settle."""
    listings = list_simulations(config)
    first = {name: listings.get(f"maps.{name}.simulations", [None])[0] for name in config.maps}
    samples = {name: settings.file or first[name] for name, settings in config.maps.items()}
    reader = reader_for(config, samples)
    bands, lmax, lmax_signal = resolve_bands(config, reader.sphere)
    settled = {"nside": reader.sphere.nside, "lmax": lmax, "lmax_signal": lmax_signal}
    config = config.model_copy(update=settled)
    shapes = {n: shape_of(reader, samples[n], n, m) for n, m in config.maps.items()}
    fields = {name: shape.fields for name, shape in shapes.items()}
    sampling = plan_sampling(config, listings)
    check_settings(config, reader.sphere, fields, sampling.count)
    test_bands = bands_in(bands, config.null_tests, "null_tests")
    angle_bands = bands_in(bands, config.rotation, "rotation")

    grid, footprints = read_footprints(config, reader, shapes)
    nbytes = _held_bytes(config, grid, shapes, footprints)
    remedy = "That is for its inputs alone. Ask for more memory, or lower `nside`."
    reading = max(_reading_bytes(grid, shape) for shape in shapes.values())
    require_memory(nbytes + reading, 1, remedy)
    sky = None if config.theory is None else load_theory(config.theory, lmax_signal)
    planner, maps = WindowPlanner(config, grid, bands, sky), {}
    for name, settings in config.maps.items():
        core = support_of(footprints[name].cores, grid)
        entry = MapInput(reader, grid, name, settings, shapes[name], core)
        maps[name], footprints[name] = _read_map(entry, footprints[name], planner, listings)
    check_overlap(maps)

    wanted = Wanted.USUAL
    if config.coupling.write_unbinned:
        wanted |= Wanted.UNBINNED_COUPLING
    if config.windows.save:
        wanted |= Wanted.WINDOW_MAPS
    survey = Survey(
        grid=grid,
        bands=bands,
        lmax=lmax,
        lmax_signal=lmax_signal,
        formalisms=config.formalisms,
        maps=maps,
        sky=sky,
        angle=float(np.radians(config.theory.rotation_deg)) if config.theory else 0.0,
        frame=reader.frame,
        splits=config.splits,
        test_bands=test_bands,
        angle_bands=angle_bands,
        sampling=sampling,
        wanted=wanted,
        nbytes=nbytes,
        reading_bytes=reading,
    )
    return replace(survey, key=fingerprint(config, survey, footprints)), config
