"""The weights of the quadratic estimator: columns and modes are spread over ranks, and cached.

A node holds one covariance at a time, and its factor in the same place. Only the weights stay.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from xpure.arrays import Reals
from xpure.digest import digest
from xpure.estimator.filtered import passing
from xpure.instrument.channel import Channel
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.data_model import DataModel
from xpure.instrument.survey_noise import LinkedNoise
from xpure.parallel.shared_array import SharedArray
from xpure.parallel.world import World
from xpure.quadratic.compression import Compression
from xpure.quadratic.design import QuadraticDesign, pieces_of, spans_of
from xpure.quadratic.factor import REDUNDANT, factor_in_place
from xpure.quadratic.modes import Basis, likely_count
from xpure.quadratic.view import View, signal_between
from xpure.quadratic.weights import Weighing, seen_modes
from xpure.records.survey import QuadraticPlan, Survey
from xpure.simulation.realisations import Stream, generator_for
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, log_counts, one_at_a_time
from xpure.tasks.context import Context

log = logging.getLogger(__name__)

KIND = "quadratic"
COLUMNS_AT_ONCE = 128  # enough for LAPACK's full speed


def _noise_to_weigh(survey: Survey, index: int) -> LinkedNoise | None:
    """Return a map's own noise as the weights take it, if it has a model.

    A `spectrum` ends at lmax_signal, but the noise in the user's files does not. Weights that took
    the smallest scales for noiseless would magnify it without bound.
    """
    entry, noise = list(survey.maps.values())[index], survey.assumed.noise.of_map(index)
    has_files = entry.observed or entry.simulations or entry.noise_maps
    if noise and has_files and isinstance(noise.model, ColouredNoise):
        return replace(noise, model=noise.model.continued)
    return noise


def _seen_as(
    survey: Survey, members: Sequence[int]
) -> tuple[Channel, list[tuple[float, LinkedNoise]]]:
    """Return the channel by which some alike maps are weighed, and its noises with their shares.

    Coadds take the noise of their mean.
    """
    name, entry = list(survey.maps.items())[members[0]]
    if (shared := entry.weighed_as) is not None:
        assert shared.noise is not None
        channel = replace(entry.channel, response=shared.response, noise=shared.noise)
        return channel, [(1, LinkedNoise(shared.noise, channel))]
    splits = next(len(maps) for maps in survey.pairing.tracers.values() if name in maps)
    noises = filter(None, (_noise_to_weigh(survey, index) for index in members))
    return entry.channel, [(1 / (len(members) * splits), noise) for noise in noises]


def _weighings(
    survey: Survey, plan: QuadraticPlan, world: World
) -> tuple[list[Weighing], list[int]]:
    """Return the distinct ones, and the number of each map's."""
    grid, names, model = survey.grid, list(survey.maps), survey.assumed
    compressions: dict[str, Compression] = {}
    weighings: dict[str, Weighing] = {}
    chosen: dict[int, int] = {}
    for members in survey.pairing.alike:
        first, used = members[0], [plan.pixels[names[index]] for index in members]
        inside = {part: np.all([pixels[part] for pixels in used], axis=0) for part in used[0]}
        channel, noises = _seen_as(survey, members)
        uneven = {}
        for part, flags in inside.items():
            variance = np.asarray(sum(noise.model.covariance.variance(part) for _, noise in noises))
            if plan.coarse and variance.ndim and np.all(variance[flags] > 0):
                uneven[part] = variance
        if (key := digest(grid.key, inside, plan.coarse, uneven)) not in compressions:
            make = partial(Compression.of, grid, inside, plan.coarse, uneven)
            compressions[key] = world.on_root(make)
        signal = signal_between(DataModel.of(model.sky, [channel]), 0, 0)
        weighing = Weighing(View(grid, compressions[key], channel), signal, noises, key)
        kind = digest(weighing.key, survey.simulated.channels[first].sky_key)
        weighings.setdefault(kind, weighing)
        chosen |= dict.fromkeys(members, list(weighings).index(kind))
    return list(weighings.values()), [chosen[index] for index in range(len(names))]


def _check_filters(name: str, weighing: Weighing, plan: QuadraticPlan, threads: int) -> None:
    """Refuse a band that a map's filters remove."""
    bands, generator = plan.bands, generator_for(0, Stream.SEEN_MODES)
    shares = [weighing.passed(Basis(bands, band), generator, threads) for band in range(len(bands))]
    for field, by_band in zip(weighing.fields, np.transpose(shares)):
        passing(bands, by_band, f"the filtering of `maps.{name}`", 2 * field)


