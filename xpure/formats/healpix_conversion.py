"""HEALPix files, read at another Nside or in another frame."""

import logging
from collections.abc import Sequence
from typing import Literal

import numpy as np

from xpure.arrays import Pixels, RealMap, Reals
from xpure.errors import InputError
from xpure.formats.healpix_file import Column, HealpixFile
from xpure.formats.units import FRAME_LETTERS
from xpure.sphere.healpix import Healpix

log = logging.getLogger(__name__)

Content = Literal["map", "mask", "hits", "covariance", "spin window"]


def frame_rotation(source: str, target: str) -> Reals:
    """The matrix that takes a direction's coordinates in one frame to those in another."""
    import healpy  # slow to import, and only conversions need it

    return np.array(healpy.Rotator(coord=[FRAME_LETTERS[source], FRAME_LETTERS[target]]).mat)


def check_conversion(file: HealpixFile, sphere: Healpix, content: Content, mismatch: str) -> None:
    """Refuse a change of Nside that would be wrong. `mismatch` starts the message."""
    upwards = file.nside < sphere.nside
    if content == "spin window" or (upwards and content in ("map", "covariance")):
        raise InputError(
            f"{mismatch} A {content} cannot be brought to it: set `nside: {file.nside}`."
        )
    if not upwards and any(n & (n - 1) for n in (file.nside, sphere.nside)):
        raise InputError(f"{mismatch} Only powers of two are degraded: convert it beforehand.")


def converted(
    file: HealpixFile,
    columns: Sequence[Column],
    content: Content,
    sphere: Healpix,
    pixels: Pixels,
    frame: str | None,
) -> RealMap:
    """(columns, pixels of `sphere` in `frame`), with NaN where a value is missing."""
    fine = Healpix(max(file.nside, sphere.nside))
    children = fine.size // sphere.size
    if children > 1:
        nested = sphere.to_nested(pixels)[:, None] * children + np.arange(children)
        pixels = fine.from_nested(nested.ravel())
    vectors, rotates = fine.vectors(pixels), file.frame not in (None, frame)
    if rotates:
        vectors = vectors @ frame_rotation(str(frame), str(file.frame)).T
    wanted, repeats = np.unique(file.sphere.pixels_at(vectors), return_inverse=True)
    values = file.take(columns, wanted)[:, repeats]
    if rotates and content == "map":
        values = np.where(np.isnan(values), np.nan, _rotated(file, columns, str(frame))[:, pixels])
    values = values.reshape(len(columns), -1, children)
    if content == "mask":  # a coarse pixel is observed only if all of it is
        return np.where(values.all(axis=2), values.mean(axis=2), 0)
    ratio = file.sphere.size / sphere.size
    return values.mean(axis=2) * {"map": 1, "hits": ratio, "covariance": 1 / ratio}[content]


def _rotated(file: HealpixFile, columns: Sequence[Column], frame: str) -> RealMap:
    import healpy

    log.warning(
        "%s is rotated in harmonic space, which rings at edges and correlates its noise. It "
        "is safer to set `convert.frame` to the frame of the maps.",
        file.path,
    )
    rows = {1: [0], 2: [1, 2], 3: [0, 1, 2]}[len(columns)]
    stokes = np.zeros((3, file.sphere.size))
    stokes[rows] = np.nan_to_num(file.take(columns, np.arange(file.sphere.size)))
    rotator = healpy.Rotator(coord=[FRAME_LETTERS[str(file.frame)], FRAME_LETTERS[frame]])
    # Pixel weights would have to be downloaded.
    return rotator.rotate_map_alms(stokes, use_pixel_weights=False)[rows]
