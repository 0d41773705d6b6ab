"""Starting a run, from Python or from the command line."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from xpure.config.load import load_config
from xpure.errors import InputError
from xpure.parallel.world import World, connect
from xpure.pipeline.driver import Options, run_pipeline
from xpure.pipeline.journal import Journal, journal_of

ConfigSource = str | Path | Mapping[str, Any]


@contextmanager
def job() -> Iterator[tuple[World, Journal]]:
    world = connect()
    with journal_of(world.is_root) as journal, world.job():
        yield world, journal


def start(
    source: ConfigSource, output: str | Path | None, overrides: Iterable[str], options: Options
) -> Path:
    with job() as (world, journal):
        config = world.on_root(lambda: load_config(source, overrides))
        if output is not None:
            config = config.model_copy(update={"output": Path(output).expanduser().absolute()})
        if not isinstance(source, Mapping):
            options = replace(options, config_path=Path(source))
        run_pipeline(config, world, journal, options)
    assert config.output is not None
    return config.output


def run(
    config: ConfigSource,
    *,
    output: str | Path | None = None,
    threads: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Do what `xpure run` does, for a YAML file or a mapping, and return the output folder.

    Paths in a mapping count from the working folder. Under mpirun, every rank calls this.
    Raises InputError for a bad config or input.
    """
    if threads is not None and threads < 1:
        raise InputError(f"`threads` is {threads}. Use 1 or more, or None for all cores allowed.")
    return start(config, output, (), Options(threads=threads, overwrite=overwrite))
