"""Probes of the stochastic trace, spread over teams and cached piece by piece.

All pairs of maps take probes that are simulated data. Coadds take signs in one band at a time,
whose memory does not grow with the number of band powers.
"""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from xpure.arrays import Reals
from xpure.covariance.data_trace import gradient_bytes, probe_covariance
from xpure.covariance.trace import (
    image_bytes,
    image_products,
    pseudo_sources,
    random_signs,
    symmetric_part,
)
from xpure.covariance.wick import Wick, wick_bytes
from xpure.digest import digest
from xpure.estimator.band_modes import BandModes
from xpure.estimator.design import Design
from xpure.estimator.pseudo import analysis_bytes
from xpure.records.survey import Survey
from xpure.simulation.realisations import Stream, generator_for
from xpure.stages.observed import draw, drawing_bytes, map_bytes
from xpure.stages.pseudo.couplings import Response
from xpure.stages.realisations import model_key
from xpure.tasks.context import Context, Needs

log = logging.getLogger(__name__)

KIND = "probes"


class Trace(NamedTuple):
    """A family's covariance, and with two or more probes its standard error."""

    covariance: Reals
    error: Reals | None


# On the root: by formalism, reads the probes back and gives the trace of each family.
Traces = dict[str, Callable[[], list[Trace]]]


def _symmetrised(matrix: Reals) -> Reals:
    return (matrix + matrix.T) / 2


def _mean(probes: Iterator[list[Reals]], finish: Callable[[Reals], Reals]) -> list[Trace]:
    means, count = next(probes), 1
    squares = [np.zeros_like(mean) for mean in means]
    for count, probe in enumerate(probes, 2):
        for mean, square, deviation in zip(means, squares, probe):
            deviation -= mean
            mean += deviation / count
            square += _symmetrised(deviation) ** 2 * (count - 1) / count
    errors = [np.sqrt(own / (count * (count - 1))) if count > 1 else None for own in squares]
    return [Trace(finish(mean), error) for mean, error in zip(means, errors)]


def _by_data(survey: Survey, design: Design, context: Context, response: Response) -> Traces:
    model, indices = model_key(survey, design.key), context.part.of(survey.sampling.probes)
    channels, threads = [entry.simulated for entry in survey.maps.values()], context.threads
    keys = {(f, i): digest(model, f, i) for f in design.formalisms for i in indices}
    todo = context.missing(KIND, keys)
    for formalism, index in context.my_share(todo, "probes"):
        probe = draw(survey, Stream.PROBES, index, threads)
        covariance = probe_covariance(
            design, formalism, survey.rotated_sky, channels, probe, threads=threads
        )
        context.store(KIND, keys[formalism, index], {"covariance": covariance})
    context.world.wait()
    log.info("probes: %d computed, %d from the cache", len(todo), len(keys) - len(todo))

    def stored(formalism: str) -> Iterator[list[Reals]]:
        family, own = survey.pairing.pairs, response.inverses[formalism]
        for index in indices:
            covariance = context.stored(KIND, keys[formalism, index])["covariance"].real
            yield [family.solve_side(own, family.solve_side(own, covariance))]

    return {name: partial(_mean, stored(name), _symmetrised) for name in design.formalisms}


def _by_band(survey: Survey, design: Design, context: Context, response: Response) -> Traces:
    pairing, sampling, sky = survey.pairing, survey.sampling, survey.rotated_sky
    channels, bands = [entry.simulated for entry in survey.maps.values()], range(len(design.bands))
    assumed = [entry.channel.sky_key for entry in survey.maps.values()]
    model = digest(model_key(survey, design.key), pairing.key, assumed, response.key)
    tasks = list(product(range(sampling.probes), design.formalisms, bands))
    keys = {tasks[n]: digest(model, tasks[n]) for n in context.part.of(len(tasks))}
    todo = context.missing(KIND, keys)
    wick = Wick(pairing)
    inverses = context.world.broadcast(response.inverses)
    matrices = [wick.matrix(family) for family in pairing.data_vectors] if todo else []

    def half_solved(index: int, formalism: str, band: int) -> Iterator[Reals]:
        """For each family, (row in this band, label, reported band)."""
        generator = generator_for(sampling.seed, Stream.BAND_PROBES, index, band)
        setting = (design, formalism, sky, channels)
        signs = random_signs(BandModes(design.bands, band, team=context.team), generator)
        sources = pseudo_sources(design, formalism, band, signs, context.threads)
        products = image_products(*setting, wick.images, sources, threads=context.threads)
        by_band = [[matrix @ inner.ravel() for matrix in matrices] for inner in products]
        for family, own in zip(pairing.data_vectors, zip(*by_band)):
            rows = np.stack(own, -1).reshape(len(family.rows), -1, len(bands))
            yield family.solve(inverses[formalism], rows)

    for task in context.my_share(todo, "probes, band by band"):
        context.store(KIND, keys[task], {str(n): v for n, v in enumerate(half_solved(*task))})
    context.world.wait()
    log.info("bands of probes: %d computed, %d from the cache", len(todo), len(keys) - len(todo))

    def solved(index: int, formalism: str) -> Iterator[Reals]:
        pieces = [context.stored(KIND, keys[index, formalism, band]) for band in bands]
        for n, family in enumerate(pairing.data_vectors):
            half = np.stack([piece[str(n)].real for piece in pieces], 1)
            yield family.solve_side(inverses[formalism], half.reshape(len(half) * len(bands), -1).T)

    def trace(formalism: str) -> list[Trace]:
        return _mean((list(solved(i, formalism)) for i in range(sampling.probes)), symmetric_part)

    return {name: partial(trace, name) for name in design.formalisms}


def trace_probes(survey: Survey, design: Design, context: Context, response: Response) -> Traces:
    """Only coadds need the `response` before the probes are read back."""
    return (_by_band if survey.coadds else _by_data)(survey, design, context, response)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if not survey.sampling.probes:
        return Needs()
    pairing, bands = survey.pairing, design.bands
    if survey.coadds:
        elements = sum(len(family.rows) * len(family.labels) for family in pairing.data_vectors)
        matrix, one = 8 * len(bands) * bands.reported_count * elements, design.only(0)
        spread, work = image_bytes(design, Wick(pairing).images)
        spread += 4 * map_bytes(one) + analysis_bytes(one)
        work += wick_bytes(pairing) + 16 * len(bands) * len(pairing.pairs.rows) ** 2
        reading = 3 * matrix + 8 * 8 * (survey.spectrum_count * bands.reported_count) ** 2
    else:
        matrix = 8 * (survey.spectrum_count * len(bands)) ** 2
        spread = max(gradient_bytes(design, formalism) for formalism in design.formalisms)
        spread, work, reading = spread + map_bytes(design), 3 * matrix, 3 * matrix
    tasks = survey.sampling.probes * len(design.formalisms) * (len(bands) if survey.coadds else 1)
    entries = matrix * survey.sampling.probes * len(design.formalisms)
    return Needs(
        work=work,
        spread=spread + drawing_bytes(survey),
        root_work=reading,
        kept=entries * context.in_memory,
        cached=entries,
        tasks=(-(-tasks // context.part.count),),
    )
