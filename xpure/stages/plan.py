"""What a run will do, and its memory and disk, added up from what each stage states."""

import logging

from xpure.parallel.resources import require_memory
from xpure.records.survey import Survey
from xpure.stages.context import Context, Needs
from xpure.stages.sequence import stages_of
from xpure.stages.windows import log_time, outline_design

log = logging.getLogger(__name__)

INTERPRETER = 150e6  # bytes of Python and the libraries


def check_plan(survey: Survey, context: Context, export: Needs) -> Needs:
    """Log the plan, and refuse a job that cannot fit in memory. Returns the disk that it needs."""
    design, ranks = outline_design(survey), context.world.node_size
    needs = {"inputs": Needs(root_work=survey.reading_bytes, shared=survey.nbytes)}
    for stage in stages_of(survey):
        needs[stage.__name__.rpartition(".")[2]] = stage.needs(survey, design, context)
    needs["export"] = export
    shared, kept, rank_peaks, node_peak = 0.0, 0.0, {}, 0.0
    for name, own in needs.items():
        shared, kept = shared + own.shared, kept + own.kept
        rank_peaks[name.replace("_", " ")] = (
            shared + kept + INTERPRETER + max(own.work, own.root_work)
        )
        work = max(ranks * own.work, own.root_work)
        node_peak = max(node_peak, shared + kept + ranks * INTERPRETER + work)

    sets = design.window_sets
    log.info(
        "  plan: %d map(s), %d pair(s), %s; %d window set(s) on %d rings; %d realisations, %d "
        "probes",
        len(survey.maps), len(survey.pairs), ", ".join(survey.formalisms), len(sets),
        len(survey.grid.rings.theta), survey.sampling.count, survey.sampling.probes,
    )  # fmt: skip
    log_time(survey)
    largest = max(rank_peaks, key=rank_peaks.__getitem__)
    log.info(
        "  memory: about %.2f GB a rank (stage: %s), of which %.2f GB are shared; %.2f GB for a "
        "node's %d rank(s)",
        rank_peaks[largest] / 1e9, largest, shared / 1e9, node_peak / 1e9, ranks,
    )  # fmt: skip
    remedy = "Ask for more memory, or lower the resolution, `lmax_signal` or the number of bands"
    if any(mode.windows.varies for mode in design.modes):
        remedy += ", or set `windows.pure.bands_per_set: auto`"
    if ranks > 1:
        remedy += ", or use fewer ranks a node with more threads each"
    require_memory(node_peak, ranks, f"{remedy}.")
    return Needs(
        cached=sum(n.cached for n in needs.values()), written=sum(n.written for n in needs.values())
    )
