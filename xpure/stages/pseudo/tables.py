"""The products that only pseudo-spectrum estimators have: raw spectra, coupling and windows."""

from collections.abc import Callable
from functools import partial

import numpy as np

from xpure.arrays import Spectra
from xpure.estimator.coupling import Kernels
from xpure.estimator.decoupling import COUPLED_GROUPS, coupling_blocks
from xpure.estimator.design import BandWindows, Design, WindowSet
from xpure.records.survey import Survey
from xpure.records.tables import Image, SkyMap, Tables
from xpure.sphere.distributed.gathering import gathered, whole_grid
from xpure.sphere.grids.projection import flat_view
from xpure.stages.tables import spectra_table

PREVIEWED_MAPS = 4


def raw(survey: Survey, design: Design, formalism: str, pseudo: Spectra) -> Tables:
    family = survey.pairing.pairs
    rows = iter(family.summing @ family.select(design, formalism, pseudo[..., : survey.lmax + 1]))
    tables = {
        name: spectra_table(dict(zip(pair.spectra, rows))) for name, pair in survey.pairs.items()
    }
    return {name: table for name, table in tables.items() if survey.has_data(survey.pairs[name])}


def unbinned(survey: Survey, design: Design, formalism: str, kernels: Kernels) -> Tables:
    def block(name: str, output: str, true: str) -> Spectra:
        spectra, terms = survey.pairs[name].spectra, []
        for part in survey.pairing.pairs.parts_of[name]:
            for own, values in coupling_blocks(
                design, kernels, formalism, part.pair, output
            ).items():
                if true == (own if own in spectra else own[::-1]):
                    terms.append(part.total * values)
        return sum(terms[1:], terms[0])

    return {
        f"{name}_{output}_{true}": Image(
            partial(block, name, output, true), "", {"PAIR": name, "PSEUDO": output, "TRUE": true}
        )
        for name, pair in survey.pairs.items()
        for output in pair.spectra
        for true in pair.spectra
        if any({output, true} <= set(group) for group in COUPLED_GROUPS)
    }


def previews(survey: Survey, design: Design) -> Tables:
    """Small flat pictures of the windows, for the figures."""
    (places, half_width), bands = flat_view(survey.grid), survey.bands
    first, last = bands.reported.start, bands.reported.stop - 1
    distinct: dict[BandWindows, tuple[str, str]] = {}
    for name, roles in zip(survey.maps, design.windows):
        for role in sorted(roles, key=lambda role: role not in ("standard", "pure")):
            distinct.setdefault(roles[role], (name, role))
    shown = list(dict.fromkeys(name for name, _ in distinct.values()))[:PREVIEWED_MAPS]
    images = {}
    for windows, (name, role) in distinct.items():
        examples = sorted({first, min(first + 1, last), last}) if windows.varies else [first]
        for band in examples if name in shown else ():
            terms = windows.sets[band].terms.values()
            pictures = np.zeros((len(terms), *places.shape), np.float32)
            pictures[:, places >= 0] = [w[places[places >= 0]].real for w in terms]
            pictures = survey.grid.team.add(pictures)
            span = (
                f"{bands.edges[band]} to {bands.edges[band + 1] - 1}" if windows.varies else "all"
            )
            images[f"{name}/{role}/{band}"] = Image(
                pictures, "", {"MAP": name, "ROLE": role, "ELL": span, "HALFSIZE": half_width}
            )
    return images


def window_maps(
    survey: Survey, design: Design
) -> tuple[dict[str, Callable[[], SkyMap]], dict[str, dict[str, list[list[str]]]]]:
    """Each distinct window under a name; and by map, role and band, the names of W0, W1 and W2.

    The lead of the team gets them whole.
    """
    grid, team = whole_grid(survey.grid), survey.grid.team
    maps: dict[str, Callable[[], SkyMap]] = {}
    names: dict[WindowSet, list[str]] = {}
    uses: dict[str, dict[str, list[list[str]]]] = {name: {} for name in survey.maps}
    for name, roles in zip(survey.maps, design.windows):
        for role, windows in roles.items():
            sets = windows.sets if windows.varies else windows.sets[:1]
            for edge, window_set in zip(survey.bands.edges, sets):
                if window_set not in names:
                    stem = f"{name}_{role}" + f"_l{edge}" * windows.varies
                    names[window_set] = [f"{stem}_spin{spin}" for spin in window_set.terms]
                    for own, window in zip(names[window_set], window_set.terms.values()):
                        maps[own] = partial(SkyMap, grid, gathered(team, window), survey.frame)
            uses[name][role] = [names[window_set] for window_set in sets]
    return maps, uses
