"""Reads all inputs, cheap ones first, so that a mistake is found before heavy work."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from xpure.arrays import Flags
from xpure.config.schema import Config
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import check_transfer
from xpure.inputs.bands import bands_in, resolve_bands
from xpure.inputs.conflicts import check_overlap, check_settings
from xpure.inputs.fingerprint import fingerprint
from xpure.inputs.footprint import Footprint, read_footprints
from xpure.inputs.map_reader import MapReader, reader_for
from xpure.inputs.maps import clean, fields_of, open_stokes
from xpure.inputs.noise import NoiseReading, read_noise
from xpure.inputs.simulations import Listings, OwnMaps, list_simulations, plan_sampling
from xpure.inputs.spectra import load_beam, load_theory
from xpure.inputs.windows import WindowPlanner
from xpure.instrument.channel import Channel
from xpure.names import FIELDS
from xpure.parallel.resources import require_memory
from xpure.records.survey import Survey, SurveyMap, Wanted
from xpure.sphere.grid import Grid
from xpure.sphere.stokes import Stokes

log = logging.getLogger(__name__)

READING_BYTES_PER_PIXEL = 64  # beside what is kept


def _held_bytes(
    config: Config, grid: Grid, fields: Mapping[str, str], footprints: Mapping[str, Footprint]
) -> float:
    total = 8.0 * grid.size
    for mask in {mask for footprint in footprints.values() for mask in footprint.masks.values()}:
        total += 8 * mask.grid.size * ((mask.grid is not grid) + (mask.weights is not None))
    for name, settings in config.maps.items():
        noise = settings.noise
        noise_maps = 0 if noise is None else 6 if noise.covariance else 2 if noise.hits else 0
        total += grid.size * (2 + 8 * (noise_maps + len(fields[name]) * bool(settings.file)))
    return total


def _unknown(grid: Grid, maps: Stokes | None, noises: Iterable[NoiseReading], part: str) -> Flags:
    bad = np.zeros(grid.size, bool)
    if maps is not None and (values := maps.t if part == "T" else maps.p) is not None:
        bad |= np.isnan(values)
    for noise in noises:
        bad |= noise.unknown(part)
    return bad


@dataclass(frozen=True, eq=False)
class _MapLoader:
    """What all maps of a run have in common."""

    config: Config
    reader: MapReader
    listings: Listings
    grid: Grid
    bands: Bands
    lmax_signal: int
    planner: WindowPlanner

    def load(self, name: str, fields: str, footprint: Footprint) -> tuple[SurveyMap, Footprint]:
        """The map, and its footprint without any bad pixels."""
        reader, grid, lmax = self.reader, self.grid, self.lmax_signal
        settings, key = self.config.maps[name], f"maps.{name}"

        pixels = grid.sphere.window(lmax) if self.config.pixel_window else 1
        beam = simulated_beam = load_beam(settings.beam, f"{key}.beam", lmax)
        if settings.simulated_beam is not None:
            simulated_beam = load_beam(settings.simulated_beam, f"{key}.simulated_beam", lmax)
        used = [FIELDS.index(field) for field in fields]
        check_transfer((beam * pixels)[used], self.bands.edges[0], self.bands.top, f"`{key}`")

        observed = None
        if settings.file is not None:
            file = open_stokes(reader, settings.file, name, settings, fields)
            file.describe(reader)
            observed = file.read(reader, grid)
        readings = {
            which: reading
            for which in ("noise", "simulated_noise")
            if (
                reading := read_noise(
                    reader, grid, getattr(settings, which), f"{key}.{which}", settings, fields
                )
            )
        }
        if settings.bad_pixels == "mask":
            bad = {part: _unknown(grid, observed, readings.values(), part) for part in "TP"}
            footprint = footprint.without(bad, grid, self.config, name)
        support = footprint.support(grid)
        if observed is not None:
            fit = clean(observed, grid, support, file.file.label, name, settings.remove)
            if fit is not None:
                log.info(
                    "  %s: removed from T, in uK (monopole, x, y, z): %s", key, np.round(fit, 3)
                )
        noise = {which: reading.finish(grid, support, name) for which, reading in readings.items()}

        def own_maps(listing: str) -> OwnMaps | None:
            if listing not in self.listings:
                return None
            maps = OwnMaps(self.listings[listing], reader, grid, support, name, settings, fields)
            maps.check(listing)
            return maps

        channel = Channel(name, fields, beam * pixels, noise.get("noise"))
        return SurveyMap(
            channel=channel,
            simulated=Channel(
                name, fields, simulated_beam * pixels, noise.get("simulated_noise", channel.noise)
            ),
            beam=beam,
            support=support,
            windows={role: self.planner.of(channel, footprint, role) for role in footprint.masks},
            observed=observed,
            simulations=own_maps(f"{key}.simulations"),
            noise_maps=own_maps(f"{key}.noise.simulations"),
            premultiplied=settings.premultiplied,
            add_noise=settings.add_noise,
            frequency_ghz=settings.frequency_ghz,
        ), footprint


def read_survey(config: Config) -> tuple[Survey, Config]:
    """The survey, and the config with the defaults that the inputs settle."""
    listings = list_simulations(config)
    samples = {
        n: m.file or listings.get(f"maps.{n}.simulations", [None])[0]
        for n, m in config.maps.items()
    }
    reader = reader_for(config, samples)
    bands, lmax, lmax_signal = resolve_bands(config, reader.sphere)
    config = config.model_copy(
        update={"nside": reader.sphere.nside, "lmax": lmax, "lmax_signal": lmax_signal}
    )
    fields = {n: fields_of(reader, samples[n], n, m) for n, m in config.maps.items()}
    sampling = plan_sampling(config, listings)
    check_settings(config, reader.sphere, fields, sampling.count)
    test_bands = bands_in(bands, config.null_tests, "null_tests")
    angle_bands = bands_in(bands, config.rotation, "rotation")

    grid, footprints = read_footprints(config, reader, fields)
    nbytes = _held_bytes(config, grid, fields, footprints)
    require_memory(
        nbytes + READING_BYTES_PER_PIXEL * grid.size,
        1,
        "That is for its inputs alone. Ask for more memory, or lower `nside`.",
    )
    sky = None if config.theory is None else load_theory(config.theory, lmax_signal)
    planner = WindowPlanner(config, grid, bands, sky)
    loader, maps = _MapLoader(config, reader, listings, grid, bands, lmax_signal, planner), {}
    for name in config.maps:
        maps[name], footprints[name] = loader.load(name, fields[name], footprints[name])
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
    )
    return replace(survey, key=fingerprint(config, survey, footprints)), config
