"""The pixels that each map uses. They settle the grid, before any map is read."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, reduce

import numpy as np

from xpure.arrays import Flags, Map
from xpure.config.masks import MaskSettings
from xpure.config.schema import Config, FilesWindow, OptimalWindow
from xpure.errors import InputError
from xpure.estimator.design import WindowSet
from xpure.formats.maps.matrix_file import MatrixRows
from xpure.inputs.instrument.matrices import MatrixReader
from xpure.inputs.maps.map_input import MapShape
from xpure.inputs.maps.masks import build_mask, read_scalar
from xpure.inputs.maps.reader import MapReader
from xpure.names import part_of_role
from xpure.records.survey import Support
from xpure.sources import Source
from xpure.sphere.grids.grid import Grid
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

# The files of one window set: W0, and W1 and W2 if given.
SetFiles = tuple[Source, ...]


@dataclass(frozen=True, eq=False)
class GivenWindows:
    """The sets of a `files` window, on the grid. `order` lists them as the config does."""

    sets: Mapping[SetFiles, WindowSet]
    order: list[SetFiles]


def support_of(masks: Mapping[str, Mask], grid: Grid) -> Support:
    support: dict[str, Flags] = {}
    for role, mask in masks.items():
        inside = support.setdefault(part_of_role(role), np.zeros(grid.size, bool))
        inside[grid.places(mask.grid.pixels)] = True
    return support


@dataclass(frozen=True, eq=False)
class Footprint:
    """Of one map, by role. The mask of a window from files is where that is not 0.

    `cores` are the masks above their thresholds: the pixels that count where weights cannot.
    A filter may reach further: it is fitted over `filter_mask`, or is a `matrix`.
    """

    masks: Mapping[str, Mask]
    cores: Mapping[str, Mask]
    given: Mapping[str, GivenWindows]
    filter_mask: Mask | None = None
    matrix: MatrixRows | None = None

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
            count = grid.team.count(lost)
            if count == mask.grid.total or (count and role in self.given):
                raise InputError(
                    f"`maps.{name}` has {count} bad pixels under "
                    f"`{config.window(name, role)[0]}`, which cannot lose them. Check the map, and "
                    "make the window 0 there."
                )
            if count:
                log.info("maps.%s: %d bad pixels leave the %s mask", name, count, role)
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
    if not terms[0][0].total:
        raise InputError(f"{files[0]} (`{key}.spin0`) is 0 everywhere. Check its values.")
    for source in files[1:]:
        file = reader.open(source, key, window.ordering, "spin window")
        if len(file.columns) != 2:
            raise InputError(
                f"{file.label} has {len(file.columns)} columns, but a spin-1 or spin-2 window has "
                "two: its real and imaginary parts. Check `spin1` and `spin2`."
            )
        grid, values = reader.nonzero(file, file.columns)
        reader.describe(file, file.columns)
        terms.append((grid, values[0] + 1j * values[1]))
    return terms


def _core(mask: Mask, threshold: float, key: str) -> Mask:
    core = mask.above(threshold)
    if mask.weights is not None:
        log.info(
            "%s: optimised windows, fits and conversions leave out the %d pixels under %g of its "
            "peak (`%s.threshold`)",
            key, mask.grid.total - core.grid.total, threshold, key,
        )  # fmt: skip
    return core


def _inner(mask: Mask) -> Mask:
    """An optimised window is sharp at its edge, where a conversion is not exact."""
    inner = mask.inner()
    if not inner.grid.total:
        raise InputError(
            "the mask is too narrow to optimise windows for a converted map. Raise `nside`."
        )
    log.info(
        "optimised windows of converted maps leave out %d pixels on the edge",
        mask.grid.total - inner.grid.total,
    )
    return inner


def read_footprints(
    config: Config, reader: MapReader, shapes: Mapping[str, MapShape]
) -> tuple[Grid, dict[str, Footprint]]:
    """The run's grid, which holds all masks. What several maps or roles name is read once."""
    built: dict[object, tuple[Mask, Mask]] = {}
    read: dict[FilesWindow, dict[SetFiles, list[tuple[Grid, Map]]]] = {}
    masks: dict[str, dict[str, Mask]] = {name: {} for name in shapes}
    cores: dict[str, dict[str, Mask]] = {name: {} for name in shapes}
    inner, matrices = cache(_inner), MatrixReader(config)

    def mask_and_core(key: str, settings: MaskSettings, shape: MapShape) -> tuple[Mask, Mask]:
        if (same := (settings, settings.has_shape or shape.box)) not in built:
            mask = build_mask(reader, settings, key, shape.box)
            built[same] = mask, _core(mask, settings.threshold, key)
        return built[same]

    for name, shape in shapes.items():
        for role in config.roles(name, shape.fields):
            key, window = config.window(name, role)
            if isinstance(window, FilesWindow) and window not in built:
                read[window] = {
                    f: _read_set(reader, f, window, key) for f in dict.fromkeys(_set_files(window))
                }
                mask = Mask(Grid.union(g for terms in read[window].values() for g, _ in terms))
                built[window] = mask, mask
            masks[name][role], core = built.get(window) or mask_and_core(
                *config.mask_of(name, role), shape
            )
            cores[name][role] = core
            if isinstance(window, OptimalWindow):
                masks[name][role] = inner(core) if shape.is_converted else core
            elif shape.is_converted:  # the map is known only where it was fitted
                masks[name][role] = core
    filtered = {
        name: mask_and_core(*keys, shape)[0]
        for name, shape in shapes.items()
        if (keys := config.filter_mask(name))
    }
    rows = {name: matrices.rows(name, shape, masks[name]) for name, shape in shapes.items()}
    grids = [m.grid for own in (*masks.values(), *cores.values(), filtered) for m in own.values()]
    grid = Grid.union(grids + [own.grid for own in rows.values() if own])

    given: dict[object, GivenWindows] = {}
    for files_window, by_files in read.items():
        sets = {
            f: WindowSet.on(grid, (grid.embed(g.pixels, w) for g, w in terms))
            for f, terms in by_files.items()
        }
        given[files_window] = GivenWindows(sets, _set_files(files_window))
    footprints = {}
    for name in shapes:
        windows = {role: config.window(name, role)[1] for role in masks[name]}
        own = {role: given[window] for role, window in windows.items() if window in given}
        footprints[name] = Footprint(masks[name], cores[name], own, filtered.get(name), rows[name])
    return grid, footprints
