"""Reads all inputs, cheap ones first, so that a mistake is found before heavy work."""

from dataclasses import replace

import numpy as np

from xpure.config.schema import Config
from xpure.inputs.analysis.bands import bands_in, resolve_bands
from xpure.inputs.analysis.quadratic import check_quadratic, with_quadratic
from xpure.inputs.analysis.sky import load_sky, load_tensors
from xpure.inputs.analysis.windows import WindowPlanner
from xpure.inputs.checks.conflicts import check_overlap, check_settings
from xpure.inputs.checks.groups import check_coadds, check_group_settings
from xpure.inputs.fit import check_fit_folder, plan_fit
from xpure.inputs.instrument.noise import log_depths
from xpure.inputs.instrument.split_noise import measure_noise
from xpure.inputs.instrument.transfers import read_transfers, read_trials, with_filter_keys
from xpure.inputs.maps.footprint import read_footprints, support_of
from xpure.inputs.maps.map_input import MapInput, shape_of
from xpure.inputs.maps.reader import reader_for
from xpure.inputs.maps.simulations import Listings, list_simulations, plan_sampling
from xpure.inputs.memory import READING_BYTES, held_bytes, operator_bytes, whole_steps
from xpure.inputs.settings import fingerprint
from xpure.inputs.survey_map import MapLoader
from xpure.inputs.teams import balance
from xpure.parallel.resources import require_room
from xpure.records.survey import Survey, Wanted
from xpure.sources import StokesSource
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.pixelisation import Pixelisation


def _wanted(config: Config) -> Wanted:
    wanted = Wanted.USUAL
    if config.coupling.write_unbinned:
        wanted |= Wanted.UNBINNED_COUPLING
    if config.windows.save:
        wanted |= Wanted.WINDOW_MAPS
    if config.coadded or "bbpower" in config.sacc_files:
        wanted |= Wanted.NOISE_BIAS
    return wanted


def _samples(config: Config, listings: Listings) -> dict[str, StokesSource | None]:
    first = {name: listings.get(f"maps.{name}.simulations", [None])[0] for name in config.maps}
    return {name: settings.file or first[name] for name, settings in config.maps.items()}


def sphere_of(config: Config) -> Pixelisation:
    return reader_for(config, _samples(config, list_simulations(config))).sphere


def read_survey(config: Config, team: Team) -> tuple[Survey, Config]:
    """This member's part of the survey, and the config with the defaults that the inputs settle."""
    check_group_settings(config)
    listings = list_simulations(config)
    samples = _samples(config, listings)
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

    balance(config, reader, shapes, team)
    grid, footprints = read_footprints(config, reader, shapes)
    nbytes, reading = held_bytes(config, grid, shapes, footprints), READING_BYTES * grid.total
    remedy = "That is for its inputs alone. Ask for more memory or nodes, or lower the resolution."
    whole = whole_steps(config, grid, shapes)
    require_room(team, nbytes + reading, remedy, max(whole.values(), default=0))
    sky, maps = load_sky(config, lmax_signal), {}
    loader, transfers = MapLoader(config, grid, bands, sky, listings), read_transfers(config, bands)
    for name, settings in config.maps.items():
        core = support_of(footprints[name].cores, grid)
        entry = MapInput(reader, grid, name, settings, shapes[name], core)
        maps[name], footprints[name] = loader.read(entry, footprints[name])
    trials = read_trials(config, loader.own_maps)
    maps = with_filter_keys(config, maps, transfers, trials)
    operators = operator_bytes(grid, maps)
    check_overlap(maps, team)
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
        whole_steps=whole,
    )
    if team.size == 1:  # a team never serves the quadratic estimator
        survey, config = with_quadratic(config, survey, footprints)
    if survey.quadratic or survey.formalisms == survey.pseudo_formalisms:
        check_fit_folder(survey)
    return replace(survey, key=fingerprint(config, survey, footprints)), config
