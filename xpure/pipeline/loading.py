"""From a config to a plan, and to the survey in the hands of every team that the plan has."""

from dataclasses import replace
from typing import Any

from threadpoolctl import threadpool_limits

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.inputs.survey import read_survey, sphere_of
from xpure.inputs.teams import fixed_size, has_matrix, reading_size
from xpure.journal import muted
from xpure.outputs.exports.sacc import sacc_bytes
from xpure.pipeline.plan import check_plan, needs_of
from xpure.records.survey import Survey, Wanted
from xpure.stages.workspaces import Inputs
from xpure.tasks.context import Context, Needs


class Reading:
    """Collective to make. Every check comes here, before heavy work.

    `wanted` replaces what the config asks for. `config` has the defaults that the inputs settle.
    """

    def __init__(self, config: Config, context: Context, wanted: Wanted | None = None) -> None:
        world, self._wanted, size = context.world, wanted, 1
        if world.size > 1:
            size = world.on_root(lambda: reading_size(config, sphere_of(config), world.size))
        self.context, self.config, self._needs = context.in_teams(size), config, dict[str, Needs]()
        self._survey = self.context.on_first_team(self._read_first)
        setting = self._needs, fixed_size(config, world.size), has_matrix(config)
        self.plan = world.on_root(lambda: check_plan(self.survey, self.context, *setting))

    @property
    def survey(self) -> Survey:
        """On the root's team."""
        assert self._survey is not None
        return self._survey

    def _read(self, context: Context) -> tuple[Survey, Config]:
        # Threads change BLAS's rounding, and with it the hashes of the run and of its cached work.
        with threadpool_limits(1):
            survey, config = read_survey(self.config, context.team)
        return survey if self._wanted is None else replace(survey, wanted=self._wanted), config

    def _read_first(self) -> Survey:
        survey, self.config = self._read(self.context)
        export: dict[str, Any] = (
            {} if self.context.in_memory else sacc_bytes(survey, self.config.sacc_files)
        )
        self._needs = needs_of(survey, self.context) | {"export": Needs(**export)}
        return survey

    def _read_again(self, context: Context, key: str) -> Survey:
        def read() -> Survey:
            with muted():
                survey, _ = self._read(context)
            if survey.key != key:
                raise InputError("an input changed while it was read. Start again.")
            return survey

        return _shared(context, context.on_first_team(read))

    def inputs(self) -> Inputs:
        """Teams of another size read the files anew, so that no rank ever needs a whole map."""
        self._survey = _shared(self.context, self._survey)
        self.config = self.context.world.broadcast(self.config)
        surveys = {self.context.ranks_per_task: self.survey}
        for size in sorted(set(self.plan.sizes.values()) - set(surveys)):
            surveys[size] = self._read_again(self.context.in_teams(size), self.survey.key)
        return Inputs(self.context, surveys, self.plan.sizes)


def _shared(context: Context, survey: Survey | None) -> Survey:
    """From the first team to all."""
    found = context.peers.share(survey)
    assert found is not None
    return found
