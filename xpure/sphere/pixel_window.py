"""HEALPix pixel windows, computed rather than read from tables.

The squared window is the mean, over pixels and over pairs of points in a pixel, of d^l_00 (T)
or d^l_22 (P) at their separation.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from xpure.arrays import Array
from xpure.sphere.wigner import project

SAMPLES_PER_SIDE = 24  # pixels sampled along a side of a base pixel
POINTS_PER_SIDE = 6  # Gauss-Legendre points along a side of a pixel
INTERPOLATION_NODES = 20


@lru_cache(maxsize=4)
def pixel_window(nside: int, lmax: int) -> Array:
    """Amplitudes (3, lmax + 1) for T, E and B. E and B are 0 below l = 2."""
    chord2, weight = _separations(nside)
    # d^l is smooth across a pixel, so a few Chebyshev nodes stand in for all the pairs.
    longest = chord2.max()
    nodes = chebyshev.chebpts1(INTERPOLATION_NODES)
    moments = weight @ chebyshev.chebvander(2 * chord2 / longest - 1, INTERPOLATION_NODES - 1)
    node_weight = np.linalg.solve(chebyshev.chebvander(nodes, INTERPOLATION_NODES - 1).T, moments)
    theta = 2 * np.arcsin(np.sqrt((nodes + 1) * longest / 2) / 2)
    power = [project(node_weight[None], spin, spin, lmax, theta)[0] for spin in (0, 2)]
    window = np.sqrt(np.maximum(power, 0))[[0, 1, 1]]
    window.flags.writeable = False
    return window


def _separations(nside: int) -> tuple[Array, Array]:
    """Squared chords between pairs of points in sampled pixels, and weights that sum to 1."""
    count = min(nside, SAMPLES_PER_SIDE)
    corner = (np.arange(count) + 0.5) * nside / count - 0.5
    points, point_weight = legendre.leggauss(POINTS_PER_SIDE)
    along = (corner[:, None] + (points + 1) / 2) / nside
    x, y = np.broadcast_arrays(along[:, None, :, None], along[None, :, None, :])
    x, y = x.reshape(-1, POINTS_PER_SIDE**2), y.reshape(-1, POINTS_PER_SIDE**2)
    point_weight = np.outer(point_weight, point_weight).ravel() / 4
    first, second = np.triu_indices(POINTS_PER_SIDE**2)
    pair_weight = point_weight[first] * point_weight[second] * np.where(first == second, 1, 2)
    share = _sample_weights(count, nside)

    chords, weights = [], []
    for polar, base_pixels in ((True, 8), (False, 4)):
        vectors = _base_pixel_vectors(x, y, polar)
        chords.append(((vectors[:, first] - vectors[:, second]) ** 2).sum(axis=2).ravel())
        weights.append(
            np.outer(share.ravel() / share.sum(), pair_weight).ravel() * base_pixels / 12
        )
    return np.concatenate(chords), np.concatenate(weights)


def _sample_weights(count: int, nside: int) -> Array:
    """Samples over-represent the pixels that straddle the polar cap's edge: move that weight."""
    level = np.add.outer(np.arange(count), np.arange(count)) - (count - 1)
    kept = count / nside
    share = np.where(level == 0, kept, 1.0)
    return share + (np.abs(level) == 1) * (1 - kept) * count / max(2 * (count - 1), 1)


def _base_pixel_vectors(x: Array, y: Array, polar: bool) -> Array:
    """The HEALPix projection (Gorski et al. 2005) from the unit square of a base pixel."""
    height = x + y - (0 if polar else 1)
    in_cap = height > 1
    radius = np.where(in_cap, 2 - height, 1)
    z = np.where(in_cap, 1 - radius**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / radius
    sine = np.sqrt(1 - z * z)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), z], axis=-1)
