"""Probes of the stochastic trace, spread over ranks and cached piece by piece.

All pairs of maps take probes that are simulated data. Coadds take signs in one band at a time,
whose memory does not grow with the number of band powers.
"""

import logging
from collections.abc import Iterator, Mapping

import numpy as np

from xpure.arrays import Reals
from xpure.digest import digest
from xpure.estimator.decoupling import Inverse
from xpure.estimator.design import Design, Pair
from xpure.estimator.pseudo import analysis_bytes
from xpure.estimator.sums import Family
from xpure.records.survey import Survey
from xpure.stages.context import Context, Needs
from xpure.stages.coupling import Decouplers
from xpure.stages.observed import draw, drawing_bytes, map_bytes
from xpure.stages.realisations import model_key
from xpure.stats.band_trace import image_bytes, image_products, random_signs
from xpure.stats.simulation import Stream, generator_for
from xpure.stats.trace import gradient_bytes, probe_covariance
from xpure.stats.wick import Wick, wick_bytes

log = logging.getLogger(__name__)

KIND = "probes"
Inverses = Mapping[str, Mapping[Pair, Inverse]]
# On the root: by formalism, each probe's covariance of each family.
Probes = dict[str, Iterator[list[Reals]]]


def _finished(family: Family, inverses: Mapping[Pair, Inverse], half_solved: Reals) -> Reals:
    covariance = family.solve_side(inverses, half_solved)
    return (covariance + covariance.T) / 2


def _by_data(survey: Survey, design: Design, context: Context, inverses: Inverses) -> Probes:
    model, indices = model_key(survey, design), context.part.of(survey.sampling.probes)
    channels, threads = [entry.simulated for entry in survey.maps.values()], context.threads
    keys = {(f, i): digest(model, f, i) for f in design.formalisms for i in indices}
    todo = context.missing(KIND, keys)
    for formalism, index in context.my_share(todo, "probes"):
        probe = draw(survey, Stream.PROBES, index, threads)
        covariance = probe_covariance(
            design, formalism, survey.rotated_sky, channels, probe, threads=threads
        )
        context.cache.store(KIND, keys[formalism, index], {"covariance": covariance})
    context.world.wait()
    log.info("  probes: %d computed, %d from the cache", len(todo), len(keys) - len(todo))

    def stored(formalism: str) -> Iterator[list[Reals]]:
        family, own = survey.pairing.pairs, inverses[formalism]
        for index in indices:
            covariance = context.stored(KIND, keys[formalism, index])["covariance"].real
            yield [_finished(family, own, family.solve_side(own, covariance))]

    return {formalism: stored(formalism) for formalism in design.formalisms}


def _by_band(survey: Survey, design: Design, context: Context, inverses: Inverses) -> Probes:
    families, bands, sampling = survey.pairing.families, range(len(design.bands)), survey.sampling
    channels, inverses = (
        [e.simulated for e in survey.maps.values()],
        context.world.broadcast(inverses),
    )
    assumed = [entry.channel.sky_key for entry in survey.maps.values()]
    model = digest(model_key(survey, design), survey.pairing.key, assumed)
    tasks = [
        (f, i, band) for i in range(sampling.probes) for f in design.formalisms for band in bands
    ]
    keys = {tasks[n]: digest(model, tasks[n]) for n in context.part.of(len(tasks))}
    todo, wick = context.missing(KIND, keys), Wick(survey.pairing)
    matrices = [wick.matrix(family) for family in families] if todo else []
    for formalism, index, band in context.my_share(todo, "probes, band by band"):
        signs = random_signs(
            design.bands, band, generator_for(sampling.seed, Stream.PROBES, index, 3, band)
        )
        setting = design, formalism, survey.rotated_sky, channels
        products = image_products(*setting, wick.images, band, signs, threads=context.threads)
        by_band = [[matrix @ inner.ravel() for matrix in matrices] for inner in products]
        columns = {
            str(n): family.solve(
                inverses[formalism], np.stack(own, -1).reshape(len(family.rows), -1, len(bands))
            )
            for n, (family, own) in enumerate(zip(families, zip(*by_band)))
        }
        context.cache.store(KIND, keys[formalism, index, band], columns)
    context.world.wait()
    log.info("  bands of probes: %d computed, %d from the cache", len(todo), len(keys) - len(todo))

    def stored(formalism: str) -> Iterator[list[Reals]]:
        for index in range(sampling.probes):
            pieces = [context.stored(KIND, keys[formalism, index, band]) for band in bands]
            halves = (
                np.stack([piece[str(n)].real for piece in pieces], 1) for n in range(len(families))
            )
            yield [
                _finished(family, inverses[formalism], half.reshape(len(half) * len(bands), -1).T)
                for family, half in zip(families, halves)
            ]

    return {formalism: stored(formalism) for formalism in design.formalisms}


def trace_probes(
    survey: Survey, design: Design, context: Context, decouplers: Decouplers
) -> Probes:
    """Only coadds need the `decouplers` before the probes are read back."""
    inverses = {f: {pair: d.inverse for pair, d in own.items()} for f, own in decouplers.items()}
    return (_by_band if survey.coadds else _by_data)(survey, design, context, inverses)


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if not survey.sampling.probes:
        return Needs()
    pairing, bands = survey.pairing, design.bands
    if survey.coadds:
        one = design.only(0)
        matrix = (
            8
            * len(bands)
            * bands.reported_count
            * sum(len(f.rows) * len(f.labels) for f in pairing.families)
        )
        work = image_bytes(design, Wick(pairing).images) + wick_bytes(pairing)
        work += (
            4 * map_bytes(one)
            + analysis_bytes(one)
            + 16 * len(bands) * len(pairing.pairs.rows) ** 2
        )
    else:
        matrix = 8 * (survey.spectrum_count * len(bands)) ** 2
        work = max(gradient_bytes(design, formalism) for formalism in design.formalisms)
        work += map_bytes(design) + 3 * matrix
    entries = matrix * survey.sampling.probes * len(design.formalisms)
    return Needs(
        work=work + drawing_bytes(survey),
        root_work=3 * matrix,
        kept=entries * context.in_memory,
        cached=entries,
    )
