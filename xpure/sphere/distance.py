"""Distances on the grid: to the nearest unobserved pixel, and from given centres."""

import ducc0
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from xpure.arrays import Array
from xpure.sphere.grid import Grid, healpix, pixel_chunks


def border_pixels(grid: Grid) -> Array:
    """Sphere indices of the unobserved pixels that touch an observed one."""
    base = healpix(grid.nside)
    # The last entry answers for the missing neighbour, -1. Untouched pages take no memory.
    observed = np.zeros(grid.sphere_size + 1, bool)
    observed[grid.pixels] = observed[-1] = True
    found = [np.empty(0, np.int64)]
    for part in pixel_chunks(grid.size):
        neighbours = base.neighbors(grid.pixels[part]).ravel()
        found.append(np.unique(neighbours[~observed[neighbours]]))
    return np.unique(np.concatenate(found))


def distance_to(grid: Grid, targets: Array, limit: float, threads: int = 1) -> Array:
    """Angle from each pixel centre to the nearest of the sphere's pixels `targets`, up to limit."""
    distance = np.full(grid.size, float(limit))
    if not len(targets):
        return distance
    tree = KDTree(healpix(grid.nside).pix2vec(targets), compact_nodes=False, leafsize=32)

    def angle(vectors: Array, bound: float) -> Array:
        chord = 2 * np.sin(min(bound, np.pi) / 2)
        nearest = tree.query(vectors, distance_upper_bound=chord, workers=threads)[0]
        return np.where(np.isfinite(nearest), 2 * np.arcsin(np.minimum(nearest / 2, 1)), np.inf)

    # Most pixels are far from every target, and coarse cells find them with few queries.
    cells = healpix(min(max(grid.nside // 8, 1), 128))
    near_cell = np.isfinite(
        angle(cells.pix2vec(np.arange(cells.npix())), limit + 1.01 * cells.max_pixrad())
    )
    for part in pixel_chunks(grid.size):
        vectors = grid.vectors(part)
        near = near_cell[cells.vec2pix(vectors)]
        distance[part][near] = np.minimum(angle(vectors[near], limit), limit)
    return distance


def disc_pixels(nside: int, centre: Array, radius: float) -> Array:
    """Increasing sphere indices of the pixels whose centres lie within `radius` of `centre`."""
    ranges = healpix(nside).query_disc(ducc0.healpix.vec2ang(centre), radius).astype(np.int64)
    return np.concatenate([np.empty(0, np.int64), *(np.arange(*r) for r in ranges)])


def direction(lon_deg: Array | float, lat_deg: Array | float) -> Array:
    """Unit vectors (..., 3)."""
    lon, lat = np.radians(lon_deg), np.radians(lat_deg)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def tangent_frame(lon_deg: float, lat_deg: float) -> Array:
    """Rows: the direction itself, east and north."""
    centre, east = direction(lon_deg, lat_deg), direction(lon_deg + 90, 0.0)
    return np.stack([centre, east, np.cross(centre, east)])


def touching(nside: int, pixels: Array) -> Array:
    """Unit vectors of the pixels that share a side with these."""
    sides = healpix(nside).neighbors(pixels)[:, ::2]
    return healpix(nside).pix2vec(np.unique(sides))


def in_small_groups(nside: int, pixels: Array, radius: float) -> Array:
    """Which of the increasing `pixels` are in a connected group that lies within `radius`."""
    if not len(pixels):
        return np.zeros(0, bool)
    neighbours = healpix(nside).neighbors(pixels)
    position = np.minimum(np.searchsorted(pixels, neighbours), len(pixels) - 1)
    rows, columns = np.nonzero(pixels[position] == neighbours)
    links = coo_array((np.ones(len(rows)), (rows, position[rows, columns])), (len(pixels),) * 2)
    group = connected_components(links, directed=False)[1]
    vectors = healpix(nside).pix2vec(pixels)
    sums = np.stack([np.bincount(group, axis) for axis in vectors.T], axis=1)[group]
    far = (vectors * sums).sum(axis=1) <= np.cos(radius) * np.linalg.norm(sums, axis=1)
    return np.bincount(group, far)[group] == 0
