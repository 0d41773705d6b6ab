"""Masks: caps, squares and holes."""

from dataclasses import dataclass, field

import numpy as np

from xpure.arrays import Array
from xpure.sphere.distance import direction, disc_pixels, tangent_frame
from xpure.sphere.grid import Grid, pixel_chunks


@dataclass(frozen=True, eq=False)
class Mask:
    """The observed pixels, their weights (None: all 1), and the pixels that holes took out."""

    grid: Grid
    weights: Array | None = None
    holes: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def restricted(self, keep: Array) -> "Mask":
        weights = None if self.weights is None else self.weights[keep]
        return Mask(self.grid.subset(keep), weights, self.holes)


def cap(nside: int, lon_deg: float, lat_deg: float, radius_deg: float) -> Mask:
    pixels = disc_pixels(nside, direction(lon_deg, lat_deg), np.radians(radius_deg))
    return Mask(Grid(nside, pixels))


def square(nside: int, lon_deg: float, lat_deg: float, side_deg: float) -> Mask:
    """Bounded by four great circles, `side_deg` apart along the two lines through the centre."""
    frame = tangent_frame(lon_deg, lat_deg)
    half = np.tan(np.radians(side_deg) / 2)
    around = Grid(nside, disc_pixels(nside, frame[0], 1.001 * np.arctan(half * np.sqrt(2))))
    keep = np.empty(around.size, bool)
    for part in pixel_chunks(around.size):
        local = around.vectors(part) @ frame.T
        keep[part] = np.abs(local[:, 1:]).max(axis=1) <= half * local[:, 0]
    return Mask(around.subset(keep))


def random_centres(mask: Mask, count: int, seed: int) -> Array:
    """Unit vectors of pixels drawn evenly from the mask."""
    return mask.grid.vectors(np.random.default_rng(seed).integers(mask.grid.size, size=count))


def with_holes(mask: Mask, centres: Array, radii: Array) -> Mask:
    """Take out discs (radii in radians). Even the smallest takes the pixel of its centre."""
    grid = mask.grid
    keep = np.ones(grid.size, bool)
    own = grid.locate(centres) if len(centres) else np.empty(0, int)
    keep[own[own >= 0]] = False
    for centre, radius in zip(centres, radii):
        disc = disc_pixels(grid.nside, centre, radius)
        position = np.minimum(np.searchsorted(grid.pixels, disc), grid.size - 1)
        keep[position[grid.pixels[position] == disc]] = False
    holed = mask.restricted(keep)
    return Mask(holed.grid, holed.weights, np.union1d(mask.holes, grid.pixels[~keep]))
