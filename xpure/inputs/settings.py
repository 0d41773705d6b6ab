"""The config itself: from a file or a mapping, and back to text."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from xpure import limits
from xpure.config.parse import parse_config, parse_yaml
from xpure.config.schema import Config
from xpure.formats.text import dump_yaml, read_text

ConfigSource = str | Path | Mapping[str, Any]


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
    def paths(value: Any) -> Iterator[Path]:
        if isinstance(value, Path):
            yield value
        elif isinstance(value, Mapping | tuple):
            for item in value.values() if isinstance(value, Mapping) else value:
                yield from paths(item)

    return set(paths(config.model_dump(exclude={"output", "cache"})))
