"""From a config to a plan, and to the survey in the hands of every team that the plan has."""

from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.inference.plan import InferencePlan
from xpure.inputs.survey import read_survey, sphere_of
from xpure.inputs.teams import fixed_size, reading_size
from xpure.journal import muted
from xpure.pipeline.interpreting import checked_plans
from xpure.pipeline.plan import Plan, plan_run, run_needs
from xpure.records.survey import Survey, Wanted
from xpure.stages.sequence import outlines_of
from xpure.stages.workspaces import Inputs
from xpure.tasks.context import Context
from xpure.tasks.needs import Needs


def _read(config: Config, context: Context, wanted: Wanted | None) -> tuple[Survey, Config]:
    # Threads change BLAS's rounding, and with it the keys of cached work.
    with threadpool_limits(1):
        survey, config = read_survey(config, context.team)
    return survey if wanted is None else replace(survey, wanted=wanted), config


@dataclass(frozen=True, eq=False)
class LoadedRun:
    """A run that has passed every check. `config` has the defaults that the inputs settle.

    So far, only the root's team has the `survey` and the plans of `inference`.
    """

    config: Config
    context: Context
    survey: Survey | None
    plan: Plan
    inference: dict[str, InferencePlan]

    def for_all_teams(self) -> Inputs:
        """Hand the survey to every team. All ranks call it.

        Teams of another size read the files anew, so that no rank ever needs a whole map.
        """
        first = self.context.peers.share(self.survey)
        assert first is not None
        surveys = {self.context.ranks_per_task: first}
        for size in sorted(set(self.plan.team_sizes.values()) - set(surveys)):
            surveys[size] = self._read_again(first, self.context.in_teams(size))
        return Inputs(self.context, surveys, self.plan.team_sizes)

    def _read_again(self, first: Survey, context: Context) -> Survey:
        def read() -> Survey:
            with muted():
                survey, _ = _read(self.config, context, first.wanted)
            if survey.key != first.key:
                raise InputError("an input changed while it was read. Start again.")
            return survey

        survey = context.peers.share(context.on_first_team(read))
        assert survey is not None
        return survey


def load_inputs(config: Config, context: Context, wanted: Wanted | None = None) -> LoadedRun:
    """Read and check all inputs, and plan the run, before any heavy work. All ranks call it.

    `wanted` replaces what the config asks for.
    """
    world = context.world
    if world.size > 1:
        context = context.in_teams(
            world.on_root(lambda: reading_size(config, sphere_of(config), world.size))
        )
    read = context.on_first_team(lambda: _read(config, context, wanted))
    survey, settled = read or (None, config)
    settled = world.broadcast(settled)

    def check() -> tuple[dict[str, InferencePlan], dict[str, Needs]]:
        assert survey is not None
        inference = checked_plans(settled, survey.model, outlines_of(survey), survey.sampling.count)
        return inference, run_needs(settled, survey, inference, context)

    inference, needs = context.on_first_team(check) or ({}, {})
    plan = world.on_root(lambda: plan_run(survey, context, needs, fixed_size(config, world.size)))
    return LoadedRun(settled, context, survey, plan, inference)
