"""Observation matrices. Their columns help to settle the grid, so they are read with the masks."""

import logging
from collections.abc import Mapping

import numpy as np

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.formats.maps.matrix_file import MatrixRows, order_of, read_matrix
from xpure.inputs.maps.map_input import MapShape
from xpure.sphere.grids.grid import Grid
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

# The places of a map's Stokes parameters among T, Q and U, by its fields.
STOKES = {"TEB": range(3), "T": range(1), "EB": range(1, 3)}


def _check_cover(key: str, found: MatrixRows, mask: Grid, stokes: range) -> None:
    """Check that the matrix has rows all over the mask, and leaks no T that the map lacks."""
    _, counts = np.unique(found.rows.pixels, return_counts=True)
    lacking = mask.size - np.count_nonzero(counts == len(stokes))
    remedy = f"Check `{key}.ordering`, and keep `mask` to the pixels that the map-maker solved"
    if not len(counts):
        raise InputError(f"`{key}.matrix` has no row in the mask. {remedy}.")
    if lacking:
        log.warning(
            "the rows of `%s.matrix` do not cover %d of the mask's %d pixels, where it sees no "
            "sky. %s, as `mask.footprint` does from its covariance.",
            key, lacking, mask.size, remedy,
        )  # fmt: skip
    if 0 not in stokes and np.any(found.columns.stokes == 0):
        log.warning(
            "`%s.matrix` leaks T into Q and U, which is not corrected in a map without T. Analyse "
            "T too.",
            key,
        )


def matrix_rows(
    config: Config,
    name: str,
    shape: MapShape,
    masks: Mapping[str, Mask],
    shared: dict[object, MatrixRows],
) -> MatrixRows | None:
    """Read the rows of a map's observation matrix that lie in its masks, if it has a matrix.

    `shared` keeps what is read, so that maps that name one matrix under one mask share it.
    """
    settings, key = config.maps[name].filter, f"maps.{name}.filter"
    if settings is None or settings.matrix is None:
        return None
    inside = Grid.union(mask.grid for mask in masks.values())
    order = order_of(inside.sphere, shape.box, settings.ordering, key)
    stokes, iau = STOKES[shape.fields], settings.convention == "iau"
    identity = settings.matrix, inside.key, stokes, order, iau
    if identity not in shared:
        found = read_matrix(settings.matrix, f"{key}.matrix", inside, stokes, order, iau=iau)
        _check_cover(key, found, inside, stokes)
        log.info(
            "%s: %s: kept %d rows, %d columns and %d entries; %s, %s convention",
            key, settings.matrix, *found.matrix.shape, found.matrix.nnz,
            (settings.ordering or "image").upper(), (settings.convention or "cosmo").upper(),
        )  # fmt: skip
        shared[identity] = found
    return shared[identity]
