"""Observation matrices. Their columns help to settle the grid, so they are read with the masks."""

import logging
from collections.abc import Mapping

import numpy as np

from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.formats.maps.by_format import open_map
from xpure.formats.maps.matrix_file import MatrixRows, order_of, read_matrix
from xpure.inputs.checks.gain import check_gain
from xpure.inputs.maps.map_input import MapShape
from xpure.sphere.grids.box import Box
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


def _box_of_mask(config: Config, name: str) -> Box | None:
    """Return the image of a map's mask file, which stands in for that of a map without a file."""
    key, mask = config.mask_of(name, "standard")
    if mask.file is None:
        return None
    return open_map(mask.file, key, mask.ordering, "mask", extension=mask.extension).box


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
    box = shape.box or _box_of_mask(config, name)
    order = order_of(inside.sphere, box, settings.ordering, key)
    stokes, iau = STOKES[shape.fields], settings.convention == "iau"
    identity = settings.matrix, inside.key, stokes, order, iau
    if identity not in shared:
        found = read_matrix(settings.matrix, f"{key}.matrix", inside, stokes, order, iau=iau)
        _check_cover(key, found, inside, stokes)
        check_gain(
            found.gain,
            f"{key}.matrix",
            "If it is still noise-weighted, or a sum of several, coadd and de-weight it, as "
            "TOAST's toast_obsmatrix_coadd does.",
        )
        log.info(
            "%s: %s: kept %d rows, %d columns and %d entries; %s, %s convention",
            key, settings.matrix, *found.matrix.shape, found.matrix.nnz,
            (settings.ordering or "image").upper(), (settings.convention or "cosmo").upper(),
        )  # fmt: skip
        shared[identity] = found
    if shape.is_iau and settings.convention is None and shared[identity].mixes_u:
        log.warning(
            "`maps.%s` is IAU, but its matrix states no convention and is taken as COSMO. If both "
            "come from one pipeline, that makes false B. Set `%s.convention` to iau or cosmo.",
            name, key,
        )  # fmt: skip
    return shared[identity]
