"""Probes of the stochastic trace, spread over ranks and cached one by one."""

import logging
from collections.abc import Iterator

from xpure.arrays import Reals
from xpure.digest import digest
from xpure.estimator.design import Design
from xpure.records.survey import Survey
from xpure.stages.context import Context, Needs
from xpure.stages.observed import draw, map_bytes
from xpure.stages.realisations import model_key
from xpure.stats.simulation import Stream, simulation_bytes
from xpure.stats.trace import gradient_bytes, probe_covariance

log = logging.getLogger(__name__)


def trace_probes(survey: Survey, design: Design, context: Context) -> dict[str, Iterator[Reals]]:
    """On the root: by formalism, each probe's covariance of the pseudo-band powers."""
    model, indices = model_key(survey, design), context.part.of(survey.sampling.probes)
    channels, threads = [entry.simulated for entry in survey.maps.values()], context.threads
    keys = {(f, i): digest(model, f, i) for f in design.formalisms for i in indices}
    todo = context.missing("probes", keys)
    for formalism, index in context.my_share(todo, "probes"):
        probe = draw(survey, Stream.PROBES, index, threads)
        covariance = probe_covariance(
            design, formalism, survey.rotated_sky, channels, probe, threads=threads
        )
        context.cache.store("probes", keys[formalism, index], {"covariance": covariance})
    context.world.wait()
    log.info("  probes: %d computed, %d from the cache", len(todo), len(keys) - len(todo))

    def stored(formalism: str) -> Iterator[Reals]:
        return (context.stored("probes", keys[formalism, i])["covariance"].real for i in indices)

    return {formalism: stored(formalism) for formalism in design.formalisms}


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    if not survey.sampling.probes:
        return Needs()
    matrix = 8 * (survey.spectrum_count * len(design.bands)) ** 2
    gradients = max(gradient_bytes(design, formalism) for formalism in design.formalisms)
    drawing = simulation_bytes(design.grid, design.lmax_signal) + map_bytes(design)
    entries = matrix * survey.sampling.probes * len(design.formalisms)
    return Needs(
        work=gradients + drawing + 3 * matrix, kept=entries * context.in_memory, cached=entries
    )
