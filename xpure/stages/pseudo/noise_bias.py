"""The bias of the survey's noise models, spread over teams. Equal ones are computed once."""

from contextlib import nullcontext

import numpy as np

from xpure.arrays import BandPowers
from xpure.digest import digest
from xpure.journal import stage
from xpure.names import Link
from xpure.records.survey import Survey
from xpure.stages.pseudo import coupling
from xpure.stages.workspaces import Workspace
from xpure.tasks.cache import Arrays
from xpure.tasks.cached import CachedTasks, one_at_a_time
from xpure.tasks.needs import Needs

STAGE = "noise bias"


def _is_coloured(survey: Survey) -> bool:
    """Say whether any noise has a spectrum, whose bias takes a coupling of its own."""
    return any(noise.model.excess is not None for noise in survey.assumed.noise.models.values())


def _keys(workspace: Workspace) -> dict[Link, str]:
    """Return a key for each link whose bias comes from a model."""
    survey, design, _ = workspace
    keys = {}
    for link, noise in survey.unless_given(survey.assumed.noise).models.items():
        windows = [design.only(index).key for index in link]
        keys[link] = digest(windows, design.formalisms, design.lmax_signal, noise.model.key)
    return keys


def model_bias(workspace: Workspace) -> BandPowers:
    """Give the root the mean pseudo-spectra of the noise, before any filter, in uK^2.

    They are (masked field, masked field, band), and 0 between maps with independent noise, and for
    those with noise simulations.
    """
    survey, design, context = workspace
    keys = _keys(workspace)
    link_of = {key: link for link, key in keys.items()}

    def compute(key: str) -> Arrays:
        return {"bias": survey.assumed.noise.bias(link_of[key], design, context.threads)}

    with stage("Coloured noise") if _is_coloured(survey) else nullcontext():
        tasks = CachedTasks(context, "coupling", "noise", {key: key for key in link_of})
        result_of = tasks.on_root(one_at_a_time(compute))
    owners = np.array(design.owners)
    bias = np.zeros((len(owners), len(owners), len(design.bands)))
    if context.world.is_root:
        for link, key in keys.items():
            bias[np.ix_(owners == link.target, owners == link.source)] = result_of(key)["bias"]
    return bias


def needs(workspace: Workspace) -> Needs:
    """State the memory and tasks of this stage."""
    survey, design, context = workspace
    if not _is_coloured(survey):
        return Needs()
    one_map = coupling.needs(Workspace(survey, design.only(0), context))
    return Needs(
        work=one_map.work,
        spread=one_map.spread + 64 * design.grid.total,
        tasks=(max(len(set(_keys(workspace).values())), 1),),
        uses_teams=True,
    )
