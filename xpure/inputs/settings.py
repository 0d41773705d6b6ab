"""The config itself: from a file or a mapping, and back to text or a hash."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from xpure import limits
from xpure.config.parse import parse_config, parse_yaml
from xpure.config.schema import Config
from xpure.digest import digest
from xpure.formats.text import dump_yaml, read_text
from xpure.inputs.maps.footprint import Footprint
from xpure.records.survey import Survey

ConfigSource = str | Path | Mapping[str, Any]

# Keys that change how a run goes or what it writes, but no number.
PRESENTATION: Any = {
    **dict.fromkeys(("output", "cache", "plots", "sacc", "parallel"), True),
    "coupling": {"write_unbinned"},
    "windows": {"save"},
    "simulations": {"count"},
    "covariance": {"probes"},
}


def load_config(
    source: ConfigSource, overrides: Iterable[str] = (), *, arrays: bool = False
) -> Config:
    """Paths come back absolute, and `output` set."""
    if isinstance(source, Mapping):
        label, folder, name, data = "config", Path.cwd(), "xpure", source
    else:
        path = Path(source).expanduser()
        label, folder, name = str(path), path.absolute().parent, path.stem
        data = parse_yaml(read_text(path, "the config", limits.CONFIG_BYTES, strict=True), label)
    config = parse_config(data, label, folder, overrides, arrays=arrays)
    return config.model_copy(update={"output": config.output or Path.cwd() / "runs" / name})


def config_text(config: Config) -> str:
    return dump_yaml(config.model_dump(mode="json", exclude_none=True))


def input_paths(config: Config) -> set[Path]:
    paths: set[Path] = set()
    config.model_dump(context=paths.add)
    return paths


def fingerprint(config: Config, survey: Survey, footprints: Mapping[str, Footprint]) -> str:
    """The hash by which an output folder knows its run, and so the same in every release.

    It is of the settings and of what was read, so that moving a file changes nothing.
    """
    settings = config.model_dump(
        exclude=PRESENTATION, exclude_defaults=True, context=lambda _: "path"
    )
    settings = {key: value for key, value in settings.items() if value != {}}
    sky = survey.sky and (survey.sky.spectra if len(survey.sky) > 1 else survey.sky.cmb)
    parted = survey.grid.team.parted
    contents: list[Any] = [parted(survey.grid.pixels), survey.bands.edges, sky]
    for name, entry in survey.maps.items():
        masks, given = footprints[name].masks, footprints[name].given
        maps = [
            entry.observed and (entry.observed.t, entry.observed.p),
            [(mask.grid.pixels, mask.weights) for mask in dict.fromkeys(masks.values())],
            [s.terms for files in dict.fromkeys(given.values()) for s in files.sets.values()],
        ]
        stamps = entry.noise_maps.stamps if entry.noise_maps else []
        contents += [entry.channel.key, entry.simulated.key, *parted(maps), stamps]
        contents += [entry.filter_key] * bool(entry.filter_key)
        contents += [entry.templates.key] if entry.templates and config.maps[name].templates else []
    return digest(settings, contents + [survey.grid.sphere] * (config.nside is None))
