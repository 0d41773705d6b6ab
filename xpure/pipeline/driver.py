"""One run, stage by stage."""

import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from xpure.arrays import Array
from xpure.config.schema import Config
from xpure.estimator.coupling import Kernels
from xpure.estimator.decoupling import Decoupler, warn_if_ill_conditioned
from xpure.estimator.design import Design
from xpure.formats.atomic import remove_abandoned
from xpure.formats.cache import Cache
from xpure.parallel.resources import cores_per_rank, default_threads, peak_memory, thread_limit
from xpure.parallel.world import World
from xpure.pipeline import products, window_products
from xpure.pipeline.analysis import analyse_formalism, band_powers, total_noise_bias
from xpure.pipeline.checks import check_layout, check_survey
from xpure.pipeline.closing import log_results
from xpure.pipeline.context import Context
from xpure.pipeline.coupling_stage import coupling_kernels, unbinned_design
from xpure.pipeline.journal import Journal, stage
from xpure.pipeline.layout import read_layout
from xpure.pipeline.memory import check_memory
from xpure.pipeline.output_folder import OutputFolder, default_cache
from xpure.pipeline.realisations import Part, Sampler
from xpure.pipeline.survey import Survey, read_survey, realisation_count
from xpure.pipeline.window_stage import build_design
from xpure.version import __version__

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    """How to run. None of this changes a number."""

    threads: int | None = None
    dry_run: bool = False
    overwrite: bool = False
    setup_only: bool = False
    part: Part | None = None
    config_path: Path | None = None

    @property
    def writes_results(self) -> bool:
        return not (self.dry_run or self.setup_only or self.part)


@dataclass
class Samples:
    """What the ranks computed, as the root reads it back."""

    pseudo: Array
    observed_flags: list[bool]
    noise_only: Iterator[Array] = field(default_factory=lambda: iter(()))
    monte_carlo: Iterator[Array] = field(default_factory=lambda: iter(()))
    probes: dict[str, Iterator[Array]] = field(default_factory=dict)


def choose_threads(world: World, asked: int | None) -> int:
    cores = cores_per_rank(world)
    threads = asked or default_threads(cores)
    log.info("xpure %s on %d rank(s) with %d thread(s) each", __version__, world.size, threads)
    if threads > cores:
        log.warning(
            "ranks x threads exceeds the cores allowed (%.2g a rank), which is slow.", cores
        )
    return threads


def read_inputs(config: Config, world: World) -> Survey:
    """Every check comes here, before heavy work."""
    layout = read_layout(config)
    count = realisation_count(config)
    check_layout(layout, count)
    check_memory(layout, count, world.node_size)
    survey = read_survey(layout, count)
    check_survey(survey)
    return survey


def cache_of(config: Config) -> Cache:
    assert config.output is not None
    return Cache(config.cache or default_cache(config.output))


