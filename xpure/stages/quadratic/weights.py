"""The weights of the quadratic estimator: columns and modes are spread over ranks, and cached.

A node holds one covariance at a time, and its factor in the same place. Only the weights stay.
"""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from xpure.arrays import Reals
from xpure.digest import digest
from xpure.estimator.filtered import passing
from xpure.parallel.shared_array import SharedArray
from xpure.parallel.world import World
from xpure.quadratic.compression import Compression
from xpure.quadratic.design import QuadraticDesign, pieces_of, spans_of
from xpure.quadratic.factor import REDUNDANT, factor_in_place
from xpure.quadratic.modes import Basis, likely_count
from xpure.quadratic.view import View, seen_between
from xpure.quadratic.weights import Weighing, seen_modes
from xpure.records.survey import QuadraticPlan, Survey
from xpure.simulation.realisations import Stream, generator_for
from xpure.tasks.cache import Arrays
from xpure.tasks.context import Context

log = logging.getLogger(__name__)

KIND = "quadratic"
COLUMNS_AT_ONCE = 128  # enough for LAPACK's full speed


def _weighings(
    survey: Survey, plan: QuadraticPlan, world: World
) -> tuple[list[Weighing], list[int]]:
    """The distinct ones, and the number of each map's. Coadds take the noise of their mean."""
    grid, names, entries = survey.grid, list(survey.maps), list(survey.maps.values())
    group_size = {name: len(own) for own in survey.pairing.tracers.values() for name in own}
    compressions: dict[str, Compression] = {}
    weighings: dict[str, Weighing] = {}
    chosen: dict[int, int] = {}
    for members in survey.pairing.alike:
        channels, first = [entries[i].channel for i in members], members[0]
        used = [plan.pixels[names[i]] for i in members]
        inside = {part: np.all([own[part] for own in used], axis=0) for part in used[0]}
        noises = [own.noise.covariance for own in channels if own.noise and plan.coarse]
        variances = {k: np.asarray(sum(own.variance(k) for own in noises)) for k in inside}
        uneven = {k: v for k, v in variances.items() if v.ndim and np.all(v[inside[k]] > 0)}
        if (key := digest(grid.key, inside, plan.coarse, uneven)) not in compressions:
            make = partial(Compression.of, grid, inside, plan.coarse, uneven)
            compressions[key] = world.on_root(make)
        share = 1 / (len(members) * group_size[names[first]])
        own = Weighing(
            View(grid, compressions[key], channels[0]),
            seen_between(survey.rotated_sky, channels[0], channels[0]),
            [(share, channel) for channel in channels],
            key,
        )
        same = digest(own.key, entries[first].simulated.sky_key)
        weighings.setdefault(same, own)
        chosen |= dict.fromkeys(members, list(weighings).index(same))
    return list(weighings.values()), [chosen[index] for index in range(len(entries))]


def _check_filters(name: str, weighing: Weighing, plan: QuadraticPlan, threads: int) -> None:
    bands, generator = plan.bands, generator_for(0, Stream.SEEN_MODES)
    shares = [weighing.passed(Basis(bands, band), generator, threads) for band in range(len(bands))]
    for field, own in zip(weighing.fields, np.transpose(shares)):
        passing(bands, own, f"the filtering of `maps.{name}`", 2 * field)


def _bases(
    survey: Survey, plan: QuadraticPlan, weighings: Sequence[Weighing], context: Context
) -> list[Basis]:
    def find(whole: Basis) -> Arrays:
        generator = generator_for(0, Stream.SEEN_MODES, whole.band)
        vectors = seen_modes(weighings, whole, generator, context.threads).vectors
        assert vectors is not None
        return {"vectors": vectors}

    bands, fraction, world = plan.bands, survey.grid.sky_fraction(), context.world
    bases, keys = [Basis(bands, band) for band in range(len(bands))], [w.key for w in weighings]
    todo = [own for own in bases if likely_count(bands, own.band, fraction) < own.count]
    found = {
        own.band: context.cached(KIND, digest(keys, own.ell, bands.weighting), partial(find, own))
        for own in context.my_share(todo, "modes on the patch")
    }
    for index, own in enumerate(todo):
        vectors = world.share(found.pop(own.band, {}), world.owner(index))["vectors"]
        bases[own.band] = Basis(bands, own.band, vectors.real)
    return bases


def _fill_covariance(shared: SharedArray, weighing: Weighing, context: Context) -> None:
    def upper(which: range) -> Arrays:
        return {"columns": weighing.columns(which, context.threads)[:, which.start :]}

    for which in context.my_share(pieces_of(weighing.size, COLUMNS_AT_ONCE), "columns"):
        stored = context.cached(KIND, digest(weighing.key, which), partial(upper, which))
        shared.values[which.start : which.stop, which.start :] = stored["columns"]
    shared.complete()


def _fill_weights(
    shared: SharedArray, name: str, weighing: Weighing, bases: Sequence[Basis], context: Context
) -> None:
    world, size, places = context.world, COLUMNS_AT_ONCE // len(weighing.fields), {}
    names = [digest(own.ell, own.bands.weighting, own.vectors) for own in bases]
    for basis, span, own in zip(bases, spans_of(bases), names):
        for which in pieces_of(len(basis), size):
            target: Reals = shared.values[:, span][:, which.start : which.stop]
            places[digest(weighing.key, own, which)] = basis, which, target
    lacking = []
    for key in world.mine(list(places)):
        if (stored := context.cache.load(KIND, key)) is None:
            lacking.append(key)
        else:
            places[key][2][...] = stored["weights"]
    todo = world.broadcast([key for theirs in world.gather(lacking) for key in theirs])
    if todo:
        with world.shared_array((weighing.size,) * 2) as factor:
            _fill_covariance(factor, weighing, context)
            spans = weighing.view.compression.spans.values()
            pivots = factor.change(partial(factor_in_place, spans=spans))
            if pivots.rank < weighing.size:
                log.info(
                    "maps.%s: %d of %d values are left out, as the others fix them to %g of "
                    "their variance",
                    name, weighing.size - pivots.rank, weighing.size, REDUNDANT,
                )  # fmt: skip
            for key in context.my_share(todo, "weights"):
                basis, which, target = places[key]
                target[...] = weighing.weights(factor.values, pivots, basis, which, context.threads)
                context.cache.store(KIND, key, {"weights": target})
    shared.complete()
    log.info(
        "maps.%s: %d values and %d modes a field; %d pieces computed, %d from the cache",
        name, weighing.size, shared.values.shape[1], len(todo), len(places) - len(todo),
    )  # fmt: skip


def build_design(survey: Survey, context: Context, held: ExitStack) -> QuadraticDesign:
    """Its weights last until `held` closes."""
    plan, world, weights = survey.quadratic, context.world, []
    assert plan is not None
    weighings, chosen = _weighings(survey, plan, world)
    names = [list(survey.maps)[chosen.index(n)] for n in range(len(weighings))]
    for name, own in zip(names, weighings):
        if own.view.channel.operator.steps:
            world.root_only(partial(_check_filters, name, own, plan, context.threads))
    bases = _bases(survey, plan, weighings, context)
    for name, own in zip(names, weighings):
        shape = len(own.fields), sum(map(len, bases)), own.size
        shared = held.enter_context(world.shared_array(shape))
        _fill_weights(shared, name, own, bases, context)
        weights.append(shared.values)
    keys = [own.key for own in weighings]
    key = world.on_root(lambda: digest(keys, chosen, plan.bands, weights))
    return QuadraticDesign(plan.bands, bases, weighings, weights, chosen, key)
