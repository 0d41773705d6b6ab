"""Gives each map with templates its deprojection, which needs the windows for its weights."""

from dataclasses import replace

import numpy as np

from xpure.digest import digest
from xpure.estimator.design import Design
from xpure.instrument.templates import Deprojection, Templates
from xpure.records.survey import Survey
from xpure.records.tables import Table, Tables
from xpure.tasks.needs import Needs

STAGE = "templates"
ROLES = {"T": "temperature", "P": "standard"}


def _deprojection(
    design: Design, index: int, templates: Templates, made: dict[str, Deprojection]
) -> Deprojection:
    """Weigh the fit by the square of the window, which is the first band's if it has several."""
    band = design.bands.reported.start
    sets = {part: design.windows[index][ROLES[part]].sets[band] for part in templates.maps.parts}
    windows_key = digest([window_set.keys[0] for window_set in sets.values()])
    if (key := digest(templates.key, windows_key)) not in made:
        windows = {part: window_set.w0**2 for part, window_set in sets.items()}
        if templates.evenly is not None:
            windows["T"] = templates.evenly.astype(float)
        weights = {part: window * design.grid.weights() for part, window in windows.items()}
        made[key] = Deprojection(templates, weights, windows_key)
    return made[key]


def with_deprojections(survey: Survey, design: Design) -> Survey:
    """Return the survey with the templates of each map as a last step of its channels."""
    maps = dict(survey.maps)
    made: dict[str, Deprojection] = {}
    for index, (name, entry) in enumerate(survey.maps.items()):
        if entry.templates is not None:
            deprojection = _deprojection(design, index, entry.templates, made)
            maps[name] = replace(
                entry,
                channel=replace(entry.channel, deprojection=deprojection),
                simulated=replace(entry.simulated, deprojection=deprojection),
            )
    return replace(survey, maps=maps) if made else survey


def amplitudes(survey: Survey) -> Tables:
    """Fit the templates to each observed map, for templates.fits. A whole team calls it."""
    tables = {}
    for name, entry in survey.maps.items():
        if entry.observed is not None and (fit := entry.channel.deprojection) is not None:
            found = fit.amplitudes(entry.observed)
            if entry.removed is not None:
                found["T"][: len(entry.removed)] += entry.removed
            columns = {
                "TEMPLATE": np.concatenate([fit.templates.names[part] for part in found]),
                "FIELD": np.repeat(list(found), list(map(len, found.values()))),
                "AMPLITUDE": np.concatenate(list(found.values())),
            }
            tables[name] = Table(columns)
    return tables


def needs(survey: Survey) -> Needs:
    """State the memory of this stage."""
    distinct = {entry.templates.key for entry in survey.maps.values() if entry.templates}
    return Needs(spread=(16 * len(distinct) + 256) * survey.grid.total if distinct else 0)
