"""Realisations, ours or the user's, pushed through an estimator on all ranks."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import BandPowers
from xpure.digest import digest
from xpure.estimator import batch
from xpure.estimator.data_vector import Layout
from xpure.estimator.pseudo import analysis_bytes, power_bytes
from xpure.journal import stage
from xpure.records.survey import MapSeries, Survey
from xpure.simulation.realisations import Seed, Stream, simulate
from xpure.sphere.stokes import Stokes
from xpure.stages.observed import blank, drawing_bytes, map_bytes, prepared
from xpure.stages.workspaces import Workspace
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, log_counts
from xpure.tasks.context import Context
from xpure.tasks.needs import Needs

STAGE = "realisations"


class MapAnalysis(NamedTuple):
    """An estimator's step from maps to binned products: (masked field, masked field, band).

    `binned` takes a function from a realisation's number to its maps, and up to `batch_size`
    numbers. `key` is a hash of all that it does.
    """

    layout: Layout
    formalisms: Sequence[str]
    key: str
    batch_size: int
    binned: Callable[[Callable[[int], Sequence[Stokes]], Sequence[int]], Iterable[BandPowers]]


class MapSupply(NamedTuple):
    """So many realisations. `maps` makes one from its number and the files `read` for it, if any.

    `key` names all else that they depend on. Their values would not do, as teams round apart.
    """

    total: int
    key: str
    maps: Callable[[int, list[Stokes]], list[Stokes]]
    read: Callable[[int], list[Stokes]] | None = None


def analyse_all(
    analysis: MapAnalysis,
    supply: MapSupply,
    context: Context,
    label: str,
    selection: sparse.csr_array | None = None,
) -> Iterator[BandPowers]:
    """Analyse this job's share of the realisations. The root can then iterate over the results.

    Each is (masked field, masked field, band), or with a `selection` of those, (row, band).
    """
    read = lru_cache(analysis.batch_size)(supply.read or (lambda _: []))

    def files_key(number: int) -> object:
        return context.team.parted([(maps.t, maps.p) for maps in read(number)])

    def compute(numbers: Sequence[int]) -> Iterator[Arrays]:
        for products in analysis.binned(lambda n: supply.maps(n, read(n)), numbers):
            if selection is not None:
                products = selection @ products.reshape(-1, products.shape[2])
            yield {"binned": products}
        read.cache_clear()

    rows = None if selection is None else (selection.data, selection.indices, selection.indptr)
    common, numbers = digest(analysis.key, rows, supply.key), context.share.of(range(supply.total))
    tasks = CachedTasks(
        context,
        "realisations",
        label,
        {number: digest(common, number) for number in numbers},
        batch_size=analysis.batch_size,
        inputs_of=files_key if supply.read else None,
    )
    result_of = tasks.on_root(compute)
    read.cache_clear()
    log_counts(label, tasks)
    return (result_of(number)["binned"] for number in numbers)


def preparation_key(survey: Survey) -> str:
    """Return a key of what is done to the user's maps once they are read."""
    entries = survey.maps.values()
    fits = [e.channel.deprojection.key if e.channel.deprojection else None for e in entries]
    return digest(fits, [entry.premultiplied for entry in entries])


def _given(workspace: Workspace, count: int, series: Sequence[MapSeries | None]) -> MapSupply:
    """Supply the user's simulations, with zeros for a map that has no such simulation."""
    survey, design, _ = workspace

    def read(number: int) -> list[Stokes]:
        return [
            files.read(number) if files and number < len(files.stamps) else blank(design, index)
            for index, files in enumerate(series)
        ]

    def maps(_: int, files: list[Stokes]) -> list[Stokes]:
        return [prepared(survey, design, index, stokes) for index, stokes in enumerate(files)]

    return MapSupply(count, preparation_key(survey), maps, read)


