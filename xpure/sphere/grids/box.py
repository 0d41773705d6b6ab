"""The rectangle of CAR pixels that an image holds, in the order of its array."""

from dataclasses import dataclass, replace

import numpy as np

from xpure.arrays import Indices, Pixels, Reals
from xpure.sphere.distributed.team import EVERYWHERE, Zone
from xpure.sphere.grids.car import Car
from xpure.sphere.grids.grid import AnyMap, Grid

# The names of longitude and latitude in a FITS header.
AXES = {"equatorial": ("RA--", "DEC-"), "galactic": ("GLON", "GLAT"), "ecliptic": ("ELON", "ELAT")}


@dataclass(frozen=True)
class Box:
    """Its first entry is at the ring and column of `corner`; its axes count those by `signs`.

    By default they run north and west, as pixell's do.
    """

    sphere: Car
    shape: tuple[int, int]
    corner: tuple[int, int]
    signs: tuple[int, int] = (-1, -1)

    @classmethod
    def around(cls, grid: Grid) -> "Box | None":
        """The smallest that holds the grid. None if its pixels are not rectangular."""
        if not isinstance(sphere := grid.sphere, Car):
            return None
        north, south = np.flatnonzero(grid.counts)[[0, -1]].tolist()
        own = np.bincount(grid.pixels % sphere.nphi, minlength=sphere.nphi)
        columns = np.flatnonzero(grid.team.add(own))
        gaps = np.diff(columns, append=columns[0] + sphere.nphi) - 1
        east = int(columns[gaps.argmax()]) if gaps.any() else sphere.nphi // 2
        return cls(sphere, (south - north + 1, sphere.nphi - int(gaps.max())), (south, east))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def rings(self) -> Indices:
        """Of each row."""
        return self.corner[0] + self.signs[0] * np.arange(self.shape[0])

    @property
    def _columns(self) -> Indices:
        return (self.corner[1] + self.signs[1] * np.arange(self.shape[1])) % self.sphere.nphi

    def rows_in(self, zone: Zone) -> "Box":
        """The rows that this member holds, which may be none."""
        own, first = zone.own(self.sphere.size), self.rings * self.sphere.nphi
        rings = self.rings[(first >= own.start) & (first < own.stop)]
        corner = int(rings[0]) if len(rings) else 0, self.corner[1]
        return replace(self, shape=(len(rings), self.shape[1]), corner=corner)

    def grid(self, zone: Zone = EVERYWHERE) -> Grid:
        first = np.sort(self.rows_in(zone).rings) * self.sphere.nphi
        return Grid(self.sphere, np.add.outer(first, np.sort(self._columns)).ravel(), zone)

    def pixels(self, places: Indices) -> Pixels:
        """At these places of the flattened array."""
        y, x = np.divmod(places, self.shape[1])
        return self.rings[y] * self.sphere.nphi + self._columns[x]

    def places(self, pixels: Pixels) -> Indices:
        """In the flattened array, or -1."""
        starts, x = (
            np.full(n, -self.sphere.size) for n in (self.sphere.ring_count, self.sphere.nphi)
        )
        starts[self.rings] = self.shape[1] * np.arange(self.shape[0])
        x[self._columns] = np.arange(self.shape[1])
        ring, column = np.divmod(pixels, self.sphere.nphi)
        return np.maximum(starts[ring] + x[column], -1)

    def image(self, grid: Grid, values: AnyMap) -> AnyMap:
        """(y, x), with 0 where the grid has no pixel."""
        flat = np.zeros_like(values, shape=self.size + 1)
        flat[self.places(grid.pixels)] = values
        return flat[:-1].reshape(self.shape)

    def wavenumbers(self) -> tuple[Reals, Reals]:
        """l along y and along x of its Fourier modes, the latter at the mean width of a pixel."""
        sphere, theta = self.sphere, self.sphere.rings.theta[self.rings]
        half = sphere.resolution / 2
        north, south = max(theta.min() - half, 0), min(theta.max() + half, np.pi)
        width = sphere.width * (np.cos(north) - np.cos(south)) / (south - north)
        ly, lx = (np.fft.fftfreq(*axis) for axis in zip(self.shape, (sphere.resolution, width)))
        return 2 * np.pi * ly, 2 * np.pi * lx

    def cards(self, frame: str | None) -> dict[str, str | float]:
        """Its WCS. Longitudes count from the middle, as readers wrap them opposite that."""
        sphere, middle = self.sphere, (self.shape[1] - 1) / 2
        longitude = (self.corner[1] + self.signs[1] * middle + sphere.offset) * 360 / sphere.nphi
        equator = self.signs[0] * ((sphere.ring_count - 1) / 2 - self.corner[0])
        lon, lat = AXES[frame or "equatorial"]
        return {
            "CTYPE1": f"{lon}-CAR", "CUNIT1": "deg", "CRVAL1": longitude % 360,
            "CRPIX1": middle + 1, "CDELT1": self.signs[1] * 360 / sphere.nphi,
            "CTYPE2": f"{lat}-CAR", "CUNIT2": "deg", "CRVAL2": 0.0,
            "CRPIX2": equator + 1, "CDELT2": -self.signs[0] * 180 / sphere.steps,
        }  # fmt: skip
