"""The memory of the inputs, and the steps that need whole maps on one rank."""

from collections.abc import Mapping

from xpure.config.schema import Config
from xpure.inputs.instrument.split_noise import trial_draws
from xpure.inputs.maps.footprint import Footprint
from xpure.inputs.maps.map_input import MapShape
from xpure.records.survey import InputBytes, SurveyMap
from xpure.sphere.grids.grid import Grid

READING_BYTES = 40  # for each pixel, beside the map that is read


def _held_bytes(
    config: Config, grid: Grid, shapes: Mapping[str, MapShape], footprints: Mapping[str, Footprint]
) -> float:
    """Add up the grid, the masks, and each map with its noise and its support."""
    total = 8.0 * grid.total
    for mask in {mask for footprint in footprints.values() for mask in footprint.masks.values()}:
        total += 8 * mask.grid.total * sum((mask.grid is not grid, mask.weights is not None))
    for name, settings in config.maps.items():
        noise, maps = settings.noise, len(shapes[name].fields) if settings.file else 0
        if noise and (noise.covariance or noise.ivar):
            maps += 6
        elif noise and (noise.hits or noise.from_splits):
            maps += 2
        total += grid.total * (4 + 8 * maps)
    return total


def input_bytes(
    config: Config, grid: Grid, shapes: Mapping[str, MapShape], footprints: Mapping[str, Footprint]
) -> InputBytes:
    """Estimate the memory of the inputs before they are read, without filters and templates."""
    steps, converting = {}, 0.0
    if finest := max((s.sphere.size for s in shapes.values() if s.is_converted), default=0):
        converting = 120 * grid.total * finest / grid.sphere.size + 48 * grid.sphere.band_limit**2
        steps["converting maps"] = converting
    if splits := max(map(len, config.measuring_noise.values()), default=0):
        if any(settings.filter for settings in config.maps.values()):
            splits += 2 * trial_draws(grid)
        steps["`noise: from_splits`"] = (80 * splits + 64) * grid.total
    held = _held_bytes(config, grid, shapes, footprints)
    return InputBytes(held, READING_BYTES * grid.total, converting, steps)


def operator_bytes(grid: Grid, maps: Mapping[str, SurveyMap]) -> float:
    """Add up the distinct filters and templates of a whole team."""
    held = {step for entry in maps.values() for step in (entry.channel.filter, entry.templates)}
    return sum(grid.team.collect(sum(step.nbytes for step in held if step is not None)))
