"""HEALPix pixels in RING order, and their windows, which are computed rather than read."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import ducc0
import numpy as np
from numpy.polynomial import chebyshev, legendre

from xpure.arrays import Pixels, Reals, Spectra, Vectors
from xpure.sphere.grids.pixelisation import ALL_PIXELS, Pixelisation, Rings
from xpure.sphere.transforms.wigner import project

UNSEEN = -1.6375e30  # the mark of a pixel without data
SAMPLES_PER_SIDE = 24  # pixels sampled along a side of a base pixel
POINTS_PER_SIDE = 6  # Gauss-Legendre points along a side of a pixel
INTERPOLATION_NODES = 20


@dataclass(frozen=True)
class Healpix(Pixelisation):
    """The HEALPix pixels of one Nside, in RING order. `Pixelisation` describes the methods."""

    nside: int

    def __str__(self) -> str:
        return f"Nside {self.nside}"

    @property
    def _base(self) -> Any:
        """ducc0's description of these pixels."""
        return ducc0.healpix.Healpix_Base(self.nside, "RING")

    @cached_property
    def rings(self) -> Rings:
        info = self._base.sht_info()
        weight = np.full(len(info["theta"]), 4 * np.pi / self._base.npix())
        first = info["ringstart"].astype(np.int64)
        return Rings(info["theta"], info["nphi"], info["phi0"], first, weight)

    @property
    def band_limit(self) -> int:
        return 3 * self.nside - 1

    @property
    def cards(self) -> dict[str, int]:
        return {"NSIDE": self.nside}

    def vectors(self, pixels: Pixels) -> Vectors:
        return self._base.pix2vec(pixels)

    def longitudes(self, pixels: Pixels) -> Reals:
        return self._base.pix2ang(pixels)[:, 1]

    def pixels_at(self, vectors: Vectors) -> Pixels:
        return self._base.vec2pix(vectors)

    def neighbours(self, pixels: Pixels) -> Pixels:
        return self._base.neighbors(pixels)

    def disc(self, centre: Vectors, radius: float, among: range = ALL_PIXELS) -> Pixels:
        ranges = self._base.query_disc(ducc0.healpix.vec2ang(centre), radius).astype(np.int64)
        ranges = ranges.clip(among.start, among.stop)
        return np.concatenate([np.empty(0, np.int64), *(np.arange(*r) for r in ranges)])

    def cells(self) -> tuple[Pixelisation, float]:
        coarse = Healpix(min(max(self.nside // 8, 1), 128))
        return coarse, coarse._base.max_pixrad()

    def window(self, lmax: int) -> Spectra:
        return _pixel_window(self.nside, lmax)

    def to_nested(self, pixels: Pixels) -> Pixels:
        """Convert numbers of pixels from RING order to NESTED."""
        return self._base.ring2nest(pixels)

    def from_nested(self, pixels: Pixels) -> Pixels:
        """Convert numbers of pixels from NESTED order to RING."""
        return self._base.nest2ring(pixels)


@lru_cache(maxsize=4)
def _pixel_window(nside: int, lmax: int) -> Spectra:
    """Compute the pixel window of T, E and B: (3, lmax + 1), read-only.

    Its square is the mean of d^l_00 (T) or d^l_22 (E and B) over pairs of points within a pixel.
    """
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


def _separations(nside: int) -> tuple[Reals, Reals]:
    """Return the squared chords between points within sampled pixels, and weights that sum to 1."""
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


def _sample_weights(count: int, nside: int) -> Reals:
    """Return the weights of the (count, count) pixels that are sampled from a base pixel.

    The sample over-represents the pixels that straddle the polar cap's edge, which lie on its
    diagonal. Their excess weight moves to the two diagonals beside it.
    """
    level = np.add.outer(np.arange(count), np.arange(count)) - (count - 1)
    kept = count / nside
    moved = (1 - kept) * count / max(2 * (count - 1), 1)
    return np.select([level == 0, np.abs(level) == 1], [kept, 1 + moved], default=1.0)


def _base_pixel_vectors(x: Reals, y: Reals, polar: bool) -> Vectors:
    """Return the directions of points in the unit square of a polar or equatorial base pixel.

    This is the HEALPix projection (Gorski et al. 2005).
    """
    height = x + y - (0 if polar else 1)
    in_cap = height > 1
    radius = np.where(in_cap, 2 - height, 1)
    z = np.where(in_cap, 1 - radius**2 / 3, 2 * height / 3)
    phi = np.pi / 4 * (x - y) / radius
    sine = np.sqrt(1 - z * z)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), z], axis=-1)
