"""HEALPix files, read at another Nside or in another frame."""

import logging
from collections.abc import Sequence

import numpy as np

from xpure.arrays import Flags, Pixels, RealMap, Reals
from xpure.errors import InputError
from xpure.formats.maps.map_file import Column, Content, MapFile
from xpure.formats.units import FRAME_LETTERS
from xpure.instrument.monopole import remove_lowest
from xpure.sphere.grids.grid import Grid
from xpure.sphere.grids.healpix import Healpix
from xpure.sphere.grids.pixelisation import Pixelisation
from xpure.sphere.transforms.resampling import resample

log = logging.getLogger(__name__)


def frame_rotation(source: str, target: str) -> Reals:
    """Return the 3 x 3 matrix that takes a unit vector from one frame to another."""
    import healpy  # slow to import, and only conversions need it

    return np.array(healpy.Rotator(coord=[FRAME_LETTERS[source], FRAME_LETTERS[target]]).mat)


def check_conversion(file: MapFile, sphere: Pixelisation, content: Content, mismatch: str) -> None:
    """Refuse a change of Nside that would be wrong. `mismatch` starts the message."""
    assert isinstance(sphere, Healpix) and isinstance(file.sphere, Healpix)
    upwards = file.sphere.nside < sphere.nside
    if content in ("spin window", "weight") or (upwards and content in ("map", "covariance")):
        raise InputError(
            f"{mismatch} A {content} cannot be brought to it: set `nside: {file.sphere.nside}`."
        )
    if not upwards and any(n & (n - 1) for n in (file.sphere.nside, sphere.nside)):
        raise InputError(f"{mismatch} Only powers of two are degraded: convert it beforehand.")


def _nearest(file: MapFile, grid: Grid, rotation: Reals) -> Pixels:
    """Return the file's pixels that cover each of the grid's, as (grid pixels, n).

    n is the number of the file's pixels in one of the grid's, or 1 if they are larger.
    """
    sphere, pixels = grid.sphere, grid.pixels
    assert isinstance(sphere, Healpix) and isinstance(file.sphere, Healpix)
    fine = Healpix(max(file.sphere.nside, sphere.nside))
    children = fine.size // sphere.size
    if children > 1:
        nested = sphere.to_nested(pixels)[:, None] * children + np.arange(children)
        pixels = fine.from_nested(nested.ravel())
    return file.sphere.pixels_at(fine.vectors(pixels) @ rotation).reshape(-1, children)


def _rotation(file: MapFile, frame: str | None) -> Reals:
    """Return the rotation from the file's frame to this one; none if the file states none."""
    return np.eye(3) if file.frame in (None, frame) else frame_rotation(str(file.frame), str(frame))


def converted(
    file: MapFile, columns: Sequence[Column], content: Content, grid: Grid, frame: str | None
) -> RealMap:
    """Read masks, hits or covariances on a grid of another Nside or frame, pixel by pixel.

    Returns (columns, grid pixels), with NaN where a value is missing. Hits add up, and variances
    shrink, with the area of a pixel.
    """
    nearest = _nearest(file, grid, _rotation(file, frame))
    wanted, repeats = np.unique(nearest.ravel(), return_inverse=True)
    values = file.take(columns, wanted)[:, repeats].reshape(len(columns), *nearest.shape)
    ratio = file.sphere.size / grid.sphere.size
    if content == "mask":  # a coarse pixel is observed only if all of it is
        return np.where(values.all(axis=2), values.mean(axis=2), 0)
    if content == "covariance":  # likewise, as a variance of 0 stands for no data
        return np.where(values.all(axis=2), 1 / ratio, 0) * values.mean(axis=2)
    if content == "hits of a converted map":  # whose pixels count alike, however noisy
        return ratio / np.mean(1 / np.where(values > 0, values, np.nan), axis=2)
    return values.mean(axis=2) * ratio


def converted_map(
    file: MapFile, columns: Sequence[Column], grid: Grid, trusted: Flags, frame: str | None
) -> RealMap:
    """Read T, or Q and U, on a grid of another Nside or frame, through harmonic space.

    Returns (columns, grid pixels), with NaN where a value is missing. It is made from nothing but
    what lies in the grid's `trusted` pixels.
    """
    rotation = _rotation(file, frame)
    nearest = _nearest(file, grid, rotation)
    pixels = np.unique(nearest)
    rotates = file.frame not in (None, frame)
    if rotates:
        log.warning(
            "%s is rotated in harmonic space, which correlates its noise on the scale of a pixel. "
            "It is safer to set `convert.frame` to the frame of the maps.",
            file.path,
        )
        pixels = np.union1d(pixels, file.sphere.neighbours(pixels).clip(0))  # those stepped over
    values = file.take(columns, pixels)
    known = np.isfinite(values.sum(axis=0))
    filled = np.abs(values).sum(axis=0) != 0
    covering = np.searchsorted(pixels, nearest)
    places = grid.locate(file.sphere.vectors(pixels) @ rotation.T)
    used = known & (places >= 0) & trusted[places]
    if not used.any():
        return np.full((len(columns), grid.size), np.nan)
    source = Grid(file.sphere, pixels[used])
    values = np.ascontiguousarray(values[:, used])
    smooth: RealMap | float = 0.0
    if len(columns) == 1:  # a large monopole or dipole would ring at the edge
        fit = remove_lowest(source, values[0], dipole=True)
        smooth = fit[0] + grid.vectors() @ rotation @ fit[1:]
    result = resample(source, values, grid, rotation if rotates else None) + smooth
    result[:, ~filled[covering].any(axis=1)] = 0  # ringing would hide empty pixels from the checks
    return np.where(known[covering].all(axis=1), result, np.nan)
