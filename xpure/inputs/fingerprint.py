"""The hash by which an output folder knows its run. It must not change between releases."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from xpure.config.schema import Config
from xpure.digest import digest
from xpure.inputs.footprint import Footprint
from xpure.records.survey import Survey

# Keys that change where or whether something is written, but no number.
PRESENTATION: Any = {
    "output": True,
    "cache": True,
    "plots": True,
    "sacc": True,
    "coupling": True,
    "windows": {"save"},
    "simulations": {"count"},
    "covariance": {"probes"},
}


def _without_paths(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_paths(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_without_paths(item) for item in value]
    return "path" if isinstance(value, Path) else value


def fingerprint(config: Config, survey: Survey, footprints: Mapping[str, Footprint]) -> str:
    """Of the settings and of what was read, so that moving a file changes nothing."""
    settings = config.model_dump(exclude=PRESENTATION, exclude_defaults=True)
    settings = {key: value for key, value in settings.items() if value != {}}
    contents: list[Any] = [survey.grid.pixels, survey.bands.edges, survey.sky]
    for name, entry in survey.maps.items():
        masks, given = footprints[name].masks, footprints[name].given
        contents += [
            entry.channel.key,
            entry.simulated.key,
            entry.observed and (entry.observed.t, entry.observed.p),
            [(mask.grid.pixels, mask.weights) for mask in dict.fromkeys(masks.values())],
            [s.terms for files in dict.fromkeys(given.values()) for s in files.sets.values()],
            entry.noise_maps.stamps if entry.noise_maps else [],
        ]
    return digest(_without_paths(settings), contents)
