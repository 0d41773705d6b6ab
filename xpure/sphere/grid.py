"""The observed pixels of a sphere, ring by ring. Maps are arrays over `Grid.pixels` alone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import ducc0
import numpy as np

from xpure.arrays import Complexes, ComplexMap, Flags, Indices, Map, Pixels, RealMap, Reals, Vectors
from xpure.digest import digest
from xpure.sphere.pixelisation import Pixelisation, Rings

# Rings are padded to full length this many pixels at a time, so that the padding stays in cache.
RING_CHUNK = 1 << 17
PIXEL_CHUNK = 1 << 20

# Gives the components (ncomp, n) of a map on a slice of the pixels.
MapSource = Callable[[slice], RealMap]
AnyMap = TypeVar("AnyMap", RealMap, ComplexMap, Map)


def pixel_chunks(size: int) -> Iterator[slice]:
    return (slice(i, min(i + PIXEL_CHUNK, size)) for i in range(0, size, PIXEL_CHUNK))


def positions(pixels: Pixels, wanted: Pixels) -> Indices:
    """Where each of `wanted` stands among the increasing `pixels`, or -1."""
    position = np.minimum(np.searchsorted(pixels, wanted), len(pixels) - 1)
    return np.where(pixels[position] == wanted, position, -1)


@dataclass(frozen=True, eq=False)
class ObservedRings(Rings):
    """The rings that hold observed pixels. Ring r holds `pixels[bounds[r]:bounds[r + 1]]`."""

    bounds: Indices


@dataclass(frozen=True, eq=False)
class Grid:
    """Some of the pixels of `sphere`, in increasing order."""

    sphere: Pixelisation
    pixels: Pixels

    @classmethod
    def full_sky(cls, sphere: Pixelisation) -> "Grid":
        return cls(sphere, np.arange(sphere.size))

    @classmethod
    def union(cls, grids: Iterable["Grid"]) -> "Grid":
        """The largest of the grids itself, if it holds the others."""
        result, *others = sorted(dict.fromkeys(grids), key=lambda grid: -grid.size)
        for grid in others:
            extra = grid.pixels[positions(result.pixels, grid.pixels) < 0]
            if len(extra):
                places = np.searchsorted(result.pixels, extra)
                result = cls(result.sphere, np.insert(result.pixels, places, extra))
        return result

    @property
    def size(self) -> int:
        return len(self.pixels)

    @property
    def is_full(self) -> bool:
        return self.size == self.sphere.size

    @cached_property
    def key(self) -> str:
        return digest(self.sphere, self.pixels)

    @cached_property
    def rings(self) -> ObservedRings:
        starts = np.searchsorted(self.pixels, self.sphere.rings.first_pixel)
        used = np.diff(starts, append=self.size) > 0
        kept = {name: values[used] for name, values in vars(self.sphere.rings).items()}
        return ObservedRings(**kept, bounds=np.append(starts[used], self.size))

    def weights(self, part: slice = slice(None)) -> RealMap | float:
        """The solid angles of a run of pixels: one number, where all rings have the same."""
        weight = self.rings.weight
        if np.all(weight == weight[0]):
            return float(weight[0])
        return np.repeat(weight, np.diff(self.rings.bounds.clip(*part.indices(self.size)[:2])))

    def shares(self) -> RealMap | float:
        """The solid angles over the sphere's mean one: exactly 1 where all are the same."""
        weight = self.sphere.rings.weight
        return 1.0 if np.all(weight == weight[0]) else self.weights() / self.sphere.mean_weight

    def random_places(self, generator: np.random.Generator, count: int) -> Indices:
        """Evenly over its area."""
        if isinstance(shares := self.shares(), float):
            return generator.integers(self.size, size=count)
        return generator.choice(self.size, count, p=shares / shares.sum())

    def sky_fraction(self, values: RealMap | Flags | None = None) -> float:
        """The mean over the whole sphere of a map, or of 1 on the grid."""
        bounds, share = self.rings.bounds, self.rings.weight / self.sphere.mean_weight
        sums = np.diff(bounds) if values is None else np.add.reduceat(values, bounds[:-1])
        return float(np.sum(sums * share) / self.sphere.size)

    def subset(self, keep: Flags) -> "Grid":
        return self if keep.all() else Grid(self.sphere, self.pixels[keep])

    def places(self, pixels: Pixels) -> slice | Indices:
        """Where some of this grid's pixels, in increasing order, stand in it."""
        return slice(None) if len(pixels) == self.size else np.searchsorted(self.pixels, pixels)

    def embed(self, pixels: Pixels, values: AnyMap) -> AnyMap:
        """A map that is given on some of this grid's pixels, with 0 on the others."""
        if len(pixels) == self.size:
            return values
        result = np.zeros_like(values, shape=self.size)
        result[self.places(pixels)] = values
        return result

    def on_sphere(self, values: AnyMap) -> AnyMap:
        """A map on all pixels of the sphere, with 0 outside the grid."""
        result = np.zeros_like(values, shape=self.sphere.size)
        result[self.pixels] = values
        return result

    def vectors(self, which: slice | Indices = slice(None)) -> Vectors:
        return self.sphere.vectors(self.pixels[which])

    def locate(self, vectors: Vectors) -> Indices:
        """For each direction, its position in `pixels`, or -1 where it is not observed."""
        return positions(self.pixels, self.sphere.pixels_at(vectors))

    def longitudes(self, which: slice = slice(None)) -> Reals:
        return self.sphere.longitudes(self.pixels[which])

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
    def _ring_groups(self) -> list[tuple[slice, slice, int, dict[str, Indices | Reals]]]:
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
            geometry: dict[str, Indices | Reals] = {
                "nphi": rings.nphi[run],
                "phi0": rings.phi0[run],
                "ringstart": (rings.first_pixel[run] - rings.first_pixel[start]).astype(np.uint64),
            }
            groups.append((run, slice(rings.bounds[start], rings.bounds[stop]), length, geometry))
            start = stop
        return groups

    def to_fourier(
        self, source: MapSource, ncomp: int, m: Indices, threads: int, *, weighted: bool
    ) -> Complexes:
        """Sum of map x exp(-i m phi) along each ring: (ncomp, rings, len(m)), m increasing."""
        mmax = int(m[-1])
        result = self.empty_fourier(ncomp, len(m))
        for run, part, length, geometry in self._ring_groups:
            padded = values = source(part)
            if values.shape[1] < length:
                padded = np.zeros((ncomp, length))
                where = self.pixels[part] - self.rings.first_pixel[run.start]
                for row, component in zip(padded, values):
                    row[where] = component
            direct = result[:, run] if len(m) == mmax + 1 else None
            factor = self.rings.weight[run] if weighted else None
            every_m = ducc0.sht.map2leg(
                map=padded, mmax=mmax, leg=direct, ringfactor=factor, nthreads=threads, **geometry
            )
            if direct is None:
                result[:, run] = np.take(every_m, m, axis=2)
        return result

    def from_fourier(self, coefficients: Complexes, m: Indices, threads: int) -> RealMap:
        """The adjoint of `to_fourier` without weights, negative m included: maps (ncomp, size)."""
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

    def empty_fourier(self, ncomp: int, count: int) -> Complexes:
        # Rows a power of two apart would evict each other from the cache in the Legendre step.
        return np.empty((ncomp, len(self.rings.theta), count | 1), complex)[:, :, :count]
