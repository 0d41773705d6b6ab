"""The pixels that each map uses. They settle the grid, before any map is read."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from xpure.arrays import Flags, Map
from xpure.config.masks import MaskSettings
from xpure.config.schema import Config, FilesWindow, OptimalWindow
from xpure.errors import InputError
from xpure.estimator.design import WindowSet
from xpure.formats.maps.matrix_file import MatrixRows
from xpure.inputs.instrument.matrices import matrix_rows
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


def support_of(masks: Mapping[str, Mask], grid: Grid) -> Support:
    """Flag the pixels of the grid that any of these masks, by role, holds for "T" and for "P"."""
    support: dict[str, Flags] = {}
    for role, mask in masks.items():
        inside = support.setdefault(part_of_role(role), np.zeros(grid.size, bool))
        inside[grid.places(mask.grid.pixels)] = True
    return support


@dataclass(frozen=True, eq=False)
class Footprint:
    """The masks of one map, by the roles of its windows.

    The mask of a window from files is where that is not 0, and `given` holds the sets of all such
    windows. `cores` are the masks above their thresholds: the pixels that count where weights
    cannot. A filter may reach further: it is fitted over `filter_mask`, or is a `matrix`.
    """

    masks: Mapping[str, Mask]
    cores: Mapping[str, Mask]
    given: Mapping[FilesWindow, list[WindowSet]]
    filter_mask: Mask | None = None
    matrix: MatrixRows | None = None

    def without(self, bad: Support, grid: Grid, config: Config, name: str) -> "Footprint":
        """Return the footprint without the `bad` pixels of T and of P, which mark the grid."""
        masks = dict(self.masks)
        for role, mask in self.masks.items():
            key, window = config.window(name, role)
            lost = bad[part_of_role(role)][grid.places(mask.grid.pixels)]
            count = grid.team.count(lost)
            if count == mask.grid.total or (count and isinstance(window, FilesWindow)):
                raise InputError(
                    f"`maps.{name}` has {count} bad pixels under `{key}`, which cannot lose them. "
                    "Check the map, and make the window 0 there."
                )
            if count:
                log.info("maps.%s: %d bad pixels leave the %s mask", name, count, role)
                masks[role] = mask.restricted(~lost)
        return replace(self, masks=masks)


def _set_files(window: FilesWindow) -> list[SetFiles]:
    """Return the files of each window set, in the config's order."""
    return list(zip(*filter(None, (window.spin0, window.spin1, window.spin2))))


def _read_set(
    reader: MapReader, files: SetFiles, window: FilesWindow, key: str
) -> list[tuple[Grid, Map]]:
    """Read W0, and the complex W1 and W2 if given, each with the grid where it is not 0."""
    terms: list[tuple[Grid, Map]] = [read_scalar(reader, files[0], key, window.column, window)]
    if not terms[0][0].total:
        raise InputError(f"{files[0]} (`{key}.spin0`) is 0 everywhere. Check its values.")
    for source in files[1:]:
        file = reader.open(source, key, window, "spin window")
        if len(file.columns) != 2:
            raise InputError(
                f"{file.label} has {len(file.columns)} columns, but a spin-1 or spin-2 window has "
                "two: its real and imaginary parts. Check `spin1` and `spin2`."
            )
        grid, values = reader.nonzero(file, file.columns)
        reader.describe(file, file.columns)
        terms.append((grid, values[0] + 1j * values[1]))
    return terms


def _on_grid(
    grid: Grid, window: FilesWindow, read: Mapping[SetFiles, list[tuple[Grid, Map]]]
) -> list[WindowSet]:
    """Return the window sets that were read, on the run's grid and in the config's order."""
    sets = {
        files: WindowSet.on(grid, (grid.embed(inside.pixels, values) for inside, values in terms))
        for files, terms in read.items()
    }
    return [sets[files] for files in _set_files(window)]


def _core(mask: Mask, threshold: float, key: str) -> Mask:
    """Return the mask above `threshold` times its peak, and log what that leaves out."""
    core = mask.above(threshold)
    if mask.weights is not None:
        log.info(
            "%s: optimised windows, fits and conversions leave out the %d pixels under %g of its "
            "peak (`%s.threshold`)",
            key, mask.grid.total - core.grid.total, threshold, key,
        )  # fmt: skip
    return core


def _inner(mask: Mask) -> Mask:
    """Return the mask without its edge, for the optimised windows of a converted map.

    An optimised window is sharp at its edge, where a conversion is not exact.
    """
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
    """Return the run's grid, which holds all masks, and the footprint of each map.

    What several maps or roles name is read once.
    """
    built: dict[object, tuple[Mask, Mask]] = {}
    read: dict[FilesWindow, dict[SetFiles, list[tuple[Grid, Map]]]] = {}
    inner = cache(_inner)

    def mask_and_core(key: str, settings: MaskSettings, shape: MapShape) -> tuple[Mask, Mask]:
        # A mask without a shape of its own is the map's image, so it differs with that.
        identity = settings, None if settings.has_shape else shape.box
        if identity not in built:
            mask = build_mask(reader, settings, key, shape.box)
            built[identity] = mask, _core(mask, settings.threshold, key)
        return built[identity]

    def under_window(name: str, role: str) -> tuple[Mask, Mask]:
        """Return the mask that one window of a map covers, and its core."""
        key, window = config.window(name, role)
        if isinstance(window, FilesWindow):
            if window not in read:
                read[window] = {
                    files: _read_set(reader, files, window, key)
                    for files in dict.fromkeys(_set_files(window))
                }
                mask = Mask(Grid.union(g for terms in read[window].values() for g, _ in terms))
                built[window] = mask, mask
            return built[window]
        mask, core = mask_and_core(*config.mask_of(name, role), shapes[name])
        # A converted map is known only in the core, where it was fitted.
        if isinstance(window, OptimalWindow):
            return (inner(core) if shapes[name].is_converted else core), core
        return (core if shapes[name].is_converted else mask), core

    masks: dict[str, dict[str, Mask]] = {name: {} for name in shapes}
    cores: dict[str, dict[str, Mask]] = {name: {} for name in shapes}
    for name, shape in shapes.items():
        for role in config.roles(name, shape.fields):
            masks[name][role], cores[name][role] = under_window(name, role)
    filtered = {
        name: mask_and_core(*found, shape)[0]
        for name, shape in shapes.items()
        if (found := config.filter_mask(name))
    }
    matrices: dict[object, MatrixRows] = {}
    rows = {name: matrix_rows(config, name, shapes[name], masks[name], matrices) for name in shapes}
    grids = [
        mask.grid for each in (*masks.values(), *cores.values(), filtered) for mask in each.values()
    ]
    grid = Grid.union(grids + [matrix.grid for matrix in matrices.values()])

    given = {window: _on_grid(grid, window, sets) for window, sets in read.items()}
    return grid, {
        name: Footprint(masks[name], cores[name], given, filtered.get(name), rows[name])
        for name in shapes
    }
