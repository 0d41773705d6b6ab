"""Masks: caps, squares and holes."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from xpure.arrays import Flags, Pixels, RealMap, Reals, Vectors
from xpure.digest import digest
from xpure.sphere.distributed.team import EVERYWHERE, Zone
from xpure.sphere.grids.distance import border_pixels, direction, tangent_frame
from xpure.sphere.grids.grid import Grid, pixel_chunks, positions
from xpure.sphere.grids.pixelisation import Pixelisation


@dataclass(frozen=True, eq=False)
class Mask:
    """The observed pixels, their weights (None: all 1), and the pixels that holes took out."""

    grid: Grid
    weights: RealMap | None = None
    holes: Pixels = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def key(self) -> str:
        """A hash of the pixels, the weights and the holes."""
        return digest(self.grid.key, *self.grid.team.parted([self.weights, self.holes]))

    def values(self) -> RealMap:
        """Return the weights as a new array."""
        return np.ones(self.grid.size) if self.weights is None else self.weights.copy()

    def above(self, threshold: float) -> "Mask":
        """Return the mask where the weight exceeds `threshold` times its peak."""
        if self.weights is None:
            return self
        keep = self.weights > threshold * self.grid.team.max(self.weights)
        return self if self.grid.team.all(keep) else self.restricted(keep)

    def inner(self) -> "Mask":
        """Return the mask without the pixels that touch an unobserved one."""
        if self.grid.is_full:
            return self
        return self.restricted(
            ~np.isin(self.grid.pixels, self.grid.sphere.neighbours(border_pixels(self.grid)))
        )

    def restricted(self, keep: Flags) -> "Mask":
        """Return the mask on the pixels where `keep` is true."""
        weights = None if self.weights is None else self.weights[keep]
        return Mask(self.grid.subset(keep), weights, self.holes)


def _disc(sphere: Pixelisation, centre: Vectors, radius: float, zone: Zone) -> Grid:
    """Return the grid of the pixels within `radius` radians of `centre`."""
    return Grid(sphere, sphere.disc(centre, radius, zone.own(sphere.size)), zone)


def cap(
    sphere: Pixelisation, lon_deg: float, lat_deg: float, radius_deg: float, zone: Zone = EVERYWHERE
) -> Mask:
    """Return the mask of a spherical cap around this longitude and latitude."""
    return Mask(_disc(sphere, direction(lon_deg, lat_deg), np.radians(radius_deg), zone))


def square(
    sphere: Pixelisation, lon_deg: float, lat_deg: float, side_deg: float, zone: Zone = EVERYWHERE
) -> Mask:
    """Return the mask of a square around this longitude and latitude.

    It is bounded by four great circles, `side_deg` apart along the two lines through the centre.
    """
    frame = tangent_frame(lon_deg, lat_deg)
    half = np.tan(np.radians(side_deg) / 2)
    around = _disc(sphere, frame[0], 1.001 * np.arctan(half * np.sqrt(2)), zone)
    keep = np.empty(around.size, bool)
    for part in pixel_chunks(around.size):
        local = around.vectors(part) @ frame.T
        keep[part] = np.abs(local[:, 1:]).max(axis=1) <= half * local[:, 0]
    return Mask(around.subset(keep))


def random_centres(mask: Mask, count: int, seed: int) -> Vectors:
    """Draw `count` pixels evenly from the mask, and return their unit vectors: (count, 3)."""
    return mask.grid.sphere.vectors(mask.grid.random_pixels(np.random.default_rng(seed), count))


def with_holes(mask: Mask, centres: Vectors, radii: Reals) -> Mask:
    """Return the mask without discs around `centres`, whose `radii` are in radians.

    Even the smallest disc takes out the pixel of its centre.
    """
    grid = mask.grid
    keep = np.ones(grid.size, bool)
    central = grid.locate(centres) if len(centres) else np.empty(0, int)
    keep[central[central >= 0]] = False
    # Only the discs that come near this member's rings are looked up.
    theta = np.arccos(centres[:, 2].clip(-1, 1))
    north, south = grid.rings.theta.min(initial=np.inf), grid.rings.theta.max(initial=-np.inf)
    near = np.maximum(north - theta, theta - south) <= radii + grid.sphere.resolution
    for centre, radius in zip(centres[near], radii[near]):
        position = positions(grid.pixels, grid.sphere.disc(centre, radius))
        keep[position[position >= 0]] = False
    return replace(mask.restricted(keep), holes=np.union1d(mask.holes, grid.pixels[~keep]))