def run_pipeline(config: Config, world: World, journal: Journal, options: Options) -> None:
    started = time.monotonic()
    threads = choose_threads(world, options.threads)
    folders: list[OutputFolder] = []
    decouplers: dict[str, list[Decoupler]] = {}

    def prepare() -> tuple[Survey, Cache]:
        first_line = len(journal.lines)
        survey = read_inputs(config, world)
        folder, cache = (
            OutputFolder(survey, options.config_path, options.overwrite),
            cache_of(config),
        )
        folder.record.inputs = [
            line.strip() for line in journal.lines[first_line:] if line[:1] == " "
        ]
        folder.check()
        log.info("  output: %s\n  cache: %s", folder.path, cache.folder)
        if options.writes_results:
            folder.claim()
            journal.keep_in(folder.path / "run.log")
            for kind in cache.folder.glob("*/"):
                remove_abandoned(kind)
        folders.append(folder)
        return survey, cache

    def invert(kernels: Kernels) -> None:
        transfers = [entry.channel.transfer for entry in survey.maps.values()]
        for name in design.formalisms:
            decouplers[name] = [
                Decoupler(design, kernels, transfers, name, p) for p in design.pairs
            ]
            warn_if_ill_conditioned(decouplers[name])

    with thread_limit(threads):
        with stage("Inputs"):
            survey, cache = world.on_root(prepare)
        if options.dry_run:
            log.info("The inputs are in order. Nothing was computed or written.")
            return
        context = Context(world, threads, cache)
        with stage("Windows"):
            design = build_design(survey, context)
        if options.part is None:
            with stage("Coupling"):
                kernels = coupling_kernels(design, context)
                world.on_root(lambda: invert(kernels))
        if not options.setup_only:
            samples = _sample(survey, design, context, options.part)
        if not options.writes_results:
            log.info("This work is in the cache. Run again without the option to get the results.")
            return
        unbinned = None
        if config.coupling.write_unbinned:
            with stage("Unbinned coupling"):
                by_ell = unbinned_design(design, survey.lmax)
                unbinned = by_ell, coupling_kernels(by_ell, context)
        world.on_root(
            lambda: _finish(survey, design, decouplers, samples, unbinned, folders[0], journal)
        )
    peak = max(world.gather(peak_memory()), default=0)
    log.info(
        "\nFinished in %.1f s, with at most %.2f GB a rank. Results: %s",
        time.monotonic() - started,
        peak / 1e9,
        config.output,
    )


def _sample(survey: Survey, design: Design, context: Context, part: Part | None) -> Samples:
    sampler = Sampler(survey, design, context, part or Part())
    shape = len(design.modes), len(design.modes), design.bands.top + 1
    samples = Samples(np.zeros(shape), sampler.observed_flags())
    if any(samples.observed_flags) and part is None:
        with stage("Observed maps"):
            samples.pseudo = sampler.observed_pseudo_spectra()
    if any(entry.noise_files for entry in survey.maps.values()):
        with stage("Noise bias"):
            samples.noise_only = sampler.noise_only()
    if survey.count:
        with stage("Monte Carlo"):
            samples.monte_carlo = sampler.monte_carlo()
    if survey.config.covariance.probes:
        with stage("Stochastic trace"):
            samples.probes = sampler.probes()
    return samples


def _finish(
    survey: Survey,
    design: Design,
    decouplers: dict[str, list[Decoupler]],
    samples: Samples,
    unbinned: tuple[Design, Kernels] | None,
    folder: OutputFolder,
    journal: Journal,
) -> None:
    bias = total_noise_bias(survey, design, samples.noise_only)
    observed = design.bands.average(samples.pseudo) - bias
    shape = (
        survey.count,
        sum(len(pair.spectra) for pair in design.pairs),
        design.bands.reported_count,
    )
    simulations = {name: np.empty(shape) for name in decouplers if survey.count}
    for index, binned in enumerate(samples.monte_carlo):
        for name, values in simulations.items():
            values[index] = band_powers(decouplers[name], binned - bias)

    with folder.replacing_results() as staging:
        writer = products.run_writer(survey, staging, folder.record.run_id)
        for name, own in decouplers.items():
            results = analyse_formalism(
                survey,
                own,
                observed,
                samples.observed_flags,
                simulations.get(name),
                samples.probes.get(name),
            )
            products.write_formalism(
                products.formalism_writer(writer, name), survey, own, results, samples.pseudo
            )
            log_results(name, design.bands, results)
        if results.pairs.errors_from is None:
            log.info(
                "For errors, null tests and the angle, set `simulations.count` or "
                "`covariance.probes`."
            )
        products.write_theory(writer, survey)
        window_products.write_previews(writer, survey, design)
        if unbinned is not None:
            products.write_unbinned(writer, survey, *unbinned)
        if survey.config.windows.save:
            window_products.write_windows(writer, survey, design, folder.path)
        folder.record.warnings = list(journal.warnings)
    if survey.config.plots:
        from xpure.figures.report import draw_all  # matplotlib is slow to import

        draw_all(folder.path)
