"""The memory of the inputs, and the steps that need whole maps on one rank."""

from collections.abc import Mapping

from xpure.config.schema import Config
from xpure.inputs.maps.footprint import Footprint
from xpure.inputs.maps.map_input import MapShape
from xpure.records.survey import CONVERTING, SurveyMap
from xpure.sphere.grids.grid import Grid

READING_BYTES = 40  # for each pixel, beside the map that is read


def held_bytes(
    config: Config, grid: Grid, shapes: Mapping[str, MapShape], footprints: Mapping[str, Footprint]
) -> float:
    total = 8.0 * grid.total
    for mask in {mask for footprint in footprints.values() for mask in footprint.masks.values()}:
        total += 8 * mask.grid.total * ((mask.grid is not grid) + (mask.weights is not None))
    for name, settings in config.maps.items():
        noise = settings.noise
        is_uneven = bool(noise and (noise.hits or noise.from_splits))
        noise_maps = 6 if noise and (noise.covariance or noise.ivar) else 2 * is_uneven
        total += grid.total * (
            4 + 8 * (noise_maps + len(shapes[name].fields) * bool(settings.file))
        )
    return total


def operator_bytes(grid: Grid, maps: Mapping[str, SurveyMap]) -> float:
    held = {
        own for e in maps.values() for own in (e.channel.filter, e.templates) if own is not None
    }
    return sum(grid.team.collect(sum(own.nbytes for own in held)))


def whole_steps(config: Config, grid: Grid, shapes: Mapping[str, MapShape]) -> dict[str, float]:
    """What the lead of a team does alone, with its bytes."""
    steps, lmax = {}, grid.sphere.band_limit
    if finest := max((own.sphere.size for own in shapes.values() if own.is_converted), default=0):
        steps[CONVERTING] = 120 * grid.total * finest / grid.sphere.size + 48 * lmax**2
    groups = ([config.maps[name].noise for name in own] for own in config.splits.values())
    measured = [own for own in groups if all(noise and noise.from_splits for noise in own)]
    if splits := max(map(len, measured), default=0):
        steps["`noise: from_splits`"] = (80 * splits + 64) * grid.total
    return steps
