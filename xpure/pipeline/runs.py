"""The one way through, which every front door takes: config -> Survey -> Results -> folder."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from xpure.config.schema import Config
from xpure.inputs.analysis.trial_skies import plan_trial_skies
from xpure.inputs.settings import ConfigSource, config_text, input_paths, load_config
from xpure.inputs.teams import working_ranks
from xpure.journal import Journal, listening, stage
from xpure.outputs.exports.sacc import write_sacc
from xpure.outputs.exports.trial_maps import check_vacant, write_set
from xpure.outputs.summary import log_results
from xpure.outputs.tables.files import read_results, write_results
from xpure.outputs.tables.folder import OutputFolder, check_disk, default_cache, new_record
from xpure.parallel.resources import cores_per_rank, default_threads, peak_memory, thread_limit
from xpure.parallel.world import World, connect
from xpure.pipeline.loading import Reading
from xpure.records.results import Results
from xpure.records.survey import Survey
from xpure.stages.sequence import compute, fill_cache
from xpure.tasks.cache import DiskCache
from xpure.tasks.cache_upkeep import lease
from xpure.tasks.context import Context, Part
from xpure.version import __version__

log = logging.getLogger(__name__)

REPORT_BYTES = 4e6  # with its figures, typically


@dataclass(frozen=True)
class Options:
    """How to run into a folder. None of this changes a number."""

    output: str | Path | None = None
    overrides: Iterable[str] = ()
    threads: int | None = None
    overwrite: bool = False
    dry_run: bool = False
    setup_only: bool = False
    part: tuple[int, int] | None = None


@contextmanager
def job() -> Iterator[tuple[World, Journal]]:
    world = connect()
    with listening(Journal(world.is_root)) as journal, world.job():
        yield world, journal


def choose_threads(world: World, asked: int | None) -> int:
    cores = cores_per_rank(world)
    threads = asked or default_threads(cores)
    log.info("xpure %s on %d rank(s) with %d thread(s) each", __version__, world.size, threads)
    if threads > cores:
        log.warning(
            "ranks x threads exceeds the cores allowed (%.2g a rank), which is slow.", cores
        )
    return threads


def in_memory(config: Config, journal: Journal, threads: int | None, quiet: bool) -> Results:
    """In this process alone, and without a file."""
    context = Context(choose_threads(World(), threads), in_memory=True, quiet=quiet)
    with thread_limit(context.threads):
        with stage("Inputs") as told:
            reading = Reading(config, context)
            details = tuple(told)
        results = compute(reading.inputs())
    assert results is not None
    log_results(results)
    text = config_text(reading.config.model_copy(update={"output": None}))
    return replace(results, inputs=details, warnings=tuple(journal.warnings), config=text)


def into_folder(source: ConfigSource, options: Options) -> Path:
    """On all ranks. Returns the output folder."""
    started = time.monotonic()
    with job() as (everyone, journal):
        config = everyone.on_root(lambda: load_config(source, options.overrides))
        output = Path(options.output or str(config.output)).expanduser().absolute()
        config = config.model_copy(update={"output": output})
        with everyone.first(working_ranks(config, everyone.size)) as world:
            if world is not None and _run(source, config, options, world, journal):
                _log_end(world, time.monotonic() - started, output)
    return output


def _run(
    source: ConfigSource, config: Config, options: Options, world: World, journal: Journal
) -> bool:
    """Whether it wrote results."""
    output = Path(str(config.output))
    cache = DiskCache(world.on_root(lambda: config.cache or default_cache(output)))
    threads, part = choose_threads(world, options.threads), Part(*options.part or ())

    def open_folder() -> OutputFolder:
        record, text = new_record(reading.survey, list(told)), config_text(reading.config)
        path = None if isinstance(source, Mapping) else Path(source)
        folder = OutputFolder(output, record, text, path, input_paths(config), options.overwrite)
        folder.check()
        written = reading.plan.written + REPORT_BYTES * config.plots
        check_disk(output, written, cache.folder, reading.plan.cached)
        if not (options.dry_run or options.setup_only or options.part):
            folder.claim()
            journal.keep_in(output / "run.log")
        return folder

    with thread_limit(threads):
        with stage("Inputs") as told:
            reading = Reading(config, Context(threads, world, cache, part))
            folder = world.on_root(open_folder)
            inputs = None if options.dry_run else reading.inputs()
        if inputs is None:
            log.info("The inputs are in order. Nothing was computed or written.")
            return False
        with lease(cache.folder) if world.is_root else nullcontext():
            if options.setup_only or options.part:
                fill_cache(inputs, setup_only=options.setup_only)
                log.info("This work is in the cache. Run without the option for the results.")
                return False
            results = compute(inputs)
        world.root_only(lambda: _write(results, reading.survey, folder, journal, config.sacc_files))
        world.root_only(lambda: config.plots and draw(output))
    return True


def _log_end(world: World, seconds: float, output: Path) -> None:
    peak = max(world.gather(peak_memory()), default=0) / 1e9
    sent = sum(world.gather(sum(team.sent for team in world.teams)))
    log.info(
        "\nFinished in %.1f s, with at most %.2f GB a rank. Results: %s", seconds, peak, output
    )
    if count := sum(team.exchanges for team in world.teams):
        log.info("The groups sent %.3g GB, the first of them in %d all-to-alls.", sent / 1e9, count)


def _write(
    results: Results | None,
    survey: Survey,
    folder: OutputFolder,
    journal: Journal,
    sacc: Sequence[str],
) -> None:
    assert results is not None
    log_results(results)
    with folder.replacing_results() as staging:
        write_results(results, staging, folder.path)
        if sacc:  # from the files, so that no band-power window is made again
            write_sacc(staging, read_results(staging), survey, sacc)
        folder.record.warnings = list(journal.warnings)


def filter_inputs(source: ConfigSource, options: Options, count: int, name: str | None) -> None:
    """On all ranks: write `count` sets of maps for the user to filter."""
    folder = Path(str(options.output)).expanduser().absolute()
    with job() as (world, _):
        context = Context(choose_threads(world, options.threads), world)
        skies = world.on_root(
            lambda: plan_trial_skies(load_config(source, options.overrides), name)
        )
        world.root_only(lambda: None if options.overwrite else check_vacant(folder, count))
        with thread_limit(context.threads):
            for index in context.my_share(range(count), "sets of maps"):
                write_set(folder, skies, index, context.threads)
        world.wait()
        log.info(
            "Wrote %d maps, in uK. Filter each without noise, keep its name, and set\n"
            '  filter: {simulations: {input: "%s", output: "FILTERED/pure*.fits"}}',
            3 * count, folder / "pure*.fits",
        )  # fmt: skip


def draw(folder: Path) -> Path:
    """Write the figures and the report of the results in a folder, and return the report's path."""
    from xpure.outputs.report.page import write_report  # matplotlib is slow to import

    path = folder / "report.html"
    write_report(read_results(folder), path, folder.resolve().name, folder / "plots")
    return path
