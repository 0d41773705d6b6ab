"""What a run asks of an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from xpure.records.estimate import Estimate
from xpure.records.model import Outline
from xpure.records.survey import Survey
from xpure.records.tables import Tables
from xpure.stages.workspaces import Workspace, Workspaces
from xpure.tasks.needs import Needs


class Estimator(ABC):
    """Takes a survey to the estimates of some formalisms. All ranks call its methods together.

    What it enters into `resources` lasts until all estimators are done. It may build on the
    `earlier` ones.
    """

    def __init__(
        self, workspaces: Workspaces, resources: ExitStack, earlier: Sequence["Estimator"]
    ) -> None:
        self.workspaces, self.resources, self.earlier = workspaces, resources, earlier
        self.survey, self.design, self.context = workspaces.first

    @staticmethod
    @abstractmethod
    def outlines(survey: Survey) -> dict[str, Outline]:
        """Return the formalisms that it gives for this survey. With none, it is not run."""

    @staticmethod
    @abstractmethod
    def needs(workspace: Workspace) -> dict[str, Needs]:
        """Return the needs of its stages, by their names."""

    @abstractmethod
    def set_up(self) -> object:
        """Compute, into the cache, what all realisations and probes have in common."""

    @abstractmethod
    def sample(self) -> object:
        """Compute, into the cache, this job's share of the realisations and probes."""

    @abstractmethod
    def estimates(self, found: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """Give the root the estimate of each formalism. `found` are the earlier estimators'."""

    def extra_files(self) -> dict[str, Tables]:
        """Give the root the files that only this kind of estimator has, by their paths."""
        return {}
