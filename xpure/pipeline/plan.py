"""What a run will do, and its memory and disk, added up from what each stage states."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

from xpure.parallel.resources import memory_limit, require_memory
from xpure.pipeline.team_sizes import Job
from xpure.records.survey import Survey, Wanted
from xpure.stages.sequence import stages_of
from xpure.stages.windows import log_time, outline_design
from xpure.stages.workspaces import name_of
from xpure.tasks.context import Context, Needs

log = logging.getLogger(__name__)

USABLE = 0.8  # of a node's memory, for choices that only save time
SAVING = "`windows.save`"


class Plan(NamedTuple):
    """The ranks for a task in each stage, and the bytes that go to the cache and the output."""

    sizes: Mapping[str, int]
    cached: float
    written: float


def needs_of(survey: Survey, context: Context) -> dict[str, Needs]:
    """By stage. It takes the whole team."""
    design, whole = outline_design(survey), max(survey.whole_steps.values(), default=0)
    reading = Needs(spread=survey.reading_bytes, root_work=whole, maps=survey.nbytes, tasks=(1,))
    needs = {name_of(stage): stage.needs(survey, design, context) for stage in stages_of(survey)}
    log.info(
        "plan: %d map(s), %d pair(s), %s; %d window set(s) on %d rings; %d realisations, %d "
        "probes",
        len(survey.maps), len(survey.pairs), ", ".join(survey.formalisms), len(design.window_sets),
        len(survey.grid.all_rings.theta), survey.sampling.count, survey.sampling.probes,
    )  # fmt: skip
    log_time(survey)
    if Wanted.WINDOW_MAPS in survey.wanted and context.team.size > 1:
        needs[SAVING] = Needs(kept=needs["windows"].maps + 8 * survey.grid.total)
    return {"inputs": reading, **needs}


def _log_groups(survey: Survey, job: Job, sizes: Mapping[str, int], has_matrix: bool) -> None:
    by_size: dict[int, list[str]] = {}
    for name, own in job.needs.items():
        if own.spread or own.tasks or name == "coupling":
            by_size.setdefault(sizes.get(name, job.first), []).append(name)
    groups = (f"{size} for {', '.join(names)}" for size, names in by_size.items())
    log.info("ranks a task: %s", "; ".join(groups))
    whole = {f"{step}, on one rank": size for step, size in survey.whole_steps.items()}
    if SAVING in job.needs:
        whole[f"{SAVING}, on one rank"] = job.needs[SAVING].kept
    if survey.quadratic or has_matrix:
        step = "the quadratic estimator" if survey.quadratic else "an observation matrix"
        whole[f"{step}, on every node"] = sum(own.maps + own.shared for own in job.needs.values())
    for step, size in whole.items():
        log.info("whole maps for %s: %.2f GB", step, size / 1e9)


def _stages_for_teams(needs: Mapping[str, Needs]) -> list[str]:
    """Those that work on maps. Teams of every size hold the inputs and the templates."""
    on_maps = (name for name, own in needs.items() if own.spread or name == "coupling")
    return [name for name in on_maps if name not in ("inputs", "templates")]


def _remedy(survey: Survey, job: Job, fixed: int | None) -> str:
    remedy = "Ask for more memory or nodes, or lower the resolution, `lmax_signal` or the number "
    remedy += "of bands"
    if any(len(set(own)) > 1 for e in survey.maps.values() for own in e.windows.values()):
        remedy += ", or set `windows.pure.bands_per_set: auto`"
    if (fixed or job.ranks) < job.ranks:
        remedy += ", or raise `parallel.ranks_per_task`"
    if job.on_node > 1:
        remedy += ", or use fewer ranks a node with more threads each"
    return f"{remedy}."


def check_plan(
    survey: Survey,
    context: Context,
    needs: Mapping[str, Needs],
    fixed: int | None,
    has_matrix: bool,
) -> Plan:
    """On the root: log it, and refuse a job that cannot fit. `fixed` is a size for all teams."""
    world = context.world
    job = Job(needs, world.size, world.node_size, context.ranks_per_task, survey.grid.total)
    if fixed is None:
        sizes = job.quickest(USABLE * memory_limit(job.on_node)[0])
    else:
        sizes = dict.fromkeys(_stages_for_teams(needs), fixed)
    if world.size > 1:
        _log_groups(survey, job, sizes, has_matrix)
    memory = job.memory(sizes)
    log.info(
        "memory: about %.2f GB a rank (stage: %s), of which %.2f GB are shared; %.2f GB for a "
        "node's %d rank(s)",
        memory.rank / 1e9, memory.stage, memory.shared / 1e9, memory.node / 1e9, job.on_node,
    )  # fmt: skip
    require_memory(memory.node, job.on_node, _remedy(survey, job, fixed))
    return Plan(sizes, *(sum(getattr(own, k) for own in needs.values()) for k in Plan._fields[1:]))
