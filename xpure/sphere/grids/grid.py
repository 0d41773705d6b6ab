"""The observed pixels of a sphere, ring by ring. Maps are arrays over `Grid.pixels` alone."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from xpure.arrays import ComplexMap, Flags, Indices, Map, Pixels, RealMap, Reals, Vectors
from xpure.digest import digest
from xpure.sphere.distributed.team import EVERYWHERE, Team, Zone
from xpure.sphere.grids.pixelisation import Pixelisation, Rings

PIXEL_CHUNK = 1 << 20

# Gives the components (ncomp, n) of a map on a slice of the pixels.
MapSource = Callable[[slice], RealMap]
AnyMap = TypeVar("AnyMap", RealMap, ComplexMap, Map)


def pixel_chunks(size: int) -> Iterator[slice]:
    """Cut a map of `size` pixels into slices of PIXEL_CHUNK, which keep temporaries small."""
    return (slice(i, min(i + PIXEL_CHUNK, size)) for i in range(0, size, PIXEL_CHUNK))


def positions(pixels: Pixels, wanted: Pixels) -> Indices:
    """Return where each of `wanted` stands among the increasing `pixels`, or -1 if it is absent."""
    if not len(pixels):
        return np.full(wanted.shape, -1)
    position = np.minimum(np.searchsorted(pixels, wanted), len(pixels) - 1)
    return np.where(pixels[position] == wanted, position, -1)


@dataclass(frozen=True, eq=False)
class ObservedRings(Rings):
    """The rings that hold observed pixels. Ring r holds `pixels[bounds[r]:bounds[r + 1]]`."""

    bounds: Indices


@dataclass(frozen=True, eq=False)
class Grid:
    """The observed pixels of `sphere`, in increasing order.

    Each member of a team holds those in its `zone`, which may be none. `pixels`, `size` and `rings`
    are its own; `counts` (by ring of the sphere), `total` and `all_rings` are the team's. Making a
    grid, and every sum over one, is collective.
    """

    sphere: Pixelisation
    pixels: Pixels
    zone: Zone = EVERYWHERE
    counts: Indices = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "counts", self.team.add(self._own_counts()))

    def _own_counts(self) -> Indices:
        """Count this member's pixels in each ring of the sphere."""
        starts = np.searchsorted(self.pixels, self.sphere.rings.first_pixel)
        return np.diff(starts, append=self.size)

    @classmethod
    def full_sky(cls, sphere: Pixelisation, zone: Zone = EVERYWHERE) -> "Grid":
        """Return the grid of all pixels of the sphere."""
        own_pixels = zone.own(sphere.size)
        return cls(sphere, np.arange(own_pixels.start, own_pixels.stop), zone)

    @classmethod
    def union(cls, grids: Iterable["Grid"]) -> "Grid":
        """Return the grid that holds all of these: the largest itself, if it holds the others."""
        result, *others = sorted(dict.fromkeys(grids), key=lambda grid: -grid.total)
        for grid in others:
            extra = grid.pixels[positions(result.pixels, grid.pixels) < 0]
            if grid.team.any(len(extra)):
                places = np.searchsorted(result.pixels, extra)
                result = result.with_pixels(np.insert(result.pixels, places, extra))
        return result

    def with_pixels(self, pixels: Pixels) -> "Grid":
        """Return a grid of other pixels, on the same sphere and in the same zone."""
        return Grid(self.sphere, pixels, self.zone)

    @property
    def team(self) -> Team:
        """The ranks that hold this grid between them."""
        return self.zone.team

    @property
    def size(self) -> int:
        """How many pixels this member holds."""
        return len(self.pixels)

    @cached_property
    def total(self) -> int:
        """How many pixels the whole team holds."""
        return int(self.counts.sum())

    @cached_property
    def offset(self) -> int:
        """How many pixels the members before this one hold."""
        before = self.sphere.rings.first_pixel < self.zone.edges[self.team.seat]
        return int(self.counts[before].sum())

    @property
    def is_full(self) -> bool:
        """Whether the team's pixels cover the sphere."""
        return self.total == self.sphere.size

    @cached_property
    def key(self) -> str:
        """A hash of the sphere and of the team's pixels, the same for any size of team."""
        return digest(self.sphere, self.team.parted(self.pixels))

    def _rings(self, counts: Indices) -> ObservedRings:
        """Return the rings of the sphere where these counts of pixels are not 0."""
        kept = {name: values[counts > 0] for name, values in vars(self.sphere.rings).items()}
        return ObservedRings(**kept, bounds=np.append(0, np.cumsum(counts[counts > 0])))

    @cached_property
    def rings(self) -> ObservedRings:
        """The rings that hold this member's pixels."""
        return self._rings(self._own_counts())

    @cached_property
    def all_rings(self) -> ObservedRings:
        """The rings that hold the team's pixels."""
        return self._rings(self.counts)

    @cached_property
    def rows(self) -> slice:
        """Where `rings` stand among `all_rings`."""
        first = int(np.searchsorted(self.all_rings.bounds, self.offset))
        return slice(first, first + len(self.rings.theta))

    def weights(self, part: slice = slice(None)) -> RealMap | float:
        """Return the solid angles of a run of pixels, in sr: one number if all rings share it."""
        weight = self.all_rings.weight
        if np.all(weight == weight[0]):
            return float(weight[0])
        counts = np.diff(self.rings.bounds.clip(*part.indices(self.size)[:2]))
        return np.repeat(self.rings.weight, counts)

    def shares(self) -> RealMap | float:
        """Return the solid angles over the sphere's mean one: exactly 1 if all are the same."""
        weight = self.sphere.rings.weight
        return 1.0 if np.all(weight == weight[0]) else self.weights() / self.sphere.mean_weight

    def by_ring(self, values: RealMap | Flags) -> Reals:
        """Sum a map over each of `all_rings`, and over its leading axis if it has one.

        A ring lies on one member, so the size of the team does not change the rounding.
        """
        sums = np.zeros(len(self.all_rings.theta))
        if self.size:
            own_sums = np.add.reduceat(np.atleast_2d(values), self.rings.bounds[:-1], axis=1)
            sums[self.rows] = sum(own_sums[1:], start=own_sums[0])
        return self.team.add(sums)

    def sum(self, values: RealMap) -> float:
        """Sum a map over the team's pixels, without their solid angles."""
        return float(self.by_ring(values).sum())

    def sky_fraction(self, values: RealMap | Flags | None = None) -> float:
        """Return the mean of a map over the whole sphere, or without one the grid's f_sky."""
        sums = np.diff(self.all_rings.bounds) if values is None else self.by_ring(values)
        share = self.all_rings.weight / self.sphere.mean_weight
        return float(np.sum(sums * share) / self.sphere.size)

    def random_pixels(self, generator: np.random.Generator, count: int) -> Pixels:
        """Draw `count` pixels evenly over the grid's area, the same on every member."""
        if isinstance(self.shares(), float):  # all pixels have the same area
            places = generator.integers(self.total, size=count)
        else:
            rings = self.all_rings
            area = np.append(0, np.cumsum(np.diff(rings.bounds) * rings.weight))
            places = np.interp(generator.random(count) * area[-1], area, rings.bounds).astype(int)
        is_held = (places >= self.offset) & (places < self.offset + self.size)
        pixels = np.zeros(count, np.int64)
        pixels[is_held] = self.pixels[places[is_held] - self.offset]
        return self.team.add(pixels)

    def sample(self, step: int) -> Vectors:
        """Return the directions of every `step`-th pixel of the team, on every member."""
        return self.sphere.vectors(self.team.joined(self.pixels[-self.offset % step :: step]))

    def subset(self, keep: Flags) -> "Grid":
        """Return the grid of the pixels where `keep` is true: this one, if that is all."""
        return self if self.team.all(keep) else self.with_pixels(self.pixels[keep])

    def places(self, pixels: Pixels) -> slice | Indices:
        """Return where some of this grid's pixels, in increasing order, stand in it."""
        return slice(None) if len(pixels) == self.size else np.searchsorted(self.pixels, pixels)

    def embed(self, pixels: Pixels, values: AnyMap) -> AnyMap:
        """Extend a map from some of this grid's pixels to all of them, with 0 on the others."""
        if len(pixels) == self.size:
            return values
        result = np.zeros_like(values, shape=self.size)
        result[self.places(pixels)] = values
        return result

    def on_sphere(self, values: AnyMap) -> AnyMap:
        """Extend a map to all pixels of the sphere, with 0 outside the grid."""
        result = np.zeros_like(values, shape=self.sphere.size)
        result[self.pixels] = values
        return result

    def vectors(self, which: slice | Indices = slice(None)) -> Vectors:
        """Return the unit vectors to the centres of this member's pixels: (pixels, 3)."""
        return self.sphere.vectors(self.pixels[which])

    def locate(self, vectors: Vectors) -> Indices:
        """Return the position in `pixels` of each direction, or -1 if this member lacks it."""
        return positions(self.pixels, self.sphere.pixels_at(vectors))

    def longitudes(self, which: slice = slice(None)) -> Reals:
        """Return the longitudes of this member's pixels, in radians."""
        return self.sphere.longitudes(self.pixels[which])

    @cached_property
    def longitude_range(self) -> tuple[float, float]:
        """The centre and width, in radians, of a narrow range of longitude that holds the grid."""
        sectors = 720
        step = 2 * np.pi / sectors
        occupied = np.zeros(sectors, int)
        for part in pixel_chunks(self.size):
            occupied[(self.longitudes(part) / step).astype(int) % sectors] = 1
        index = np.flatnonzero(self.team.add(occupied))
        gaps = np.diff(index, append=index[0] + sectors) - 1
        width = step * (sectors - gaps.max())
        return float(step * (index[gaps.argmax()] + 1) - width / 2), float(width)
