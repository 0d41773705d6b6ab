"""The survey and its windows, as the teams of each stage hold them."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import NamedTuple

from xpure.estimator.design import Design
from xpure.journal import muted, stage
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


class Workspaces(NamedTuple):
    """A workspace for each size of team. The `first` is that of the teams that read first."""

    first: Workspace
    by_size: Mapping[int, Workspace]
    team_sizes: Mapping[str, int]

    def of(self, name: str) -> Workspace:
        """Return the workspace of the teams that the plan chose for a stage, by its name."""
        return self.by_size[self.team_sizes[name]] if name in self.team_sizes else self.first


def make_windows(inputs: Inputs) -> Workspaces:
    """Make the windows of all maps in teams of one size. Other sizes read them from the cache."""
    first_size, by_size = inputs.context.ranks_per_task, dict[int, Workspace]()
    sizes = inputs.team_sizes.get(windows.STAGE, first_size), *inputs.surveys
    with stage("Windows"):
        for size in dict.fromkeys(sizes):
            survey, context = inputs.surveys[size], inputs.context.in_teams(size)
            with muted() if by_size else nullcontext():
                design = windows.build_design(survey, context)
            by_size[size] = Workspace(templates.with_deprojections(survey, design), design, context)
    if len({workspace.design.key for workspace in by_size.values()}) > 1:
        raise OSError(0, "the windows in the cache changed while the job ran")
    return Workspaces(by_size[first_size], by_size, inputs.team_sizes)
