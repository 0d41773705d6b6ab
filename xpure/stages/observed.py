"""The data: observed or mock maps, ready for an estimator."""

import numpy as np

from xpure.estimator.design import Design
from xpure.records.survey import Survey
from xpure.simulation.realisations import Seed, Stream, simulate, simulation_bytes, with_noise
from xpure.sphere.grids.grid import AnyMap
from xpure.sphere.stokes import Stokes
from xpure.stages.workspaces import Workspace


def blank(design: Design, index: int) -> Stokes:
    """Return zeros in the fields that one map has."""
    fields, size = design.fields[index], design.grid.size
    return Stokes(
        np.zeros(size) if "T" in fields else None,
        np.zeros(size, complex) if "E" in fields else None,
    )


def prepared(survey: Survey, design: Design, index: int, maps: Stokes) -> Stokes:
    """Return the user's maps without their templates, or the window that multiplied them."""

    def divided(values: AnyMap | None, role: str) -> AnyMap | None:
        if values is None:
            return None
        window = design.windows[index][role].sets[0].w0
        return np.divide(values, window, out=np.zeros_like(values), where=window != 0)

    entry = list(survey.maps.values())[index]
    if not entry.premultiplied:
        return entry.deprojected(maps)
    return Stokes(divided(maps.t, "temperature"), divided(maps.p, "standard"))


def observed_maps(workspace: Workspace) -> list[Stokes]:
    """Return the data in uK, with zeros for a map that is only simulated. All ranks call it."""
    survey, design, context = workspace
    seed, mock, maps = Seed(survey.sampling.seed, Stream.MOCK_DATA, 0), None, []
    if "mock" in survey.model.origins.values():
        mock = context.peers.on_root(
            lambda: simulate(survey.grid, survey.simulated, seed, context.threads)
        )
    for index, entry in enumerate(survey.maps.values()):
        if entry.observed is not None:
            maps.append(prepared(survey, design, index, entry.observed))
        else:
            maps.append(mock[index] if mock else blank(design, index))
    noisy = [i for i, e in enumerate(survey.maps.values()) if e.add_noise and e.observed]
    return with_noise(maps, survey.simulated.noise.only_in(noisy), seed, context.threads)


def map_bytes(design: Design) -> float:
    """Return the size of one realisation of all maps."""
    return 8 * design.grid.total * sum(map(len, design.fields))


def drawing_bytes(survey: Survey) -> float:
    """Estimate the memory for drawing one realisation, beside its maps."""
    return simulation_bytes(survey.grid, survey.lmax_signal, len(survey.assumed.sky))
