"""The survey and its windows, as the teams of each stage hold them."""

from collections.abc import Mapping
from contextlib import nullcontext
from types import ModuleType
from typing import NamedTuple

from xpure.estimator.design import Design
from xpure.journal import muted
from xpure.records.survey import Survey
from xpure.stages import templates, windows
from xpure.tasks.context import Context


def name_of(stage: ModuleType) -> str:
    return stage.__name__.rpartition(".")[2].replace("_", " ")


class Inputs(NamedTuple):
    """`surveys` go by the size of the teams that hold them, with that of the `context` first.

    `sizes` say which a stage takes, if not the first.
    """

    context: Context
    surveys: Mapping[int, Survey]
    sizes: Mapping[str, int]


class Holding(NamedTuple):
    survey: Survey
    design: Design
    context: Context


class Holdings:
    """Collective to make. One size of team makes the windows, and the others read the cache."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._held = inputs, dict[int, Holding]()
        for size in dict.fromkeys([self._size(windows), *inputs.surveys]):
            survey, context = inputs.surveys[size], inputs.context.in_teams(size)
            with muted() if self._held else nullcontext():
                design = windows.build_design(survey, context)
            self._held[size] = Holding(
                templates.with_deprojections(survey, design), design, context
            )
        if len({own.design.key for own in self._held.values()}) > 1:
            raise OSError(0, "the windows in the cache changed while the job ran")

    def _size(self, stage: ModuleType) -> int:
        return self._inputs.sizes.get(name_of(stage), self._inputs.context.ranks_per_task)

    def of(self, stage: ModuleType) -> Holding:
        return self._held[self._size(stage)]

    @property
    def first(self) -> Holding:
        return self._held[self._inputs.context.ranks_per_task]
