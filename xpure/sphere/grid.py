"""The observed pixels of a HEALPix sphere, ring by ring.

Maps are arrays over `Grid.pixels` alone. No other maths module knows that pixels are HEALPix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from xpure.arrays import Array

UNSEEN = -1.6375e30  # the HEALPix mark of a pixel without data
# Rings are padded to full length this many pixels at a time, so that the padding stays in cache.
RING_CHUNK = 1 << 17
PIXEL_CHUNK = 1 << 20

# Gives the components (ncomp, n) of a map on a slice of the pixels.
MapSource = Callable[[slice], Array]


def healpix(nside: int, scheme: str = "RING") -> Any:
    return ducc0.healpix.Healpix_Base(int(nside), scheme)


def pixel_chunks(size: int) -> Iterator[slice]:
    return (slice(i, min(i + PIXEL_CHUNK, size)) for i in range(0, size, PIXEL_CHUNK))


@dataclass(frozen=True, eq=False)
class Rings:
    """The rings that hold observed pixels. Ring r holds `pixels[bounds[r]:bounds[r + 1]]`."""

    theta: Array
    nphi: Array
    phi0: Array
    first_pixel: Array
    bounds: Array


@dataclass(frozen=True, eq=False)
class Grid:
    """`pixels`: increasing RING indices at `nside`."""

    nside: int
    pixels: Array

    @classmethod
    def full_sky(cls, nside: int) -> "Grid":
        return cls(nside, np.arange(12 * nside**2))

    @property
    def size(self) -> int:
        return len(self.pixels)

    @property
    def sphere_size(self) -> int:
        return 12 * self.nside**2

    @property
    def pixel_area(self) -> float:
        return 4 * np.pi / self.sphere_size

    @property
    def resolution(self) -> float:
        """The side of a pixel, in radians."""
        return float(np.sqrt(self.pixel_area))

    @property
    def band_limit(self) -> int:
        """The highest multipole that the pixels resolve."""
        return 3 * self.nside - 1

    @cached_property
    def rings(self) -> Rings:
        info = healpix(self.nside).sht_info()
        first = info["ringstart"].astype(np.int64)
        starts = np.searchsorted(self.pixels, first)
        used = np.diff(starts, append=self.size) > 0
        bounds = np.append(starts[used], self.size)
        return Rings(
            info["theta"][used], info["nphi"][used], info["phi0"][used], first[used], bounds
        )

    def subset(self, keep: Array) -> "Grid":
        return self if keep.all() else Grid(self.nside, self.pixels[keep])

    def places(self, pixels: Array) -> slice | Array:
        """Where some of this grid's pixels, in increasing order, stand in it."""
        return slice(None) if len(pixels) == self.size else np.searchsorted(self.pixels, pixels)

    def embed(self, pixels: Array, values: Array) -> Array:
        """A map that is given on some of this grid's pixels, with 0 on the others."""
        if len(pixels) == self.size:
            return values
        result = np.zeros(self.size, values.dtype)
        result[self.places(pixels)] = values
        return result

    def vectors(self, which: slice | Array = slice(None)) -> Array:
        """Unit vectors (n, 3) of pixel centres."""
        return healpix(self.nside).pix2vec(self.pixels[which])

    def locate(self, vectors: Array) -> Array:
        """For each direction, its position in `pixels`, or -1 where it is not observed."""
        wanted = healpix(self.nside).vec2pix(vectors)
        position = np.minimum(np.searchsorted(self.pixels, wanted), self.size - 1)
        return np.where(self.pixels[position] == wanted, position, -1)

    def longitudes(self, which: slice = slice(None)) -> Array:
        return healpix(self.nside).pix2ang(self.pixels[which])[:, 1]

    def longitude_range(self) -> tuple[float, float]:
        """The centre and width, in radians, of a narrow range of longitude that holds the grid."""
        sectors = 720
        step, occupied = 2 * np.pi / sectors, np.zeros(sectors, bool)
        for part in pixel_chunks(self.size):
            occupied[(self.longitudes(part) / step).astype(int) % sectors] = True
        index = np.flatnonzero(occupied)
        gaps = np.diff(index, append=index[0] + sectors) - 1
        width = step * (sectors - gaps.max())
        return float(step * (index[gaps.argmax()] + 1) - width / 2), float(width)

    @cached_property
    def _ring_groups(self) -> list[tuple[slice, slice, int, dict[str, Array]]]:
        """Runs of adjacent rings: their rings, pixels, padded length and ducc0 geometry."""
        rings = self.rings
        ends = rings.first_pixel + rings.nphi.astype(np.int64)
        groups, start = [], 0
        for stop in range(1, len(ends) + 1):
            length = int(ends[stop - 1] - rings.first_pixel[start])
            adjacent = stop < len(ends) and rings.first_pixel[stop] == ends[stop - 1]
            if adjacent and length < RING_CHUNK:
                continue
            run = slice(start, stop)
            geometry = {
                "nphi": rings.nphi[run],
                "phi0": rings.phi0[run],
                "ringstart": (rings.first_pixel[run] - rings.first_pixel[start]).astype(np.uint64),
            }
            groups.append((run, slice(rings.bounds[start], rings.bounds[stop]), length, geometry))
            start = stop
        return groups

    def to_fourier(self, source: MapSource, ncomp: int, m: Array, threads: int) -> Array:
        """Sum of map x exp(-i m phi) along each ring: (ncomp, rings, len(m)), m increasing."""
        mmax = int(m[-1])
        result = _unaligned_rows(ncomp, len(self.rings.theta), len(m))
        for run, part, length, geometry in self._ring_groups:
            padded = values = source(part)
            if values.shape[1] < length:
                padded = np.zeros((ncomp, length))
                where = self.pixels[part] - self.rings.first_pixel[run.start]
                for row, component in zip(padded, values):
                    row[where] = component
            direct = result[:, run] if len(m) == mmax + 1 else None
            every_m = ducc0.sht.map2leg(
                map=padded, mmax=mmax, leg=direct, nthreads=threads, **geometry
            )
            if direct is None:
                result[:, run] = np.take(every_m, m, axis=2)
        return result

    def from_fourier(self, coefficients: Array, m: Array, threads: int) -> Array:
        """The adjoint of `to_fourier`, negative m included: maps (ncomp, size)."""
        result = np.empty((len(coefficients), self.size))
        for run, part, length, geometry in self._ring_groups:
            every_m = coefficients[:, run]
            if len(m) <= m[-1]:
                every_m = np.zeros((*every_m.shape[:2], m[-1] + 1), complex)
                every_m[:, :, m] = coefficients[:, run]
            padded = ducc0.sht.leg2map(leg=every_m, nthreads=threads, **geometry)
            if part.stop - part.start < length:
                where = self.pixels[part] - self.rings.first_pixel[run.start]
                padded = np.take(padded, where, axis=1)
            result[:, part] = padded
        return result

    def empty_fourier(self, ncomp: int, count: int) -> Array:
        return _unaligned_rows(ncomp, len(self.rings.theta), count)


def _unaligned_rows(ncomp: int, rings: int, count: int) -> Array:
    # Rows a power of two apart would evict each other from the cache in the Legendre step.
    return np.empty((ncomp, rings, count | 1), complex)[:, :, :count]
