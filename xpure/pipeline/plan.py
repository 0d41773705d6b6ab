"""What a run will do, and its memory and disk, added up from what each stage states."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from xpure.config.schema import Config
from xpure.inference.plan import InferencePlan
from xpure.inputs.teams import has_matrix
from xpure.outputs.exports import sacc
from xpure.parallel.resources import memory_limit, require_memory
from xpure.pipeline.team_sizes import INPUTS, Job
from xpure.records.survey import Survey, Wanted
from xpure.stages import windows
from xpure.stages.sequence import needs_of
from xpure.tasks.context import Context
from xpure.tasks.needs import Needs

log = logging.getLogger(__name__)

USABLE = 0.8  # of a node's memory, for choices that only save time
SAVING = "`windows.save`"
FIGURE_BYTES = 110e6
REPORT_BYTES = 4e6  # on disk, with its figures, typically


class Plan(NamedTuple):
    """The ranks for a task in each stage, and the bytes that go to the cache and the output."""

    team_sizes: Mapping[str, int]
    cached: float
    written: float


def run_needs(
    config: Config, survey: Survey, inference: Mapping[str, InferencePlan], context: Context
) -> dict[str, Needs]:
    """Return the needs of each stage, from the inputs to the report. A whole team calls it."""
    memory, spectra = survey.memory, len(survey.pairing.pairs.labels)
    needs = {
        INPUTS: Needs(
            spread=memory.reading,
            root_work=max(memory.whole_steps.values(), default=0),
            maps=memory.holds,
            tasks=(1,),
            whole_maps_for="an observation matrix" if has_matrix(config) else "",
        ),
        **needs_of(survey, context),
    }
    if Wanted.WINDOW_MAPS in survey.wanted and context.team.size > 1:
        needs[SAVING] = Needs(kept=needs[windows.STAGE].maps + 8 * survey.grid.total)
    has_errors = any(plan.errors_from for plan in inference.values())
    if has_errors and survey.sky:
        # The joint angle inverts the block of TB and EB, a fifth of the matrix, in seven copies.
        needs["inference"] = Needs(root_work=1.4 * 8 * (spectra * survey.bands.reported_count) ** 2)
    if context.cache is not None:
        sources = {plan.errors_from for plan in inference.values()} - {None}
        most_points = np.inf if sources - {"MONTE_CARLO"} else survey.sampling.count
        sizes = sacc.sacc_bytes(config.sacc_files, survey.model, most_points)
        needs["export"] = Needs(
            root_work=max(sacc.COPIES * sizes.max(initial=0), FIGURE_BYTES),
            written=sizes.sum() * len(inference) + (REPORT_BYTES if config.plots else 0),
        )
    return needs


def _log_teams(survey: Survey, job: Job, sizes: Mapping[str, int]) -> None:
    by_size: dict[int, list[str]] = {}
    for name, needs in job.needs.items():
        if needs.spread or needs.tasks or needs.uses_teams:
            by_size.setdefault(sizes.get(name, job.first), []).append(name)
    log.info("ranks a task: %s", "; ".join(f"{n} for {', '.join(by_size[n])}" for n in by_size))
    whole = {f"{step}, on one rank": size for step, size in survey.memory.whole_steps.items()}
    if SAVING in job.needs:
        whole[f"{SAVING}, on one rank"] = job.needs[SAVING].kept
    for step in filter(None, (needs.whole_maps_for for needs in job.needs.values())):
        whole[f"{step}, on every node"] = sum(n.maps + n.shared for n in job.needs.values())
    for step, size in whole.items():
        log.info("whole maps for %s: %.2f GB", step, size / 1e9)


def _remedy(survey: Survey, job: Job, fixed: int | None) -> str:
    remedy = "Ask for"
    if survey.splits and not survey.coadds:
        remedy = "Set `pairs: coadds`, which takes far less for groups of splits. Or ask for"
    remedy += " more memory or nodes, or lower the resolution, `lmax_signal` or the number of bands"
    if max(map(len, survey.splits.values()), default=0) > 3 and survey.all_differences:
        remedy += ", or set `split_differences: neighbours`"
    if windows.most_sets(survey) > 1:
        remedy += ", or set `windows.pure.bands_per_set: auto`"
    if (fixed or job.ranks) < job.ranks:
        remedy += ", or raise `parallel.ranks_per_task`"
    if job.on_node > 1:
        remedy += ", or use fewer ranks a node with more threads each"
    return f"{remedy}."


def plan_run(
    survey: Survey | None, context: Context, needs: Mapping[str, Needs], fixed: int | None
) -> Plan:
    """On the root, choose the teams and refuse a job that cannot fit. `fixed` is a size for all."""
    assert survey is not None
    world = context.world
    job = Job(needs, world.size, world.node_size, context.ranks_per_task, survey.grid.total)
    if fixed is None:
        sizes = job.quickest(USABLE * memory_limit(job.on_node)[0])
    else:
        sizes = {name: fixed for name in needs if needs[name].uses_teams}
    if world.size > 1:
        _log_teams(survey, job, sizes)
    memory = job.memory(sizes)
    log.info(
        "memory: about %.2f GB a rank (stage: %s), of which %.2f GB are shared; %.2f GB for a "
        "node's %d rank(s)",
        memory.rank / 1e9, memory.stage, memory.shared / 1e9, memory.node / 1e9, job.on_node,
    )  # fmt: skip
    require_memory(memory.node, job.on_node, _remedy(survey, job, fixed))
    return Plan(
        sizes, sum(n.cached for n in needs.values()), sum(n.written for n in needs.values())
    )