def _drawn(workspace: Workspace) -> MapSupply:
    """Supply skies drawn from the theory, with the noise of the model or of the user's files."""
    survey, _, context = workspace
    model = replace(survey.simulated, noise=survey.unless_given(survey.simulated.noise))
    series = [entry.noise_maps for entry in survey.maps.values()]
    noise = _given(workspace, survey.sampling.count, series)

    def maps(number: int, files: list[Stokes]) -> list[Stokes]:
        seed = Seed(survey.sampling.seed, Stream.MONTE_CARLO, number)
        drawn = simulate(survey.grid, model, seed, context.threads)
        return [a + b for a, b in zip(drawn, noise.maps(number, files))] if files else drawn

    key = digest(model.key, survey.sampling.seed, noise.key)
    return MapSupply(noise.total, key, maps, noise.read if any(series) else None)


def monte_carlo(
    workspace: Workspace, analysis: MapAnalysis, label: str = "realisations"
) -> Iterator[BandPowers]:
    """Analyse the realisations: (row, band), over each data vector in each formalism."""
    survey = workspace.survey
    series = [entry.simulations for entry in survey.maps.values()]
    supply = _given(workspace, survey.sampling.count, series) if any(series) else _drawn(workspace)
    selections = [
        vector.selection(analysis.layout, formalism)
        for formalism in analysis.formalisms
        for vector in survey.pairing.data_vectors
    ]
    return analyse_all(analysis, supply, workspace.context, label, sparse.vstack(selections))


def _noise_counts(survey: Survey) -> list[int]:
    return [len(e.noise_maps.stamps) if e.noise_maps else 0 for e in survey.maps.values()]


class Samples(NamedTuple):
    """The results of `monte_carlo`, and the products of the user's noise simulations."""

    monte_carlo: Iterable[BandPowers]
    noise_only: Iterable[BandPowers]

    def noise_bias(self, survey: Survey, layout: Layout) -> BandPowers:
        """Average the noise simulations between linked maps: (masked field, masked field, band)."""
        counts, owners = _noise_counts(survey), np.array(layout.owners)
        weights = np.zeros((len(counts), len(counts)))
        for link in survey.pairing.links:
            weights[link] = 1 / max(min(counts[link.target], counts[link.source]), 1)
        return weights[np.ix_(owners, owners)][..., None] * sum(self.noise_only)


def sample(workspace: Workspace, analysis: MapAnalysis, title: str = "") -> Samples:
    """Analyse this job's share of all realisations. `title` ends the names of their stages."""
    survey = workspace.survey
    samples = Samples((), ())
    if count := max(_noise_counts(survey)):
        with stage(f"Noise bias{title}"):
            supply = _given(workspace, count, [entry.noise_maps for entry in survey.maps.values()])
            products = analyse_all(analysis, supply, workspace.context, "noise simulations")
            samples = samples._replace(noise_only=products)
    if survey.sampling.count:
        with stage(f"Monte Carlo{title}"):
            samples = samples._replace(monte_carlo=monte_carlo(workspace, analysis))
    return samples


def needs(workspace: Workspace) -> Needs:
    """State the memory, disk and tasks of the pseudo-spectra of all realisations."""
    survey, design, context = workspace
    skies, noises = survey.sampling.count, max(_noise_counts(survey))
    shares = (len(context.share.of(range(count))) for count in (skies, noises))
    if not (tasks := tuple(filter(None, shares))):
        return Needs()
    drawing, converting = drawing_bytes(survey), 0.0
    if any(entry.simulations or entry.noise_maps for entry in survey.maps.values()):
        drawing += survey.memory.reading
        converting = survey.memory.converting
    size = min(batch.lone_batch_size(design), -(-max(tasks) // context.world.size))
    rows = len(design.formalisms) * sum(len(vector.rows) for vector in survey.pairing.data_vectors)
    entries = 8 * (skies * rows + noises * len(design.masked_fields) ** 2) * len(design.bands)
    return Needs(
        work=power_bytes(design) + converting,
        spread=map_bytes(design) + max(drawing, analysis_bytes(design)),
        batches=size * batch.bytes_per_realisation(design) if size >= batch.SMALLEST_BATCH else 0,
        kept=0 if context.cache else entries,
        cached=entries,
        tasks=tasks,
        uses_teams=True,
    )
