"""Distances on the grid: to the nearest unobserved pixel, and from given centres."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xpure.arrays import Flags, Pixels, RealMap, Reals, Vectors
from xpure.sphere.grids.grid import Grid, pixel_chunks, positions
from xpure.sphere.grids.pixelisation import ALL_PIXELS, Pixelisation, Rings

ARCMIN = np.radians(1 / 60)


def border_pixels(grid: Grid) -> Pixels:
    """Return the unobserved pixels that touch an observed one. Every member gets them all."""
    # The last entry answers for the missing neighbour, -1. Untouched pages take no memory.
    observed = np.zeros(grid.sphere.size + 1, bool)
    observed[grid.pixels] = observed[-1] = True
    found: list[Pixels] = [np.empty(0, np.int64)]
    for part in pixel_chunks(grid.size):
        neighbours = grid.sphere.neighbours(grid.pixels[part]).ravel()
        found.append(np.unique(neighbours[~observed[neighbours]]))
    # Another member may observe a pixel that this one lacks, so each is judged in its own zone.
    (doubtful,) = grid.zone.deliver(np.unique(np.concatenate(found)))
    return grid.team.joined(np.unique(doubtful[~observed[doubtful]]))


def _between(rings: Rings, north: float, south: float, pixels: Pixels) -> Pixels:
    """Return those of the increasing `pixels` that lie between two colatitudes."""
    first = np.append(rings.first_pixel, ALL_PIXELS.stop)
    start, stop = np.searchsorted(pixels, first[np.searchsorted(rings.theta, (north, south))])
    return pixels[start:stop]


def distance_to(grid: Grid, targets: Pixels, limit: float, threads: int = 1) -> RealMap:
    """Return the angle from each pixel to the nearest of `targets`, capped at `limit`.

    `targets` are increasing pixels of the sphere. Angles are in radians.
    """
    distance = np.full(grid.size, float(limit))
    north, south = grid.rings.theta.min(initial=np.inf), grid.rings.theta.max(initial=-np.inf)
    targets = _between(grid.sphere.rings, north - 1.01 * limit, south + 1.01 * limit, targets)
    if not len(targets):  # as on a member without pixels
        return distance
    tree = KDTree(grid.sphere.vectors(targets), compact_nodes=False, leafsize=32)

    def angle(vectors: Vectors, bound: float) -> Reals:
        """Return the angle to the nearest target, or infinity if that exceeds `bound`."""
        chord = 2 * np.sin(min(bound, np.pi) / 2)
        nearest = tree.query(vectors, distance_upper_bound=chord, workers=threads)[0]
        return np.where(np.isfinite(nearest), 2 * np.arcsin(np.minimum(nearest / 2, 1)), np.inf)

    # Most pixels are far from every target, and coarse cells find them with few queries.
    cells, reach = grid.sphere.cells()
    searched = _between(cells.rings, north - reach, south + reach, np.arange(cells.size))
    near_cell = np.ones(cells.size, bool)
    near_cell[searched] = np.isfinite(angle(cells.vectors(searched), limit + 1.01 * reach))
    for part in pixel_chunks(grid.size):
        vectors = grid.vectors(part)
        near = near_cell[cells.pixels_at(vectors)]
        distance[part][near] = np.minimum(angle(vectors[near], limit), limit)
    return distance


def direction(lon_deg: Reals | float, lat_deg: Reals | float) -> Vectors:
    """Return the unit vectors, (..., 3), at these longitudes and latitudes."""
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def tangent_frame(lon_deg: float, lat_deg: float) -> Vectors:
    """Return three unit vectors as rows: the direction itself, and east and north there."""
    centre, east = direction(lon_deg, lat_deg), direction(lon_deg + 90, 0.0)
    return np.stack([centre, east, np.cross(centre, east)])


def touching(sphere: Pixelisation, pixels: Pixels) -> Pixels:
    """Return the pixels that share a side with these."""
    return np.unique(sphere.neighbours(pixels)[:, ::2])


def in_small_clumps(sphere: Pixelisation, pixels: Pixels, radius: float) -> Flags:
    """Flag those of the increasing `pixels` whose connected clump is small.

    A small clump lies within `radius`, in radians, of its mean direction.
    """
    if not len(pixels):
        return np.zeros(0, bool)
    position = positions(pixels, sphere.neighbours(pixels))
    rows, columns = np.nonzero(position >= 0)
    links = coo_array((np.ones(len(rows)), (rows, position[rows, columns])), (len(pixels),) * 2)
    clump = connected_components(links, directed=False)[1]
    vectors = sphere.vectors(pixels)
    sums = np.stack([np.bincount(clump, axis) for axis in vectors.T], axis=1)[clump]
    far = (vectors * sums).sum(axis=1) <= np.cos(radius) * np.linalg.norm(sums, axis=1)
    return np.bincount(clump, far)[clump] == 0
