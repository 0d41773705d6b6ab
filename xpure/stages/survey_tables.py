"""The files that all formalisms of a run share: its theory, its measured noise and its windows."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.names import AUTO_SPECTRA, field_indices, pair_name, part_of
from xpure.records.survey import Survey
from xpure.records.tables import (
    POWER_UNIT,
    Cards,
    Image,
    SkyMap,
    Table,
    Tables,
    band_columns,
    spectra_table,
)
from xpure.sphere.distributed.gathering import gathered, whole_grid
from xpure.sphere.grids.projection import flat_view

PREVIEWED_MAPS = 4


def theory(survey: Survey) -> Tables:
    """Tabulate the CMB's C_l, and with foregrounds those of each pair's whole sky."""
    if survey.sky is None:
        return {}
    sky = survey.sky.rotated
    skies = {"THEORY": (sky.cmb, AUTO_SPECTRA)}
    if survey.sky.foregrounds:
        for (a, first), (b, second) in combinations_with_replacement(
            survey.model.tracers.items(), 2
        ):
            name = pair_name(a, b)
            skies[name] = sky.between(first.scales, second.scales), survey.pairs[name].spectra
    return {
        name: spectra_table({spectrum: matrix[field_indices(spectrum)] for spectrum in spectra})
        for name, (matrix, spectra) in skies.items()
    }


def measured_noise(survey: Survey) -> Tables:
    """Tabulate N_l at the weighted depth, as `from_splits` found it."""
    tables = {}
    for group, parts in survey.measured_noise.items():
        found = {2 * field: parts[part_of(field)] for field in "TEB" if part_of(field) in parts}
        tables[group] = spectra_table({name: noise.smooth for name, noise in found.items()})
        for index, split in enumerate(survey.splits[group]):
            scaled = {name: noise.levels[index] * noise.smooth for name, noise in found.items()}
            tables[split] = spectra_table(scaled)
        points = {name: noise.measured for name, noise in found.items()}
        points |= {f"{name}_ERR": noise.errors for name, noise in found.items()}
        columns = band_columns(next(iter(parts.values())).bands) | points
        tables[f"{group}/MEASURED"] = Table(columns, dict.fromkeys(points, POWER_UNIT))
    return tables


def window_previews(survey: Survey, design: Design) -> Tables:
    """Draw small flat pictures of the windows, for the figures. A whole team calls it."""
    places, half_width = flat_view(survey.grid)
    edges, reported = survey.bands.edges, range(len(survey.bands))[survey.bands.reported]
    distinct: dict[BandWindows, tuple[str, str]] = {}
    for name, roles in zip(survey.maps, design.windows):
        for role in sorted(roles, key=lambda role: role not in ("standard", "pure")):
            distinct.setdefault(roles[role], (name, role))
    shown = list(dict.fromkeys(name for name, _ in distinct.values()))[:PREVIEWED_MAPS]
    images = {}
    for windows, (name, role) in (item for item in distinct.items() if item[1][0] in shown):
        for band in sorted({*reported[:2], reported[-1]}) if windows.varies else reported[:1]:
            terms = windows.sets[band].terms.values()
            pictures = np.zeros((len(terms), *places.shape), np.float32)
            pictures[:, places >= 0] = [window[places[places >= 0]].real for window in terms]
            span = f"{edges[band]} to {edges[band + 1] - 1}" if windows.varies else "all"
            cards: Cards = {"MAP": name, "ROLE": role, "ELL": span, "HALFSIZE": half_width}
            images[f"{name}/{role}/{band}"] = Image(survey.grid.team.add(pictures), "", cards)
    return images


class SavedWindows(NamedTuple):
    """Each distinct window under a name; and by map, role and band, the names of W0, W1 and W2."""

    maps: dict[str, Callable[[], SkyMap]]
    roles: dict[str, dict[str, list[list[str]]]]


def saved_windows(survey: Survey, design: Design) -> SavedWindows:
    """Gather the windows for `windows.save`. A whole team calls it, for its lead."""
    grid, saved = whole_grid(survey.grid), SavedWindows({}, {name: {} for name in survey.maps})
    names: dict[WindowSet, list[str]] = {}
    for map_name, roles in zip(survey.maps, design.windows):
        for role, windows in roles.items():
            sets = windows.sets if windows.varies else windows.sets[:1]
            for edge, window_set in zip(survey.bands.edges, sets):
                if window_set not in names:
                    stem = f"{map_name}_{role}_l{edge}" if windows.varies else f"{map_name}_{role}"
                    names[window_set] = [f"{stem}_spin{spin}" for spin in window_set.terms]
                    for name, window in zip(names[window_set], window_set.terms.values()):
                        whole = gathered(survey.grid.team, window)
                        saved.maps[name] = partial(SkyMap, grid, whole, survey.frame)
            saved.roles[map_name][role] = [names[window_set] for window_set in sets]
    return saved
