"""The user's own simulations, and how many realisations and trace probes a run takes."""

import glob
import logging
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from xpure import limits
from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.inputs.instrument.filters import MapFilter
from xpure.inputs.maps.map_input import MapInput
from xpure.records.survey import Sampling, Support
from xpure.sources import InMemory, StokesSource, map_dimensions
from xpure.sphere.stokes import Stokes

log = logging.getLogger(__name__)

# The simulations that each key of the config stands for, by that key.
Listings = Mapping[str, Sequence[StokesSource]]


def _natural_order(name: str) -> list[int | str]:
    """Return a sorting key by which sim_9 comes before sim_10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]


def matching(pattern: StokesSource, key: str) -> Sequence[StokesSource]:
    """List the files that a pattern with * or ? matches, in the order of their numbers.

    An array is split along its first axis.
    """
    if isinstance(pattern, InMemory):
        dimensions = map_dimensions(pattern.values, 3)
        if dimensions < 2 or (dimensions < 3 and len(pattern.values) <= 3):
            raise InputError(f"`{key}` may be one map, or several of T alone. Give a list of maps.")
        return [InMemory(maps) for maps in pattern.values]
    if isinstance(pattern, tuple):  # a pattern for each Stokes parameter
        listed: list[Any] = [matching(part, key) for part in pattern]
        numbers = [
            [numbers_in(part, path) for path in paths] for part, paths in zip(pattern, listed)
        ]
        if any(others != numbers[0] for others in numbers):
            raise InputError(
                f"the patterns of `{key}` match files of different numbers. Complete them."
            )
        return list(zip(*listed))
    found = glob.glob(str(pattern).replace("[", "[[]"))  # noqa: PTH207
    if not found:
        raise InputError(f"`{key}`: no file matches {pattern}. Put * where the names differ.")
    return [Path(name) for name in sorted(found, key=_natural_order)]


def numbers_in(pattern: StokesSource, path: StokesSource) -> list[int]:
    """Return the numbers in the parts of a path that the pattern's wildcards stand for."""
    if isinstance(pattern, tuple) and isinstance(path, tuple):
        pattern, path = pattern[0], path[0]
    # Each run of wildcards becomes a group of the regular expression.
    match = re.fullmatch(re.sub(r"(\\[*?])+", "([^/]*)", re.escape(str(pattern))), str(path))
    return list(map(int, re.findall(r"\d+", " ".join(match.groups())))) if match else []


def list_simulations(config: Config) -> Listings:
    """List the user's own simulations of all maps, and of their noise."""
    patterns = {f"maps.{name}.simulations": m.simulations for name, m in config.maps.items()}
    patterns |= {
        f"maps.{n}.noise.simulations": m.noise.simulations
        for n, m in config.maps.items()
        if m.noise
    }
    listings = {key: matching(pattern, key) for key, pattern in patterns.items() if pattern}
    for key, listed in listings.items():
        if not 0 < len(listed) <= limits.REALISATIONS:
            raise InputError(f"`{key}` has {len(listed)} maps. Give 1 to {limits.REALISATIONS}.")
    return listings


def _realisation_count(config: Config, listings: Listings) -> int:
    """Return `simulations.count`, or by default the number of the user's own simulations.

    The files that make one realisation of all maps must carry the same numbers.
    """
    count = config.simulations.count
    # Simulations of whole maps settle the count. Those of noise alone only limit it.
    full = {f"maps.{n}.simulations": m.simulations for n, m in config.maps.items() if m.simulations}
    available = {key: len(listings[key]) for key in full or listings}
    numbered = [
        [(numbers_in(pattern, path), path) for path in listings[key][:count]]
        for key, pattern in full.items()
        if not isinstance(pattern, InMemory)
    ]
    for files in zip(*numbered):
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


def plan_sampling(config: Config, listings: Listings) -> Sampling:
    """Settle the numbers of realisations and of trace probes."""
    return Sampling(
        count=_realisation_count(config, listings),
        probes=config.covariance.least_probes,
        seed=config.simulations.seed,
        mock_data=config.simulations.mock_data,
        precision=config.coupling.precision,
        trace_precision=config.covariance.wanted_precision,
    )


def _stamp(source: StokesSource) -> object:
    """Return what changes when a simulation does: its name, size and time, or its array."""
    if isinstance(source, Path):
        return source.name, source.stat().st_size, source.stat().st_mtime_ns
    return source.values if isinstance(source, InMemory) else list(map(_stamp, source))


class MapReading(NamedTuple):
    """How further files of a map are read: as its `owner`, through its filter, on its support."""

    owner: MapInput
    support: Support
    map_filter: MapFilter

    def read(self, source: StokesSource, label: str, *, describe: bool = False) -> Stokes:
        """Read, filter and clean one file. `label` names it in messages."""
        maps = self.map_filter.on_file(self.owner.read(source, describe=describe), label)
        self.owner.clean(maps, self.support, label, maskable=False)
        return maps


class OwnMaps:
    """The user's own simulations of a map, each read when its turn comes.

    All headers are checked at the start, so that none can fail hours into a run.
    """

    def __init__(self, key: str, sources: Sequence[StokesSource], reading: MapReading) -> None:
        self.key, self.sources, self.reading = key, sources, reading
        ends = " to ".join(end.name for end in (sources[0], sources[-1]) if isinstance(end, Path))
        log.info("%s: %d maps%s", key, len(sources), f", from {ends}" if ends else "")
        self.paths = [
            reading.owner.open(source, describe=source is sources[0])[0].path for source in sources
        ]
        self.stamps = list(map(_stamp, sources))

    def read(self, index: int) -> Stokes:
        """Read one simulation onto the grid, in uK."""
        return self.reading.read(
            self.sources[index], label=f"{self.paths[index]} (number {index} of `{self.key}`)"
        )
