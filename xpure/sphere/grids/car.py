"""Rectangular (CAR) pixels: rings of equal length, evenly spaced in latitude."""

from dataclasses import dataclass
from functools import cached_property

import ducc0
import numpy as np

from xpure.arrays import Pixels, Reals, Spectra, Vectors
from xpure.sphere.grids.pixelisation import ALL_PIXELS, Pixelisation, Rings

DIRECTIONS = 16  # in a quadrant, over which the window of a pixel is averaged
# (ring, column) of the neighbours, across a side and across a corner by turns.
AROUND = np.array([(0, -1), (-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1)]).T


@dataclass(frozen=True)
class Car(Pixelisation):
    """The CAR pixels with `steps` from pole to pole, and `nphi` pixels in a ring.

    With `has_poles` the rings are Clenshaw-Curtis. Otherwise they are Fejer-1, half a step from
    those. The first pixel of a ring is `offset` pixels east of longitude 0. `Pixelisation`
    describes the methods.
    """

    steps: int
    nphi: int
    has_poles: bool
    offset: float = 0.0

    def __str__(self) -> str:
        sides = dict.fromkeys(f"{side:.6g}" for side in (21600 / self.nphi, 10800 / self.steps))
        rings = "Clenshaw-Curtis" if self.has_poles else "Fejer-1"
        return f"CAR {' x '.join(sides)} arcmin, {rings}"

    @property
    def ring_count(self) -> int:
        return self.steps + 1 if self.has_poles else self.steps

    @property
    def resolution(self) -> float:
        """The height of a pixel, in radians."""
        return np.pi / self.steps

    @property
    def width(self) -> float:
        """The width of a pixel in longitude, in radians."""
        return 2 * np.pi / self.nphi

    @cached_property
    def rings(self) -> Rings:
        count = self.ring_count
        rule, first_step = ("CC", 0.0) if self.has_poles else ("F1", 0.5)
        return Rings(
            theta=np.pi * ((np.arange(count) + first_step) / self.steps),
            nphi=np.full(count, self.nphi, np.uint64),
            phi0=np.full(count, self.offset * self.width),
            first_pixel=self.nphi * np.arange(count),
            weight=ducc0.sht.get_gridweights(rule, count) / self.nphi,
        )

    @property
    def band_limit(self) -> int:
        return min(self.steps - 1, (self.nphi - 1) // 2)

    @property
    def cards(self) -> dict[str, int | str]:
        return {"PIXELS": str(self)}

    def vectors(self, pixels: Pixels) -> Vectors:
        ring, column = np.divmod(pixels, self.nphi)
        theta, phi = self.rings.theta, self.longitudes(np.arange(self.nphi))
        sine = np.sin(theta)[ring]
        parts = sine * np.cos(phi)[column], sine * np.sin(phi)[column], np.cos(theta)[ring]
        return np.stack(parts, axis=-1)

    def longitudes(self, pixels: Pixels) -> Reals:
        return (pixels % self.nphi + self.offset) * self.width

    def pixels_at(self, vectors: Vectors) -> Pixels:
        theta, phi = np.moveaxis(ducc0.healpix.vec2ang(vectors), -1, 0)
        shift = 0.5 if self.has_poles else 0.0  # a ring on a pole is half as high
        ring = np.minimum(theta / self.resolution + shift, self.ring_count - 1)
        column = np.rint(phi / self.width - self.offset).astype(np.int64) % self.nphi
        return ring.astype(np.int64) * self.nphi + column

    def neighbours(self, pixels: Pixels) -> Pixels:
        result = pixels[:, None] + (AROUND[0] * self.nphi + AROUND[1])
        column = pixels % self.nphi
        # The two ends of a ring meet, and nothing lies beyond the first and the last ring.
        result[column == 0] += np.where(AROUND[1] < 0, self.nphi, 0)
        result[column == self.nphi - 1] -= np.where(AROUND[1] > 0, self.nphi, 0)
        polar = np.flatnonzero((pixels < self.nphi) | (pixels >= self.size - self.nphi))
        result[polar] = np.where(result[polar] < self.size, result[polar].clip(min=-1), -1)
        return result

    def disc(self, centre: Vectors, radius: float, among: range = ALL_PIXELS) -> Pixels:
        theta0, phi0 = ducc0.healpix.vec2ang(centre)
        rings = np.flatnonzero(np.abs(self.rings.theta - theta0) <= radius)
        rings = rings[(rings * self.nphi >= among.start) & (rings * self.nphi < among.stop)]
        theta = self.rings.theta[rings]
        # The haversine formula gives half the length of each ring's arc in the disc, in pixels.
        spare = np.sin(min(radius, np.pi) / 2) ** 2 - np.sin((theta - theta0) / 2) ** 2
        sines = np.maximum(np.sin(theta) * np.sin(theta0), 1e-300)
        half = 2 * np.arcsin(np.sqrt((spare / sines).clip(0, 1))) / self.width
        middle = phi0 / self.width - self.offset
        first, last = np.ceil(middle - half).astype(int), np.floor(middle + half).astype(int)
        runs = (
            ring * self.nphi + np.sort(np.arange(a, min(b + 1, a + self.nphi)) % self.nphi)
            for ring, a, b in zip(rings, first, last)
        )
        return np.concatenate([np.empty(0, np.int64), *runs])

    def cells(self) -> tuple[Pixelisation, float]:
        steps = int(np.clip(self.steps // 8, 4, 360))
        return Car(steps, 2 * steps, has_poles=False), 0.75 * np.pi / steps

    def _mean_over_side(self, wavenumber: Reals) -> Reals:
        """Return the mean of a plane wave of this l over the height of a pixel."""
        return np.sinc(wavenumber / (2 * self.steps))

    def window(self, lmax: int) -> Spectra:
        """Return the window of a square pixel, as an rms over directions: (3, lmax + 1)."""
        ell = np.arange(lmax + 1)
        angle = (np.arange(DIRECTIONS) + 0.5) * np.pi / 2 / DIRECTIONS
        # A field of spin s has the wavenumber sqrt(l (l + 1) - s^2).
        k = np.sqrt((ell * (ell + 1.0) - np.array([[0], [4], [4]])).clip(0))[..., None]
        square = self._mean_over_side(k * np.cos(angle)) * self._mean_over_side(k * np.sin(angle))
        return np.sqrt(np.mean(square**2, axis=-1))

    def ring_window(self, theta: Reals, m: Reals) -> Reals:
        """Return the factor that puts a pixel's true width in place of the side of a square.

        With `window`, it makes the CAR pixel window of order m on the ring at theta.
        """
        m = np.sqrt((m**2 - 4.0).clip(0))  # at a pole, Q and U of a constant field have m = 2
        wavenumber = np.minimum(m / np.maximum(np.sin(theta), 1e-9), self.steps)
        return np.sinc(m / self.nphi) / self._mean_over_side(wavenumber)
