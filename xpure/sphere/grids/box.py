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
    """A rectangle of CAR pixels, of `shape` (y, x).

    Its first entry is at the ring and column of `corner`, and its axes count those by `signs`. By
    default they run north and west, as pixell's do.
    """

    sphere: Car
    shape: tuple[int, int]
    corner: tuple[int, int]
    signs: tuple[int, int] = (-1, -1)

    @classmethod
    def whole(cls, sphere: Car) -> "Box":
        """Return the box of the full sky, which starts in the south and at a longitude of 180."""
        corner = sphere.ring_count - 1, sphere.nphi // 2
        return cls(sphere, (sphere.ring_count, sphere.nphi), corner)

    @classmethod
    def around(cls, grid: Grid) -> "Box | None":
        """Return the smallest box that holds the grid, or None if its pixels are not CAR."""
        sphere = grid.sphere
        if not isinstance(sphere, Car):
            return None
        north, south = np.flatnonzero(grid.counts)[[0, -1]].tolist()
        own_counts = np.bincount(grid.pixels % sphere.nphi, minlength=sphere.nphi)
        columns = np.flatnonzero(grid.team.add(own_counts))
        gaps = np.diff(columns, append=columns[0] + sphere.nphi) - 1
        east = int(columns[gaps.argmax()]) if gaps.any() else sphere.nphi // 2
        return cls(sphere, (south - north + 1, sphere.nphi - int(gaps.max())), (south, east))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def rings(self) -> Indices:
        """The sphere's ring for each row."""
        return self.corner[0] + self.signs[0] * np.arange(self.shape[0])

    @property
    def _columns(self) -> Indices:
        """The place along a ring for each column."""
        return (self.corner[1] + self.signs[1] * np.arange(self.shape[1])) % self.sphere.nphi

    def rows_in(self, zone: Zone) -> "Box":
        """Return the box of the rows that this member holds, which may be none."""
        own_pixels = zone.own(self.sphere.size)
        first = self.rings * self.sphere.nphi
        rings = self.rings[(first >= own_pixels.start) & (first < own_pixels.stop)]
        corner = (int(rings[0]) if len(rings) else 0, self.corner[1])
        return replace(self, shape=(len(rings), self.shape[1]), corner=corner)

    def grid(self, zone: Zone = EVERYWHERE) -> Grid:
        """Return the grid of all pixels of the box."""
        first = np.sort(self.rows_in(zone).rings) * self.sphere.nphi
        return Grid(self.sphere, np.add.outer(first, np.sort(self._columns)).ravel(), zone)

    def pixels(self, places: Indices) -> Pixels:
        """Return the sphere's pixels at these places of the flattened array."""
        y, x = np.divmod(places, self.shape[1])
        return self.rings[y] * self.sphere.nphi + self._columns[x]

    def places(self, pixels: Pixels) -> Indices:
        """Return the places of the sphere's pixels in the flattened array, or -1 outside it."""
        # A ring or a column outside the box makes the sum negative.
        starts = np.full(self.sphere.ring_count, -self.sphere.size)
        starts[self.rings] = self.shape[1] * np.arange(self.shape[0])
        x = np.full(self.sphere.nphi, -self.sphere.size)
        x[self._columns] = np.arange(self.shape[1])
        ring, column = np.divmod(pixels, self.sphere.nphi)
        return np.maximum(starts[ring] + x[column], -1)

    def image(self, grid: Grid, values: AnyMap) -> AnyMap:
        """Return a map as an image (y, x), with 0 where the grid has no pixel."""
        flat = np.zeros_like(values, shape=self.size + 1)  # the last entry takes what lies outside
        flat[self.places(grid.pixels)] = values
        return flat[:-1].reshape(self.shape)

    def wavenumbers(self) -> tuple[Reals, Reals]:
        """Return the l of its Fourier modes along y, and along x at the mean width of a pixel."""
        theta = self.sphere.rings.theta[self.rings]
        height = self.sphere.resolution
        north, south = max(theta.min() - height / 2, 0), min(theta.max() + height / 2, np.pi)
        width = self.sphere.width * (np.cos(north) - np.cos(south)) / (south - north)
        return (
            2 * np.pi * np.fft.fftfreq(self.shape[0], height),
            2 * np.pi * np.fft.fftfreq(self.shape[1], width),
        )

    def cards(self, frame: str | None) -> dict[str, str | float]:
        """Return the FITS cards of its WCS, in a frame of AXES: by default the equatorial.

        Longitudes count from the middle of the box, as readers wrap them opposite that.
        """
        sphere = self.sphere
        middle = (self.shape[1] - 1) / 2
        longitude = (self.corner[1] + self.signs[1] * middle + sphere.offset) * 360 / sphere.nphi
        equator = self.signs[0] * ((sphere.ring_count - 1) / 2 - self.corner[0])
        lon, lat = AXES[frame or "equatorial"]
        return {
            "CTYPE1": f"{lon}-CAR", "CUNIT1": "deg", "CRVAL1": longitude % 360,
            "CRPIX1": middle + 1, "CDELT1": self.signs[1] * 360 / sphere.nphi,
            "CTYPE2": f"{lat}-CAR", "CUNIT2": "deg", "CRVAL2": 0.0,
            "CRPIX2": equator + 1, "CDELT2": -self.signs[0] * 180 / sphere.steps,
        }  # fmt: skip
