"""A whole run: measure the survey, interpret the results, and write or return them."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from xpure.config.schema import Config
from xpure.formats.results.run_record import read_record
from xpure.inputs.analysis.trial_skies import plan_trial_skies
from xpure.inputs.identity import settings_key, stored_settings_key
from xpure.inputs.settings import ConfigSource, config_text, input_sources, load_config
from xpure.inputs.teams import working_ranks
from xpure.journal import Journal, listening, stage
from xpure.outputs.exports.trial_maps import check_vacant, write_set
from xpure.outputs.tables.files import write_results
from xpure.outputs.tables.folder import OutputFolder, check_disk, default_cache, new_record
from xpure.parallel.resources import cores_per_rank, default_threads, peak_memory, thread_limit
from xpure.parallel.world import World, connect
from xpure.pipeline.interpreting import draw, interpret_in_memory, interpret_into
from xpure.pipeline.loading import LoadedRun, load_inputs
from xpure.records.results import Results
from xpure.records.tables import Image
from xpure.stages.sequence import fill_cache, measure
from xpure.tasks.cache import Cache
from xpure.tasks.cache_upkeep import lease
from xpure.tasks.context import Context, Share
from xpure.version import __version__

log = logging.getLogger(__name__)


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
    """Connect the ranks and start the log. A failure on one rank ends them all."""
    world = connect()
    with listening(Journal(world.is_root)) as journal, world.job():
        yield world, journal


def choose_threads(world: World, asked: int | None) -> int:
    """Return the threads of each rank: those `asked` for, or its share of the cores."""
    cores = cores_per_rank(world)
    threads = asked or default_threads(cores)
    log.info("xpure %s on %d rank(s) with %d thread(s) each", __version__, world.size, threads)
    if threads > cores:
        log.warning(
            "ranks x threads exceeds the cores allowed (%.2g a rank), which is slow.", cores
        )
    return threads


def run_in_memory(config: Config, journal: Journal, threads: int | None, quiet: bool) -> Results:
    """Do a whole run in this process alone, and without a file."""
    context = Context(choose_threads(World(), threads), quiet=quiet)
    with thread_limit(context.threads):
        with stage("Inputs") as messages:
            run = load_inputs(config, context)
            inputs = tuple(messages)
        results = measure(run.for_all_teams())
        assert results is not None
        # Images that are made on demand would keep the whole survey alive, and do not pickle.
        files = {
            path: {
                k: replace(e, content=e.values) if isinstance(e, Image) else e
                for k, e in tables.items()
            }
            for path, tables in results.files.items()
        }
        text = config_text(run.config.model_copy(update={"output": None}))
        results = replace(
            results, files=files, inputs=inputs, warnings=tuple(journal.warnings), config=text
        )
        return interpret_in_memory(results, run.inference, journal)


def run_into_folder(source: ConfigSource, options: Options) -> Path:
    """Do what `xpure run` does, and return the output folder. All ranks call it."""
    started = time.monotonic()
    with job() as (everyone, journal):
        config = everyone.on_root(lambda: load_config(source, options.overrides))
        output = Path(options.output or str(config.output)).expanduser().absolute()
        config = config.model_copy(update={"output": output})
        config_path = None if isinstance(source, Mapping) else Path(source)
        with everyone.first(working_ranks(config, everyone.size)) as world:
            if world is not None and _run(config, config_path, options, world, journal):
                _log_end(world, time.monotonic() - started, output)
    return output


def _checked_folder(
    run: LoadedRun, messages: list[str], config_path: Path | None, overwrite: bool
) -> OutputFolder:
    """On the root, refuse an output folder or a cache that this run cannot use."""
    assert run.survey is not None and run.context.cache is not None
    output, settings = Path(str(run.config.output)), settings_key(run.config)
    record, inputs = new_record(run.survey, settings, list(messages)), input_sources(run.config)
    folder = OutputFolder(output, record, config_text(run.config), overwrite, config_path, inputs)
    earlier = read_record(output)
    if earlier is not None and earlier.has_results and not earlier.fingerprint:
        folder.may_be_earlier_release = stored_settings_key(output) in (None, settings)
    folder.check()
    check_disk(output, run.plan.written, run.context.cache.folder, run.plan.cached)
    if folder.may_be_earlier_release and not overwrite:
        log.info("an earlier release wrote there: its results go only if this run reproduces them")
    return folder


def _run(
    config: Config, config_path: Path | None, options: Options, world: World, journal: Journal
) -> bool:
    """Run on the ranks that have work, and say whether that wrote results."""
    output = Path(str(config.output))
    cache = Cache(world.on_root(lambda: config.cache or default_cache(output)))
    context = Context(
        choose_threads(world, options.threads), world, cache, Share(*options.part or ())
    )
    fills_cache = options.setup_only or options.part is not None

    def open_folder() -> OutputFolder:
        folder = _checked_folder(run, messages, config_path, options.overwrite)
        if not (options.dry_run or fills_cache or folder.may_be_earlier_release):
            folder.claim()
            journal.keep_in(output / "run.log")
        return folder

    def write() -> None:
        assert measured is not None and folder is not None
        results = replace(
            folder.identified(measured),
            warnings=tuple(journal.warnings),
            inputs=tuple(folder.record.inputs),
            config=folder.config,
        )
        journal.keep_in(output / "run.log")
        with folder.replacing_results() as staging:
            results = interpret_into(
                staging, folder.record, results, run.config, run.inference, journal
            )
            write_results(results, staging, output)
        if run.config.plots:
            draw(results, output)

    with thread_limit(context.threads):
        with stage("Inputs") as messages:
            run = load_inputs(config, context)
            folder = world.root_only(open_folder)
            inputs = None if options.dry_run else run.for_all_teams()
        if inputs is None:
            log.info("The inputs are in order. Nothing was computed or written.")
            return False
        run = replace(run, survey=None)  # all teams have a copy in shared memory
        with lease(cache.folder) if world.is_root else nullcontext():
            if fills_cache:
                fill_cache(inputs, setup_only=options.setup_only)
                log.info("This work is in the cache. Run without the option for the results.")
                return False
            measured = measure(inputs)
        world.root_only(write)
    return True


def _log_end(world: World, seconds: float, output: Path) -> None:
    peak = max(world.gather(peak_memory()), default=0) / 1e9
    sent = sum(world.gather(sum(team.sent for team in world.teams)))
    log.info(
        "\nFinished in %.1f s, with at most %.2f GB a rank. Results: %s", seconds, peak, output
    )
    if count := sum(team.exchanges for team in world.teams):
        log.info("The teams sent %.3g GB, the first of them in %d all-to-alls.", sent / 1e9, count)


def write_filter_inputs(
    source: ConfigSource, options: Options, count: int, name: str | None
) -> None:
    """Write `count` sets of maps for the user to filter. All ranks call it."""
    folder = Path(str(options.output)).expanduser().absolute()
    with job() as (world, _):
        context = Context(choose_threads(world, options.threads), world)
        skies = world.on_root(
            lambda: plan_trial_skies(load_config(source, options.overrides), name)
        )
        if not options.overwrite:
            world.root_only(lambda: check_vacant(folder, count))
        with thread_limit(context.threads):
            for index in context.dealt(range(count), "sets of maps"):
                write_set(folder, skies, index, context.threads)
        world.wait()
        log.info(
            "Wrote %d maps, in uK. Filter each without noise, keep its name, and set\n"
            '  filter: {simulations: {input: "%s", output: "FILTERED/pure*.fits"}}',
            3 * count, folder / "pure*.fits",
        )  # fmt: skip
