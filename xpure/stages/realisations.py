"""Realisations, ours or the user's, pushed through the estimator on all ranks.

Each is a cache entry of its own, so a run resumes on any number of ranks, and a higher count
computes only what is new. Both stages give the root binned products of modes.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import BandPowers
from xpure.digest import digest
from xpure.estimator import batch
from xpure.estimator.data_vector import Layout
from xpure.estimator.design import Design
from xpure.estimator.pseudo import analysis_bytes, power_bytes
from xpure.records.survey import CONVERTING, MapSeries, Survey
from xpure.simulation.realisations import Stream
from xpure.sphere.stokes import Stokes
from xpure.stages.observed import blank, draw, drawing_bytes, map_bytes, prepared
from xpure.tasks.context import Context, Needs

log = logging.getLogger(__name__)

KIND = "realisations"


class Meter(NamedTuple):
    """An estimator. `binned` takes the maps of up to `batch_size` indices to (mode, mode, band)."""

    layout: Layout
    formalisms: Sequence[str]
    key: str
    batch_size: int
    binned: Callable[[Callable[[int], Sequence[Stokes]], Sequence[int]], Iterable[BandPowers]]


def pseudo_meter(design: Design, context: Context) -> Meter:
    binned = partial(batch.binned_pseudo_spectra, design, threads=context.threads)
    return Meter(design, design.formalisms, design.key, batch.batch_size(design), binned)


def model_key(survey: Survey, estimator_key: str) -> str:
    """Of all that a simulated realisation or probe depends on, but its index."""
    channels = [entry.simulated.key for entry in survey.maps.values()]
    return digest(estimator_key, survey.rotated_sky.spectra, channels, survey.sampling.seed)


class Feed(NamedTuple):
    """`maps` makes those of an index from the user's own that were `read` for it, if any.

    `key` names all else that they depend on. Their values would not do, as teams round apart.
    """

    total: int
    key: Callable[[int], object]
    maps: Callable[[int, list[Stokes]], list[Stokes]]
    read: Callable[[int], list[Stokes]] | None = None


def binned(
    meter: Meter,
    context: Context,
    label: str,
    feed: Feed,
    selection: sparse.csr_array | None = None,
) -> Iterator[BandPowers]:
    """Results are (mode, mode, band), or with a `selection` (row, band)."""
    rows = (
        None if selection is None else digest(selection.data, selection.indices, selection.indptr)
    )
    peers, indices, files = context.peers, context.part.of(feed.total), dict[int, list[Stokes]]()
    keys = {index: digest(meter.key, rows, feed.key(index)) for index in indices}
    todo = indices if feed.read else context.missing(KIND, keys)
    own = todo[peers.rank :: peers.size]
    batches = np.array_split(own, -(-len(own) // meter.batch_size)) if own else []

    def is_new(index: int) -> bool:
        if feed.read is None:
            return True
        maps = feed.read(index)
        keys[index] = digest(keys[index], context.team.parted([(m.t, m.p) for m in maps]))
        if context.load(KIND, keys[index]) is None:
            files[index] = maps
        return index in files

    computed = 0
    for together in context.progress(batches, label, len(todo), [len(b) for b in batches]):
        wanted = list(filter(is_new, together.tolist()))
        values = meter.binned(lambda index: feed.maps(index, files.pop(index, [])), wanted)
        for index, value in zip(wanted, values):
            kept = value if selection is None else selection @ value.reshape(-1, value.shape[2])
            context.store(KIND, keys[index], {"binned": kept})
        computed += len(wanted)
    for theirs in peers.gather({index: keys[index] for index in own}):
        keys.update(theirs)
    computed = sum(peers.gather(computed))
    log.info("%s: %d computed, %d from the cache", label, computed, len(indices) - computed)
    return (context.stored(KIND, keys[index])["binned"].real for index in indices)


def preparation_key(survey: Survey) -> str:
    """Of what is done to the user's maps once they are read."""
    entries = survey.maps.values()
    fits = [entry.channel.deprojection and entry.channel.deprojection.key for entry in entries]
    return digest(fits, [entry.premultiplied for entry in entries])


def _own_feed(
    survey: Survey, design: Design, count: int, series: Sequence[MapSeries | None]
) -> Feed:
    """With zeros for a map that has no such simulation."""

    def read(index: int) -> list[Stokes]:
        return [
            own.read(index) if own and index < len(own.stamps) else blank(design, position)
            for position, own in enumerate(series)
        ]

    def maps(_: int, files: list[Stokes]) -> list[Stokes]:
        return [prepared(survey, design, position, own) for position, own in enumerate(files)]

    key = preparation_key(survey)
    return Feed(count, lambda _: key, maps, read)


def _drawn_feed(survey: Survey, design: Design, threads: int) -> Feed:
    series, model = [entry.noise_maps for entry in survey.maps.values()], model_key(survey, "")
    noise = _own_feed(survey, design, survey.sampling.count, series)

    def maps(index: int, files: list[Stokes]) -> list[Stokes]:
        drawn = draw(survey, Stream.MONTE_CARLO, index, threads)
        return list(map(Stokes.__add__, drawn, noise.maps(index, files))) if files else drawn

    def key(index: int) -> object:
        return model, index, list(map(bool, series)), noise.key(index)

    return Feed(noise.total, key, maps, noise.read if any(series) else None)


def monte_carlo(
    survey: Survey, design: Design, meter: Meter, context: Context, label: str = "realisations"
) -> Iterator[BandPowers]:
    """(row, band), over the rows of each family in each formalism."""
    if any(series := [entry.simulations for entry in survey.maps.values()]):
        feed = _own_feed(survey, design, survey.sampling.count, series)
    else:
        feed = _drawn_feed(survey, design, context.threads)
    families = survey.pairing.data_vectors
    rows = sparse.vstack(
        [f.selection(meter.layout, name) for name in meter.formalisms for f in families]
    )
    return binned(meter, context, label, feed, rows)


def _noise_count(survey: Survey) -> int:
    return max((len(e.noise_maps.stamps) for e in survey.maps.values() if e.noise_maps), default=0)


def noise_only(
    survey: Survey, design: Design, meter: Meter, context: Context
) -> Iterator[BandPowers]:
    series = [entry.noise_maps for entry in survey.maps.values()]
    feed = _own_feed(survey, design, _noise_count(survey), series)
    return binned(meter, context, "noise simulations", feed)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    counts = survey.sampling.count, _noise_count(survey)
    if not (tasks := tuple(filter(None, (len(context.part.of(count)) for count in counts)))):
        return Needs()
    drawing, converting = drawing_bytes(survey), 0.0
    if any(entry.simulations or entry.noise_maps for entry in survey.maps.values()):
        drawing += survey.reading_bytes
        converting = survey.whole_steps.get(CONVERTING, 0)
    size = min(batch.lone_batch_size(design), -(-max(tasks) // context.world.size))
    rows = len(design.formalisms) * sum(len(family.rows) for family in survey.pairing.data_vectors)
    entries = (
        8 * (counts[0] * rows + counts[1] * len(design.masked_fields) ** 2) * len(design.bands)
    )
    return Needs(
        work=power_bytes(design) + converting,
        spread=map_bytes(design) + max(drawing, analysis_bytes(design)),
        batches=size * batch.bytes_per_realisation(design) * (size >= batch.SMALLEST_BATCH),
        kept=entries * context.in_memory,
        cached=entries,
        tasks=tasks,
    )
