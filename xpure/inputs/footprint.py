"""The pixels that each map uses. They settle the grid, before any map is read."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from xpure.arrays import Flags, Map
from xpure.config.schema import Config, FilesWindow, MaskSettings
from xpure.errors import InputError
from xpure.estimator.design import WindowSet
from xpure.inputs.map_reader import MapReader
from xpure.inputs.masks import build_mask, read_scalar
from xpure.names import part_of_role, roles_of
from xpure.records.survey import Support
from xpure.sources import Source
from xpure.sphere.grid import Grid
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

# The files of one window set: W0, and W1 and W2 if given.
SetFiles = tuple[Source, ...]


@dataclass(frozen=True, eq=False)
class GivenWindows:
    """The sets of a `files` window, on the grid. `order` lists them as the config does."""

    sets: Mapping[SetFiles, WindowSet]
    order: list[SetFiles]


@dataclass(frozen=True, eq=False)
class Footprint:
    """Of one map, by role. The mask of a window from files is where that is not 0."""

    masks: Mapping[str, Mask]
    given: Mapping[str, GivenWindows]

    def support(self, grid: Grid) -> Support:
        support: dict[str, Flags] = {}
        for role, mask in self.masks.items():
            inside = support.setdefault(part_of_role(role), np.zeros(grid.size, bool))
            inside[grid.places(mask.grid.pixels)] = True
        return support

    def without(
        self, bad: list[tuple[str, Flags]], grid: Grid, config: Config, name: str
    ) -> "Footprint":
        """`bad` marks pixels of the grid, each for "T" or for "P"."""
        masks = dict(self.masks)
        for role, mask in self.masks.items():
            own = [flags for part, flags in bad if part == part_of_role(role)]
            lost = reduce(np.logical_or, own, np.zeros(grid.size, bool))[
                grid.places(mask.grid.pixels)
            ]
            if lost.all() or (lost.any() and role in self.given):
                raise InputError(
                    f"`maps.{name}` has {lost.sum()} bad pixels under "
                    f"`{config.window(name, role)[0]}`, which cannot lose them. Check the map, and "
                    "make the window 0 there."
                )
            if lost.any():
                log.info("  maps.%s: %d bad pixels leave the %s mask", name, lost.sum(), role)
                masks[role] = mask.restricted(~lost)
        return replace(self, masks=masks)


def _set_files(window: FilesWindow) -> list[SetFiles]:
    return list(zip(*(files for files in (window.spin0, window.spin1, window.spin2) if files)))


def _read_set(
    reader: MapReader, files: SetFiles, window: FilesWindow, key: str
) -> list[tuple[Grid, Map]]:
    terms: list[tuple[Grid, Map]] = [
        read_scalar(reader, files[0], key, window.column, window.ordering)
    ]
    if not terms[0][0].size:
        raise InputError(f"{files[0]} (`{key}.spin0`) is 0 everywhere. Check its values.")
    for source in files[1:]:
        file = reader.open(source, key, window.ordering, "spin window")
        if len(file.columns) != 2:
            raise InputError(
                f"{file.label} has {len(file.columns)} columns, but a spin-1 or spin-2 window has "
                "two: its real and imaginary parts. Check `spin1` and `spin2`."
            )
        grid, values = file.nonzero(file.columns)
        reader.describe(file, file.columns)
        terms.append((grid, values[0] + 1j * values[1]))
    return terms


def read_footprints(
    config: Config, reader: MapReader, fields: Mapping[str, str]
) -> tuple[Grid, dict[str, Footprint]]:
    """The run's grid, which holds all masks. What several maps or roles name is read once."""
    masks: dict[MaskSettings | FilesWindow, Mask] = {}
    read: dict[FilesWindow, dict[SetFiles, list[tuple[Grid, Map]]]] = {}
    chosen: dict[str, dict[str, MaskSettings | FilesWindow]] = {name: {} for name in config.maps}
    for name, by_role in chosen.items():
        for role in roles_of(config.formalisms, fields[name]):
            key, window = config.window(name, role)
            if not isinstance(window, FilesWindow):
                key, settings = config.mask_of(name, role)
                by_role[role] = settings
                if settings not in masks:
                    masks[settings] = build_mask(reader, settings, key)
                continue
            by_role[role] = window
            if window not in masks:
                distinct = dict.fromkeys(_set_files(window))
                read[window] = {files: _read_set(reader, files, window, key) for files in distinct}
                masks[window] = Mask(
                    Grid.union(g for terms in read[window].values() for g, _ in terms)
                )
    grid = Grid.union(mask.grid for mask in masks.values())

    given: dict[MaskSettings | FilesWindow, GivenWindows] = {}
    for window, by_files in read.items():
        sets = {
            f: WindowSet.of(grid.embed(g.pixels, w) for g, w in terms)
            for f, terms in by_files.items()
        }
        given[window] = GivenWindows(sets, _set_files(window))
    return grid, {
        name: Footprint(
            {role: masks[source] for role, source in by_role.items()},
            {role: given[source] for role, source in by_role.items() if source in given},
        )
        for name, by_role in chosen.items()
    }
