"""Reads all inputs, cheap ones first, so that a mistake is found before heavy work."""

from collections.abc import Mapping
from dataclasses import replace

from xpure.config.schema import Config
from xpure.inputs.analysis.bands import resolve_bands
from xpure.inputs.analysis.quadratic import check_quadratic, with_quadratic
from xpure.inputs.analysis.sky import load_sky
from xpure.inputs.analysis.weighing import check_weights_for_fit, with_shared_weights
from xpure.inputs.analysis.windows import WindowPlanner
from xpure.inputs.checks.conflicts import check_overlap, check_settings
from xpure.inputs.checks.groups import check_coadds, check_group_settings, takes_all_differences
from xpure.inputs.identity import Ledger
from xpure.inputs.instrument.noise import log_depths
from xpure.inputs.instrument.split_noise import measure_noise
from xpure.inputs.instrument.transfers import (
    read_transfers,
    read_trials,
    transfer_band_counts,
    with_filter_keys,
)
from xpure.inputs.maps.footprint import read_footprints, support_of
from xpure.inputs.maps.map_input import MapInput, shape_of
from xpure.inputs.maps.reader import reader_for
from xpure.inputs.maps.simulations import Listings, list_simulations, plan_sampling
from xpure.inputs.memory import input_bytes, operator_bytes
from xpure.inputs.survey_map import MapLoader
from xpure.inputs.teams import balance
from xpure.parallel.resources import require_room
from xpure.records.survey import Survey, SurveyMap, Wanted
from xpure.sources import StokesSource
from xpure.sphere.distributed.team import Team
from xpure.sphere.grids.pixelisation import Pixelisation


def _wanted(config: Config) -> Wanted:
    wanted = Wanted.USUAL
    if config.coupling.write_unbinned:
        wanted |= Wanted.UNBINNED_COUPLING
    if config.windows.save:
        wanted |= Wanted.WINDOW_MAPS
    return wanted


def _examples(config: Config, listings: Listings) -> dict[str, StokesSource | None]:
    """Return a file that shows each map's pixels and fields: its own, or its first simulation."""
    first = {name: listings.get(f"maps.{name}.simulations", [None])[0] for name in config.maps}
    return {name: settings.file or first[name] for name, settings in config.maps.items()}


def sphere_of(config: Config) -> Pixelisation:
    """Find the pixels of a run, from its keys or the header of its first file."""
    return reader_for(config, _examples(config, list_simulations(config))).sphere


def _note_large_inputs(ledger: Ledger, config: Config, maps: Mapping[str, SurveyMap]) -> None:
    """Let the rows that were kept stand for a matrix, and their stamps for simulations."""
    for name, settings in config.maps.items():
        entry, step = maps[name], settings.filter
        # A run may take more of a map's simulations later, so run.json lists their stamps.
        ledger.note([settings.simulations])
        if entry.noise_maps and settings.noise:
            ledger.note([settings.noise.simulations], name, entry.noise_maps.stamps)
        if step and step.simulations:
            ledger.note([step.simulations.input, step.simulations.output], name, entry.filter_key)
        if step and step.matrix and entry.channel.filter:
            ledger.note([step.matrix], name, entry.channel.filter.key)


def read_survey(config: Config, team: Team) -> tuple[Survey, Config]:
    """Read this member's part of the survey. Also return the config, with what inputs settle."""
    check_group_settings(config)
    all_differences = takes_all_differences(config)
    listings = list_simulations(config)
    examples = _examples(config, listings)
    reader = reader_for(config, examples)
    bands, lmax, lmax_signal = resolve_bands(config, reader.sphere, transfer_band_counts(config))
    config = config.model_copy(update=reader.settled | {"lmax": lmax, "lmax_signal": lmax_signal})
    shapes = {name: shape_of(reader, examples[name], name, m) for name, m in config.maps.items()}
    sampling = plan_sampling(config, listings)
    fields = {name: shape.fields for name, shape in shapes.items()}
    check_settings(config, reader.sphere, fields, sampling.count)
    check_quadratic(config, shapes)

    balance(config, reader, shapes, team)
    reader.ledger = ledger = Ledger(team)
    grid, footprints = read_footprints(config, reader, shapes)
    memory = input_bytes(config, grid, shapes, footprints)
    remedy = "That is for its inputs alone. Ask for more memory or nodes, or lower the resolution."
    on_lead = max(memory.whole_steps.values(), default=0)
    require_room(team, memory.holds + memory.reading, remedy, on_lead)

    sky_model = load_sky(config, lmax_signal)
    sky = sky_model.sky if sky_model else None
    transfers = read_transfers(config, bands, lmax)
    loader, maps = MapLoader(config, grid, bands, sky, listings), {}
    for name, settings in config.maps.items():
        core = support_of(footprints[name].cores, grid)
        entry = MapInput(reader, grid, name, settings, shapes[name], core)
        maps[name], footprints[name] = loader.read(entry, footprints[name])
    reader.ledger = None  # simulations are read later, as their turns come
    trials = read_trials(config, loader.own_maps)
    maps = with_filter_keys(config, maps, transfers, trials)
    check_overlap(maps, team)
    check_coadds(config, maps)
    measured_noise = measure_noise(config, grid, bands, maps)
    for name, loaded in maps.items():
        if loaded.channel.noise is not None:
            log_depths(f"maps.{name}.noise", grid, loaded.channel.noise, loaded.support)

    if config.shared_weights:
        maps = with_shared_weights(config, grid, bands, sky, maps, footprints)

    survey = Survey(
        grid=grid,
        bands=bands,
        lmax=lmax,
        lmax_signal=lmax_signal,
        formalisms=config.formalisms,
        maps=WindowPlanner(config, grid, bands, sky).with_windows(maps, footprints),
        sky=sky_model,
        frame=reader.frame,
        splits=config.splits,
        coadds=bool(config.coadded),
        all_differences=all_differences,
        measured_noise=measured_noise,
        transfers=transfers,
        trials=trials,
        sampling=sampling,
        wanted=_wanted(config),
        memory=replace(memory, holds=memory.holds + operator_bytes(grid, maps)),
    )
    if team.size == 1:  # a team never serves the quadratic estimator
        survey, config = with_quadratic(config, survey, footprints)
    check_weights_for_fit(config, survey.model)
    _note_large_inputs(ledger, config, maps)
    survey = replace(survey, key=ledger.fingerprint(config))
    _ = survey.pairing  # its hashes take the whole team, and the root will ask for it alone
    return survey, config
