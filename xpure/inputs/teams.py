"""How many ranks read the inputs together, and which rings each of them takes."""

import logging
from collections.abc import Mapping

from xpure.config.schema import Config
from xpure.inputs.maps.footprint import read_footprints
from xpure.inputs.maps.map_input import MapShape
from xpure.inputs.maps.reader import MapReader
from xpure.journal import muted
from xpure.names import QUADRATIC
from xpure.sphere.distributed.team import Team, Zone
from xpure.sphere.grids.pixelisation import Pixelisation

log = logging.getLogger(__name__)

SMALL_SPHERE = 200_000  # pixels, up to which one rank is done before a team could gain


def has_matrix(config: Config) -> bool:
    """Say whether the filter of any map is an observation matrix."""
    return any(settings.filter and settings.filter.matrix for settings in config.maps.values())


def fixed_size(config: Config, ranks: int) -> int | None:
    """Return the size of the teams in every stage, or None if that is left to the plan."""
    asked = config.parallel.ranks_per_task
    if asked == "auto":
        return 1 if has_matrix(config) else None
    size = ranks if asked == "all" else min(asked, ranks)
    if size > 1 and has_matrix(config):
        log.warning("an observation matrix needs whole maps, so `ranks_per_task` is taken to be 1.")
        return 1
    return size


def working_ranks(config: Config, ranks: int) -> int:
    """Return how many of the ranks fill whole teams, and warn of any that are left over."""
    size = fixed_size(config, ranks) or 1
    if idle := ranks % size:
        log.warning(
            "%d of the %d ranks stay idle, as teams of %d leave them over. Set "
            "`parallel.ranks_per_task` to auto, or to a divisor of %d.",
            idle, ranks, size, ranks,
        )  # fmt: skip
    return ranks - idle


def reading_size(config: Config, sphere: Pixelisation, ranks: int) -> int:
    """Return the size of the team that first reads the inputs.

    The quadratic estimator works on what is read first, and needs it whole.
    """
    if QUADRATIC in config.formalisms:
        return 1
    return fixed_size(config, ranks) or (ranks if sphere.size > SMALL_SPHERE else 1)


def balance(config: Config, reader: MapReader, shapes: Mapping[str, MapShape], team: Team) -> None:
    """Give the reader a zone that evens out the observed pixels, from a first look at the masks."""
    if team.size > 1:
        rings = reader.sphere.rings
        reader.zone = Zone.balanced(team, rings.first_pixel, rings.nphi)
        with muted():
            grid, _ = read_footprints(config, reader, shapes)
        reader.zone = Zone.balanced(team, rings.first_pixel, grid.counts)
