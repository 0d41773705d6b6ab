"""Reads all inputs, cheap ones first, so that a mistake is found before heavy work."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xpure.config.schema import Config
from xpure.inputs.bands import bands_in, resolve_bands
from xpure.inputs.conflicts import check_overlap, check_settings
from xpure.inputs.fit import check_fit_folder, plan_fit
from xpure.inputs.footprint import Footprint, read_footprints, support_of
from xpure.inputs.groups import check_coadds, check_group_settings
from xpure.inputs.map_reader import reader_for
from xpure.inputs.maps import MapInput, MapShape, shape_of
from xpure.inputs.noise import log_depths
from xpure.inputs.quadratic import check_quadratic, with_quadratic
from xpure.inputs.settings import fingerprint
from xpure.inputs.simulations import list_simulations, plan_sampling
from xpure.inputs.sky import load_sky, load_tensors
from xpure.inputs.split_noise import measure_noise
from xpure.inputs.survey_map import MapLoader
from xpure.inputs.transfers import read_transfers, read_trials, with_filter_keys
from xpure.inputs.windows import WindowPlanner
from xpure.parallel.resources import require_memory
from xpure.records.survey import Survey, SurveyMap, Wanted
from xpure.sphere.grid import Grid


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
        is_uneven = bool(noise and (noise.hits or noise.from_splits))
        noise_maps = 6 if noise and (noise.covariance or noise.ivar) else 2 * is_uneven
        total += grid.size * (4 + 8 * (noise_maps + len(shapes[name].fields) * bool(settings.file)))
    return total


def _operator_bytes(maps: Mapping[str, SurveyMap]) -> float:
    held = {
        own for e in maps.values() for own in (e.channel.filter, e.templates) if own is not None
    }
    return sum(own.nbytes for own in held)


def _wanted(config: Config) -> Wanted:
    wanted = Wanted.USUAL
    if config.coupling.write_unbinned:
        wanted |= Wanted.UNBINNED_COUPLING
    if config.windows.save:
        wanted |= Wanted.WINDOW_MAPS
    if config.coadded or "bbpower" in config.sacc_files:
        wanted |= Wanted.NOISE_BIAS
    return wanted


def read_survey(config: Config) -> tuple[Survey, Config]:
    """The survey, and the config with the defaults that the inputs settle."""
    check_group_settings(config)
    listings = list_simulations(config)
    first = {name: listings.get(f"maps.{name}.simulations", [None])[0] for name in config.maps}
    samples = {name: settings.file or first[name] for name, settings in config.maps.items()}
    reader = reader_for(config, samples)
    bands, lmax, lmax_signal = resolve_bands(config, reader.sphere)
    settled = reader.settled | {"lmax": lmax, "lmax_signal": lmax_signal}
    config = config.model_copy(update=settled)
    shapes = {n: shape_of(reader, samples[n], n, m) for n, m in config.maps.items()}
    fields = {name: shape.fields for name, shape in shapes.items()}
    sampling = plan_sampling(config, listings)
    check_settings(config, reader.sphere, fields, sampling.count)
    check_quadratic(config, shapes)
    test_bands = bands_in(bands, config.null_tests, "null_tests")
    angle_bands = bands_in(bands, config.rotation, "rotation")

    grid, footprints = read_footprints(config, reader, shapes)
    nbytes = _held_bytes(config, grid, shapes, footprints)
    remedy = "That is for its inputs alone. Ask for more memory, or lower the resolution."
    reading = max(_reading_bytes(grid, shape) for shape in shapes.values())
    require_memory(nbytes + reading, 1, remedy)
    sky, maps = load_sky(config, lmax_signal), {}
    loader, transfers = MapLoader(config, grid, bands, sky, listings), read_transfers(config, bands)
    for name, settings in config.maps.items():
        core = support_of(footprints[name].cores, grid)
        entry = MapInput(reader, grid, name, settings, shapes[name], core)
        maps[name], footprints[name] = loader.read(entry, footprints[name])
    trials = read_trials(config, loader.own_maps)
    maps = with_filter_keys(config, maps, transfers, trials)
    operators = _operator_bytes(maps)
    check_overlap(maps)
    check_coadds(config, maps)
    fit = plan_fit(config, sky, bands, maps)
    measured_noise = measure_noise(config, grid, bands, maps)
    for name, own in maps.items():
        if own.channel.noise is not None:
            log_depths(f"maps.{name}.noise", grid, own.channel.noise, own.support)
    maps = WindowPlanner(config, grid, bands, sky).with_windows(maps, footprints)

    survey = Survey(
        grid=grid,
        bands=bands,
        lmax=lmax,
        lmax_signal=lmax_signal,
        formalisms=config.formalisms,
        maps=maps,
        sky=sky,
        angle=float(np.radians(config.theory.rotation_deg)) if config.theory else 0.0,
        tensors=load_tensors(config.theory, lmax_signal) if config.theory else None,
        frame=reader.frame,
        splits=config.splits,
        coadds=bool(config.coadded),
        measured_noise=measured_noise,
        transfers=transfers,
        trials=trials,
        fit=fit,
        test_bands=test_bands,
        angle_bands=angle_bands,
        sampling=sampling,
        wanted=_wanted(config),
        nbytes=nbytes + operators,
        reading_bytes=reading,
    )
    survey, config = with_quadratic(config, survey, footprints)
    check_fit_folder(survey)
    return replace(survey, key=fingerprint(config, survey, footprints)), config
