"""What a run will do, and its peak memory, added up from what each stage states."""

import logging

from xpure.parallel.resources import require_memory
from xpure.records.survey import Survey
from xpure.stages.context import Context
from xpure.stages.sequence import STAGES
from xpure.stages.windows import outline_design

log = logging.getLogger(__name__)

INTERPRETER = 150e6  # bytes of Python and the libraries


def check_plan(survey: Survey, context: Context) -> None:
    """Log the plan, and refuse a job that cannot fit."""
    design, ranks = outline_design(survey), context.world.node_size
    shared, kept, rank_peaks, node_peak = survey.nbytes, 0.0, {}, 0.0
    for stage in STAGES:
        memory = stage.memory(survey, design, context)
        shared, kept = shared + memory.shared, kept + memory.kept
        name = stage.__name__.rpartition(".")[2].replace("_", " ")
        rank_peaks[name] = shared + kept + INTERPRETER + max(memory.work, memory.root_work)
        work = max(ranks * memory.work, memory.root_work)
        node_peak = max(node_peak, shared + kept + ranks * INTERPRETER + work)

    sets = design.window_sets
    log.info(
        "  plan: %d map(s), %d pair(s), %s; %d window set(s) on %d rings; %d realisations, %d "
        "probes",
        len(survey.maps), len(survey.pairs), ", ".join(survey.formalisms), len(sets),
        len(survey.grid.rings.theta), survey.sampling.count, survey.sampling.probes,
    )  # fmt: skip
    largest = max(rank_peaks, key=rank_peaks.__getitem__)
    log.info(
        "  memory: about %.2f GB a rank (stage: %s), of which %.2f GB are shared; %.2f GB for a "
        "node's %d rank(s)",
        rank_peaks[largest] / 1e9, largest, shared / 1e9, node_peak / 1e9, ranks,
    )  # fmt: skip
    remedy = "Ask for more memory, or lower `nside`, `lmax_signal` or the number of bands"
    if any(mode.windows.varies for mode in design.modes):
        remedy += ", or raise `windows.pure.bands_per_set`"
    if ranks > 1:
        remedy += ", or use fewer ranks a node with more threads each"
    require_memory(node_peak, ranks, f"{remedy}.")