def _bases(
    survey: Survey, plan: QuadraticPlan, weighings: Sequence[Weighing], context: Context
) -> list[Basis]:
    """Find the modes of each band: on a small patch, only the combinations that it sees."""
    bands, fraction = plan.bands, survey.grid.sky_fraction()
    bases = [Basis(bands, band) for band in range(len(bands))]

    def compute(band: int) -> Arrays:
        generator = generator_for(0, Stream.SEEN_MODES, band)
        vectors = seen_modes(weighings, bases[band], generator, context.threads).vectors
        return {"vectors": np.asarray(vectors)}

    keys = {
        basis.band: digest([weighing.key for weighing in weighings], basis.ell, bands.weighting)
        for basis in bases
        if likely_count(bands, basis.band, fraction) < basis.count
    }
    tasks = CachedTasks(context, KIND, "modes on the patch", keys)
    for band, arrays in tasks.everywhere(one_at_a_time(compute)).items():
        bases[band] = Basis(bands, band, arrays["vectors"])
    return bases


def _fill_covariance(shared: SharedArray, weighing: Weighing, context: Context) -> None:
    """Write the upper triangle of a weighing's covariance into an array that a node shares."""

    def compute(piece: range) -> Arrays:
        return {"columns": weighing.columns(piece, context.threads)[:, piece.start :]}

    keys = {
        piece: digest(weighing.key, piece) for piece in pieces_of(weighing.size, COLUMNS_AT_ONCE)
    }
    for piece, arrays in CachedTasks(context, KIND, "columns", keys).results(
        one_at_a_time(compute)
    ):
        shared.values[piece.start : piece.stop, piece.start :] = arrays["columns"]
    shared.complete()


def _fill_weights(
    shared: SharedArray, name: str, weighing: Weighing, bases: Sequence[Basis], context: Context
) -> None:
    """Write the weights (field, mode, value). The covariance is made only if some are missing."""
    keys: dict[tuple[int, range], str] = {}
    targets: dict[tuple[int, range], Reals] = {}
    for basis, span in zip(bases, spans_of(bases)):
        modes = digest(basis.ell, basis.bands.weighting, basis.vectors)
        for piece in pieces_of(len(basis), COLUMNS_AT_ONCE // len(weighing.fields)):
            keys[basis.band, piece] = digest(weighing.key, modes, piece)
            targets[basis.band, piece] = shared.values[:, span][:, piece.start : piece.stop]
    tasks = CachedTasks(context, KIND, "weights", keys)
    for task, arrays in tasks.stored():
        targets[task][...] = arrays["weights"]
    if tasks.missing:
        with context.world.shared_array((weighing.size, weighing.size)) as factor:
            _fill_covariance(factor, weighing, context)
            spans = weighing.view.compression.spans.values()
            pivots = factor.change(partial(factor_in_place, spans=spans))
            if pivots.rank < weighing.size:
                log.info(
                    "maps.%s: %d of %d values are left out, as the others fix them to %g of "
                    "their variance",
                    name, weighing.size - pivots.rank, weighing.size, REDUNDANT,
                )  # fmt: skip

            def solve(task: tuple[int, range]) -> Arrays:
                basis, piece = bases[task[0]], task[1]
                return {
                    "weights": weighing.weights(
                        factor.values, pivots, basis, piece, context.threads
                    )
                }

            for task, arrays in tasks.computed(one_at_a_time(solve)):
                targets[task][...] = arrays["weights"]
    shared.complete()
    size = f"{weighing.size} values and {shared.values.shape[1]} modes a field"
    log_counts(f"maps.{name}: {size}; pieces", tasks)


def build_design(survey: Survey, context: Context, resources: ExitStack) -> QuadraticDesign:
    """Compute the weights of every map, which last until `resources` closes. All ranks call it."""
    plan, world, by_key = survey.quadratic, context.world, dict[str, Reals]()
    assert plan is not None
    weighings, chosen = _weighings(survey, plan, world)
    names = [list(survey.maps)[chosen.index(number)] for number in range(len(weighings))]
    for name, weighing in zip(names, weighings):
        if weighing.view.channel.operator.steps:
            world.root_only(partial(_check_filters, name, weighing, plan, context.threads))
    bases = _bases(survey, plan, weighings, context)
    for name, weighing in zip(names, weighings):
        if weighing.key not in by_key:
            shape = len(weighing.fields), sum(map(len, bases)), weighing.size
            shared = resources.enter_context(world.shared_array(shape))
            _fill_weights(shared, name, weighing, bases, context)
            by_key[weighing.key] = shared.values
    keys = [weighing.key for weighing in weighings]
    weights = [by_key[key] for key in keys]
    key = world.on_root(lambda: digest(keys, chosen, plan.bands, weights))
    return QuadraticDesign(plan.bands, bases, weighings, weights, chosen, key)
