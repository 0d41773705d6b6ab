"""Everything that a run reads, checked and brought onto the grid."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from xpure.arrays import Array
from xpure.config import limits
from xpure.config.schema import Config, FilesWindow
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.estimator.decoupling import check_transfer
from xpure.estimator.design import WindowSet
from xpure.estimator.names import FIELDS, roles_of
from xpure.estimator.noise import Noise
from xpure.estimator.pseudo import Stokes
from xpure.formats.cache import digest
from xpure.pipeline.instrument import NoiseReading, load_beam, load_theory, read_noise
from xpure.pipeline.layout import Layout
from xpure.pipeline.map_files import Support, clean, file_numbers, matching_files, open_stokes
from xpure.pipeline.sources import Sources
from xpure.sphere.grid import Grid
from xpure.sphere.pixel_window import pixel_window
from xpure.stats.simulation import Channel
from xpure.stats.theory import rotated
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SurveyMap:
    """`channel` is the model that the analysis assumes, `simulated` the one that is drawn from."""

    channel: Channel
    simulated: Channel
    beam: Array
    observed: Stokes | None
    support: Support
    masks: dict[str, Mask]
    file_windows: dict[str, list[WindowSet]]
    simulation_files: list[Path]
    noise_files: list[Path]


@dataclass(frozen=True, eq=False)
class Survey:
    """`sky` is the theory before `theory.rotation_deg`; `count` is that of the realisations."""

    config: Config
    sources: Sources
    grid: Grid
    bands: Bands
    lmax: int
    lmax_signal: int
    maps: dict[str, SurveyMap]
    sky: Array | None
    count: int

    @property
    def angle(self) -> float:
        return float(np.radians(self.config.theory.rotation_deg)) if self.config.theory else 0.0

    @property
    def rotated_sky(self) -> Array:
        assert self.sky is not None
        return rotated(self.sky, self.angle)


def channel_digest(channel: Channel) -> str:
    noise = None if channel.noise is None else channel.noise.covariance
    return digest(channel.name, channel.fields, channel.transfer, noise)


def _kind(role: str) -> str:
    return "T" if role == "temperature" else "P"


def _support(grid: Grid, masks: dict[str, Mask]) -> Support:
    support: Support = {}
    for role, mask in masks.items():
        inside = support.setdefault(_kind(role), np.zeros(grid.size, bool))
        inside[grid.places(mask.grid.pixels)] = True
    return support


def _without_bad_pixels(
    layout: Layout,
    name: str,
    masks: dict[str, Mask],
    maps: Stokes | None,
    noises: list[NoiseReading],
) -> dict[str, Mask]:
    result = dict(masks)
    for role, mask in masks.items():
        bad = np.zeros(layout.grid.size, bool)
        if maps is not None:
            bad |= np.isnan(getattr(maps, _kind(role).lower()))
        for noise in noises:
            bad |= noise.unknown(_kind(role))
        bad = bad[layout.grid.places(mask.grid.pixels)]
        key, window = layout.config.window(name, role)
        if bad.all() or (bad.any() and isinstance(window, FilesWindow)):
            raise InputError(
                f"`maps.{name}` has {np.count_nonzero(bad)} bad pixels under `{key}`, which cannot "
                "lose them. Check the map, and make the window 0 there."
            )
        if bad.any():
            log.info(
                "  maps.%s: %d bad pixels leave the %s mask", name, np.count_nonzero(bad), role
            )
            result[role] = mask.restricted(~bad)
    return result


def _file_windows(
    layout: Layout, name: str, role: str, made: dict[int, WindowSet]
) -> list[WindowSet]:
    """One set for each solved band. Guards that have no file take that of their neighbour."""
    entries, bands = layout.window_files[name, role], layout.bands
    if len(entries) not in (1, bands.reported_count, len(bands)):
        raise InputError(
            f"`{layout.config.window(name, role)[0]}.spin0` lists {len(entries)} files. Give one, "
            f"or one for each of the {bands.reported_count} bands of `bins`, or {len(bands)} with "
            "the guard bands."
        )
    for entry in entries:
        if id(entry) not in made:
            made[id(entry)] = WindowSet(*(layout.grid.embed(w.pixels, w.values) for w in entry))
    return [made[id(entries[index])] for index in bands.spread(len(entries))]


def _listed_files(layout: Layout, name: str, pattern: Path | None, key: str) -> list[Path]:
    """Their headers are all checked now, so that none can fail hours into the run."""
    if pattern is None:
        return []
    paths = matching_files(pattern, key)
    if len(paths) > limits.REALISATIONS:
        raise InputError(f"`{key}` matches {len(paths)} files; the limit is {limits.REALISATIONS}.")
    log.info("  %s: %d files, from %s to %s", key, len(paths), paths[0].name, paths[-1].name)
    for path in paths:
        file = open_stokes(
            layout.sources, path, name, layout.config.maps[name], layout.fields[name]
        )
        if path == paths[0]:
            file.describe(layout.sources)
    return paths


def _read_map(layout: Layout, name: str, made: dict[int, WindowSet]) -> SurveyMap:
    config, sources, grid = layout.config, layout.sources, layout.grid
    settings, key, fields = config.maps[name], f"maps.{name}", layout.fields[name]

    window = pixel_window(grid.nside, layout.lmax_signal) if config.pixel_window else 1
    beam = simulated_beam = load_beam(settings.beam, f"{key}.beam", layout.lmax_signal)
    if settings.simulated_beam is not None:
        simulated_beam = load_beam(
            settings.simulated_beam, f"{key}.simulated_beam", layout.lmax_signal
        )
    used = [FIELDS.index(field) for field in fields]
    check_transfer((beam * window)[used], layout.bands.edges[0], layout.bands.top, f"`{key}`")

    observed = None
    if settings.file is not None:
        file = open_stokes(sources, settings.file, name, settings, fields)
        file.describe(sources)
        observed = file.read(sources, grid)
    readings = {
        which: read_noise(
            sources, grid, getattr(settings, which), f"{key}.{which}", settings, fields
        )
        for which in ("noise", "simulated_noise")
    }
    roles = roles_of(config.formalisms, fields)
    masks = {role: layout.masks[name, role] for role in roles}
    if settings.bad_pixels == "mask":
        masks = _without_bad_pixels(
            layout, name, masks, observed, [r for r in readings.values() if r]
        )
    support = _support(grid, masks)
    if observed is not None:
        fit = clean(observed, grid, support, str(settings.file), name, settings.remove)
        if fit is not None:
            log.info("  %s: removed from T, in uK (monopole, x, y, z): %s", key, np.round(fit, 3))
    noise: dict[str, Noise] = {k: r.finish(support, name) for k, r in readings.items() if r}

    channel = Channel(name, fields, beam * window, noise.get("noise"))
    noise_pattern = settings.noise.simulations if settings.noise else None
    return SurveyMap(
        channel=channel,
        simulated=replace(
            channel,
            transfer=simulated_beam * window,
            noise=noise.get("simulated_noise", channel.noise),
        ),
        beam=beam,
        observed=observed,
        support=support,
        masks=masks,
        file_windows={
            r: _file_windows(layout, name, r, made)
            for r in roles
            if (name, r) in layout.window_files
        },
        simulation_files=_listed_files(layout, name, settings.simulations, f"{key}.simulations"),
        noise_files=_listed_files(layout, name, noise_pattern, f"{key}.noise.simulations"),
    )


def realisation_count(config: Config) -> int:
    """`simulations.count`, or by default as many as the users' own simulations."""
    count = config.simulations.count
    full = {f"maps.{n}.simulations": m.simulations for n, m in config.maps.items() if m.simulations}
    noise = {
        f"maps.{n}.noise.simulations": m.noise.simulations
        for n, m in config.maps.items()
        if m.noise and m.noise.simulations
    }
    available = {key: len(matching_files(path, key)) for key, path in (full or noise).items()}
    listed = [
        [(file_numbers(p, f), f) for f in matching_files(p, k)[:count]] for k, p in full.items()
    ]
    for files in zip(*listed):
        odd = next((path for numbers, path in files if numbers != files[0][0]), None)
        if odd is not None:
            raise InputError(
                f"{files[0][1]} and {odd} would be taken for one sky, but their numbers differ. "
                "Supply the missing file, or give the simulations of all maps the same numbers."
            )
    if full and count is None:
        if len(set(available.values())) > 1:
            raise InputError(
                f"the maps have different numbers of simulations, {available}, so they cannot be "
                "matched. Complete them, or set `simulations.count` to use the first ones."
            )
        return min(available.values())
    for key, number in available.items():
        if (count or 0) > number:
            raise InputError(
                f"`simulations.count` is {count}, but `{key}` matches {number} files. Lower it."
            )
    return count or 0


def read_survey(layout: Layout, count: int) -> Survey:
    config = layout.config
    sky = None if config.theory is None else load_theory(config.theory, layout.lmax_signal)
    made: dict[int, WindowSet] = {}
    maps = {name: _read_map(layout, name, made) for name in config.maps}
    return Survey(
        config,
        layout.sources,
        layout.grid,
        layout.bands,
        layout.lmax,
        layout.lmax_signal,
        maps,
        sky,
        count,
    )
