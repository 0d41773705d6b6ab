"""The survey and its windows, as the teams of each stage hold them."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import NamedTuple

from xpure.estimator.design import Design
from xpure.journal import muted
from xpure.records.survey import Survey
from xpure.stages import templates, windows
from xpure.tasks.context import Context


class Inputs(NamedTuple):
    """The survey for each size of team, with that of the `context` first.

    `team_sizes` say which size a stage takes, if not the first.
    """

    context: Context
    surveys: Mapping[int, Survey]
    team_sizes: Mapping[str, int]


class Workspace(NamedTuple):
    """What a stage works on: this rank's part of the survey and its windows, and its team."""

    survey: Survey
    design: Design
    context: Context


class Workspaces:
    """A workspace for each size of team. One size makes the windows, and others read the cache."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._by_size: dict[int, Workspace] = {}
        for size in dict.fromkeys([self._size(windows.STAGE), *inputs.surveys]):
            survey, context = inputs.surveys[size], inputs.context.in_teams(size)
            with muted() if self._by_size else nullcontext():
                design = windows.build_design(survey, context)
            survey = templates.with_deprojections(survey, design)
            self._by_size[size] = Workspace(survey, design, context)
        if len({workspace.design.key for workspace in self._by_size.values()}) > 1:
            raise OSError(0, "the windows in the cache changed while the job ran")
        self.first = self._by_size[inputs.context.ranks_per_task]  # of the teams that read first

    def _size(self, stage: str) -> int:
        return self._inputs.team_sizes.get(stage, self._inputs.context.ranks_per_task)

    def of(self, stage: str) -> Workspace:
        """Return the workspace of the teams that the plan chose for a stage."""
        return self._by_size[self._size(stage)]
