"""The config itself: from a file or a mapping, and back to text."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from xpure import limits
from xpure.config.parse import parse_config, parse_yaml
from xpure.config.schema import Config
from xpure.formats.text import dump_yaml, read_text
from xpure.sources import InMemory, Source

ConfigSource = str | Path | Mapping[str, Any]
# Keys that say how a run goes, and have no bearing on finished results.
RUNNING_KEYS = ("output", "cache", "parallel")


def read_keys(source: ConfigSource) -> tuple[Any, str, Path]:
    """Return a config's keys unchecked, its name in messages, and where its paths count from."""
    if isinstance(source, Mapping):
        return source, "config", Path.cwd()
    path = Path(source).expanduser()
    text = read_text(path, "the config", limits.CONFIG_BYTES, strict=True)
    return parse_yaml(text, str(path)), str(path), path.absolute().parent


def load_config(
    source: ConfigSource, overrides: Iterable[str] = (), *, arrays: bool = False
) -> Config:
    """Read and check a config. Its paths come back absolute, and its `output` set."""
    config = parse_config(*read_keys(source), overrides, arrays=arrays)
    name = "xpure" if isinstance(source, Mapping) else Path(source).stem
    return config.model_copy(update={"output": config.output or Path.cwd() / "runs" / name})


def parse_stored_config(text: str, folder: Path | None) -> Config:
    """Check the resolved config of some results, which came from a `folder` or from memory."""
    label = str(folder / "config.yaml") if folder else "the config of the results"
    return parse_config(parse_yaml(text, label), label, folder or Path.cwd(), (), arrays=False)


def source_text(source: Source) -> str:
    """Name an input as a resolved config does. What stood for an array there still does."""
    return InMemory.NAME if Path(str(source)).name == InMemory.NAME else str(source)


def config_keys(config: Config) -> dict[str, Any]:
    """Return the resolved config as plain keys and values."""
    return config.model_dump(mode="json", exclude_none=True, context=source_text)


def flattened(keys: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the values within all sections, by dotted names such as "theory.r"."""
    values: dict[str, Any] = {}
    for key, value in keys.items():
        is_section = isinstance(value, Mapping)
        values |= flattened(value, f"{prefix}{key}.") if is_section else {prefix + key: value}
    return values


def config_text(config: Config) -> str:
    """Return the resolved config as YAML, which runs again as it is."""
    return dump_yaml(config_keys(config))


def input_sources(config: Config) -> list[Source]:
    """List every file, pattern of files and array that a config names."""
    sources: list[Source] = []
    config.model_dump(context=sources.append)
    return sources
