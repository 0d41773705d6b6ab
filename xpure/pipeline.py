"""The one way through, which every front door takes: config -> Survey -> Results -> folder."""

import logging
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from xpure.config.schema import Config
from xpure.formats.cache import DiskCache
from xpure.formats.cache_upkeep import lease
from xpure.inputs.settings import ConfigSource, config_text, input_paths, load_config
from xpure.inputs.survey import read_survey
from xpure.inputs.trial_skies import plan_trial_skies
from xpure.journal import Journal, listening, stage
from xpure.outputs.closing import log_results
from xpure.outputs.files import read_results, write_results
from xpure.outputs.folder import OutputFolder, check_disk, default_cache, new_record
from xpure.outputs.sacc_exports import sacc_bytes, write_sacc
from xpure.outputs.trial_maps import check_vacant, write_set
from xpure.parallel.resources import cores_per_rank, default_threads, peak_memory, thread_limit
from xpure.parallel.world import World, connect
from xpure.records.results import Results
from xpure.records.survey import Survey, Wanted
from xpure.stages.context import Context, Needs, Part
from xpure.stages.plan import check_plan
from xpure.stages.sequence import compute, fill_cache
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


def prepare(
    config: Config, context: Context, wanted: Wanted | None = None
) -> tuple[Survey, Config, Needs]:
    """Every check comes here, before heavy work. `wanted` replaces what the config asks for."""
    # Threads change BLAS's rounding, and with it the hashes of the run and of its cached work.
    with threadpool_limits(1):
        survey, config = read_survey(config)
    survey = survey if wanted is None else replace(survey, wanted=wanted)
    sacc = Needs() if context.in_memory else Needs(**sacc_bytes(survey, config.sacc_files))
    return survey, config, check_plan(survey, context, sacc)


def _details(journal: Journal) -> list[str]:
    """What the log has said of the inputs."""
    return [line.strip() for line in journal.lines if line.startswith(" ")]


def in_memory(config: Config, journal: Journal, threads: int | None, quiet: bool) -> Results:
    """In this process alone, and without a file."""
    context = Context(choose_threads(World(), threads), in_memory=True, quiet=quiet)
    with thread_limit(context.threads):
        with stage("Inputs"):
            survey, config, _ = prepare(config, context)
            inputs = tuple(_details(journal))
        results = compute(survey, context)
    assert results is not None
    log_results(results)
    text = config_text(config.model_copy(update={"output": None}))
    return replace(results, inputs=inputs, warnings=tuple(journal.warnings), config=text)


def into_folder(source: ConfigSource, options: Options) -> Path:
    """On all ranks. Returns the output folder."""
    started = time.monotonic()
    with job() as (world, journal):
        config = world.on_root(lambda: load_config(source, options.overrides))
        output = Path(options.output or str(config.output)).expanduser().absolute()
        cache = DiskCache(world.on_root(lambda: config.cache or default_cache(output)))
        threads, part = choose_threads(world, options.threads), Part(*options.part or ())
        context = Context(threads, world, cache, part)

        def open_run() -> tuple[Survey, OutputFolder]:
            survey, resolved, disk = prepare(config.model_copy(update={"output": output}), context)
            record, text = new_record(survey, _details(journal)), config_text(resolved)
            path = None if isinstance(source, Mapping) else Path(source)
            folder = OutputFolder(
                output, record, text, path, input_paths(config), options.overwrite
            )
            folder.check()
            written = disk.written + REPORT_BYTES * config.plots
            check_disk(output, written, cache.folder, disk.cached)
            if not (options.dry_run or options.setup_only or options.part):
                folder.claim()
                journal.keep_in(output / "run.log")
            return survey, folder

        with thread_limit(threads):
            with stage("Inputs"):
                survey, folder = world.on_root(open_run)
            if options.dry_run:
                log.info("The inputs are in order. Nothing was computed or written.")
                return output
            with lease(cache.folder) if world.is_root else nullcontext():
                if options.setup_only or options.part:
                    fill_cache(survey, context, setup_only=options.setup_only)
                    log.info("This work is in the cache. Run without the option for the results.")
                    return output
                results = compute(survey, context)
            world.root_only(lambda: _write(results, survey, folder, journal, config.sacc_files))
            world.root_only(lambda: config.plots and draw(output))
        seconds = time.monotonic() - started
        peak = max(world.gather(peak_memory()), default=0) / 1e9
        log.info(
            "\nFinished in %.1f s, with at most %.2f GB a rank. Results: %s", seconds, peak, output
        )
    return output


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
    from xpure.outputs.report import write_report  # matplotlib is slow to import

    path = folder / "report.html"
    write_report(read_results(folder), path, folder.resolve().name, folder / "plots")
    return path
