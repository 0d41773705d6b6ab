"""The stages that measure a survey, in their order. Every rank goes through them."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from xpure.records.estimate import Estimate
from xpure.records.model import Outline
from xpure.records.results import Results
from xpure.records.survey import Survey, Wanted
from xpure.records.tables import Tables
from xpure.stages import results, templates, windows
from xpure.stages.estimator import Estimator
from xpure.stages.pseudo.estimator import PseudoEstimator
from xpure.stages.quadratic.combined import CombinedEstimator
from xpure.stages.quadratic.estimator import QuadraticEstimator
from xpure.stages.workspaces import Inputs, Workspace, Workspaces, make_windows
from xpure.tasks.context import Context
from xpure.tasks.needs import Needs

# One may build on those before it.
ESTIMATORS: tuple[type[Estimator], ...] = PseudoEstimator, QuadraticEstimator, CombinedEstimator


def outlines_of(survey: Survey) -> dict[str, Outline]:
    """Return the formalisms that a survey will get: those of its config, then any made of them."""
    outlines = {name: o for kind in ESTIMATORS for name, o in kind.outlines(survey).items()}
    return {name: outlines[name] for name in (*survey.formalisms, *outlines)}


def needs_of(survey: Survey, context: Context) -> dict[str, Needs]:
    """Return the needs of each stage, by its name. A whole team calls it."""
    workspace = Workspace(survey, windows.outline_design(survey), context)
    windows.log_plan(survey, workspace.design)
    needs = {
        windows.STAGE: windows.needs(survey, workspace.design),
        templates.STAGE: templates.needs(survey),
    }
    for kind in ESTIMATORS:
        if kind.outlines(survey):
            needs |= kind.needs(workspace)
    return needs | {results.STAGE: results.needs(workspace, outlines_of(survey))}


@contextmanager
def _estimators(workspaces: Workspaces) -> Iterator[list[Estimator]]:
    """Yield the estimators that the survey asks for, and free their shared memory at the end."""
    with ExitStack() as resources:
        estimators: list[Estimator] = []
        for kind in ESTIMATORS:
            if kind.outlines(workspaces.first.survey):
                estimators.append(kind(workspaces, resources, tuple(estimators)))
        yield estimators


def measure(inputs: Inputs) -> Results | None:
    """Compute band powers, windows and covariances. The root gets them, and other ranks None."""
    workspaces = make_windows(inputs)
    survey = workspaces.first.survey
    estimates: dict[str, Estimate] = {}
    files: dict[str, Tables] = {}
    with _estimators(workspaces) as estimators:
        for estimator in estimators:
            if Wanted.BAND_POWERS in survey.wanted:
                estimates |= estimator.estimates(estimates)
            files |= estimator.extra_files()
    return results.gather(workspaces.first, tuple(outlines_of(survey)), estimates, files)


def fill_cache(inputs: Inputs, *, setup_only: bool) -> None:
    """Compute the windows, and then the couplings or else this job's share of the samples."""
    with _estimators(make_windows(inputs)) as estimators:
        for estimator in estimators:
            if setup_only:
                estimator.set_up()
            else:
                estimator.sample()
