"""Gives each map with templates its deprojection, which needs the windows for its weights."""

from dataclasses import replace

import numpy as np

from xpure.digest import digest
from xpure.estimator.design import Design
from xpure.instrument.templates import Deprojection, Templates
from xpure.records.survey import Survey
from xpure.records.tables import Table, Tables
from xpure.tasks.context import Context, Needs

ROLES = {"T": "temperature", "P": "standard"}


def _deprojection(
    design: Design, index: int, templates: Templates, made: dict[str, Deprojection]
) -> Deprojection:
    """Weighted by the square of the window, which is that of the first band if it has several."""
    band, grid = design.bands.reported.start, design.grid
    sets = {k: design.windows[index][ROLES[k]].sets[band] for k in templates.maps.parts}
    windows_key = digest([own.keys[0] for own in sets.values()])
    if (key := digest(templates.key, windows_key)) not in made:
        windows = {part: own.w0**2 for part, own in sets.items()}
        if templates.evenly is not None:
            windows["T"] = templates.evenly.astype(float)
        weights = {part: window * grid.weights() for part, window in windows.items()}
        made[key] = Deprojection(templates, weights, windows_key)
    return made[key]


def with_deprojections(survey: Survey, design: Design) -> Survey:
    maps, made = dict(survey.maps), dict[str, Deprojection]()
    for index, (name, entry) in enumerate(survey.maps.items()):
        if entry.templates is not None:
            own = _deprojection(design, index, entry.templates, made)
            channel, drawn = (
                replace(c, deprojection=own) for c in (entry.channel, entry.simulated)
            )
            maps[name] = replace(entry, channel=channel, simulated=drawn)
    return replace(survey, maps=maps) if made else survey


def amplitudes(survey: Survey) -> Tables:
    """Of the templates in each observed map."""
    tables = {}
    for name, entry in survey.maps.items():
        if entry.observed is not None and (fit := entry.channel.deprojection) is not None:
            found = fit.amplitudes(entry.observed)
            if entry.removed is not None:
                found["T"][: len(entry.removed)] += entry.removed
            names = fit.templates.names
            columns = {
                "TEMPLATE": np.concatenate([names[part] for part in found]),
                "FIELD": np.concatenate([[part] * len(own) for part, own in found.items()]),
                "AMPLITUDE": np.concatenate(list(found.values())),
            }
            tables[name] = Table(columns)
    return tables


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    distinct = {entry.templates.key for entry in survey.maps.values() if entry.templates}
    return Needs(spread=(16 * len(distinct) + 256 * bool(distinct)) * design.grid.total)
