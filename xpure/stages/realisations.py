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
from xpure.estimator.design import Design
from xpure.estimator.pseudo import analysis_bytes
from xpure.estimator.sums import Layout
from xpure.records.survey import MapSeries, Survey
from xpure.sphere.stokes import Stokes
from xpure.stages.context import Context, Needs
from xpure.stages.observed import blank, draw, drawing_bytes, map_bytes, prepared
from xpure.stats.simulation import Stream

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


def binned(
    meter: Meter,
    context: Context,
    label: str,
    total: int,
    maps_of: Callable[[int], list[Stokes]],
    model: str | None = None,
    selection: sparse.csr_array | None = None,
) -> Iterator[BandPowers]:
    """Without a `model` key, the user's maps take part, and an entry goes by the hash of them.

    Results are (mode, mode, band), or with a `selection` (row, band).
    """
    rows = (
        None if selection is None else digest(selection.data, selection.indices, selection.indptr)
    )
    world, cache, indices = context.world, context.cache, context.part.of(total)
    keys = {index: digest(model, rows, index) for index in indices if model}
    todo = context.missing(KIND, keys) if model else indices
    own = todo[world.rank :: world.size]
    batches = np.array_split(own, -(-len(own) // meter.batch_size)) if own else []
    computed = 0
    for together in context.progress(batches, label, len(todo), [len(b) for b in batches]):
        wanted, source = together.tolist(), maps_of
        if model is None:
            held = {index: maps_of(index) for index in wanted}
            keys |= {
                i: digest(meter.key, rows, [(m.t, m.p) for m in maps]) for i, maps in held.items()
            }
            wanted = [i for i in wanted if cache.load(KIND, keys[i]) is None]
            source = held.__getitem__
        for index, value in zip(wanted, meter.binned(source, wanted)):
            kept = value if selection is None else selection @ value.reshape(-1, value.shape[2])
            cache.store(KIND, keys[index], {"binned": kept})
        computed += len(wanted)
    for theirs in world.gather({index: keys[index] for index in own}):
        keys.update(theirs)
    computed = sum(world.gather(computed))
    log.info("  %s: %d computed, %d from the cache", label, computed, len(indices) - computed)
    return (context.stored(KIND, keys[index])["binned"].real for index in indices)


def _read(
    survey: Survey, design: Design, position: int, series: MapSeries | None, index: int
) -> Stokes:
    """With zeros for a map that has no such simulation."""
    if series is None or index >= len(series.stamps):
        return blank(design, position)
    return prepared(survey, design, position, series.read(index))


def monte_carlo(
    survey: Survey, design: Design, meter: Meter, context: Context, label: str = "realisations"
) -> Iterator[BandPowers]:
    """(row, band), over the rows of each family in each formalism."""
    entries = list(survey.maps.values())

    def maps_of(index: int) -> list[Stokes]:
        if entries[0].simulations:
            return [_read(survey, design, i, e.simulations, index) for i, e in enumerate(entries)]
        drawn = draw(survey, Stream.MONTE_CARLO, index, context.threads)
        return [
            maps + _read(survey, design, i, entry.noise_maps, index) if entry.noise_maps else maps
            for i, (entry, maps) in enumerate(zip(entries, drawn))
        ]

    uses_files = any(entry.simulations or entry.noise_maps for entry in entries)
    model = None if uses_files else model_key(survey, meter.key)
    families = survey.pairing.families
    rows = sparse.vstack(
        [f.selection(meter.layout, name) for name in meter.formalisms for f in families]
    )
    return binned(meter, context, label, survey.sampling.count, maps_of, model, rows)


def noise_only(
    survey: Survey, design: Design, meter: Meter, context: Context
) -> Iterator[BandPowers]:
    series = [entry.noise_maps for entry in survey.maps.values()]

    def maps_of(index: int) -> list[Stokes]:
        return [_read(survey, design, i, own, index) for i, own in enumerate(series)]

    total = max(len(own.stamps) for own in series if own)
    return binned(meter, context, "noise simulations", total, maps_of)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    noise_counts = [len(e.noise_maps.stamps) for e in survey.maps.values() if e.noise_maps]
    count = max([survey.sampling.count, *noise_counts])
    if not count:
        return Needs()
    drawing = drawing_bytes(survey)
    if any(entry.simulations or entry.noise_maps for entry in survey.maps.values()):
        drawing += survey.reading_bytes
    work = map_bytes(design) + max(drawing, analysis_bytes(design))
    size = min(batch.batch_size(design), count)
    if size >= batch.SMALLEST_BATCH:
        work = max(work, size * batch.bytes_per_realisation(design))
    work += 16 * len(design.modes) ** 2 * design.bands.top
    rows = len(design.formalisms) * sum(len(family.rows) for family in survey.pairing.families)
    values = survey.sampling.count * rows + max(noise_counts, default=0) * len(design.modes) ** 2
    entries = 8 * values * len(design.bands)
    return Needs(work=work, kept=entries * context.in_memory, cached=entries)
