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
    """`steps` lead from pole to pole, and a ring has `nphi` pixels.

    With `has_poles` the rings are Clenshaw-Curtis. Otherwise they are Fejer-1, half a step from
    those. The first pixel of a ring is `offset` pixels east of longitude 0.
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
        return self.steps + self.has_poles

    @property
    def resolution(self) -> float:
        return np.pi / self.steps

    @property
    def width(self) -> float:
        """Of a pixel, in longitude."""
        return 2 * np.pi / self.nphi

    @cached_property
    def rings(self) -> Rings:
        count = self.ring_count
        theta = np.pi * ((np.arange(count) + 0.5 * (not self.has_poles)) / self.steps)
        weight = ducc0.sht.get_gridweights("CC" if self.has_poles else "F1", count) / self.nphi
        nphi, phi0 = np.full(count, self.nphi, np.uint64), np.full(count, self.offset * self.width)
        return Rings(theta, nphi, phi0, self.nphi * np.arange(count), weight)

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
        ring = np.minimum(theta / self.resolution + 0.5 * self.has_poles, self.ring_count - 1)
        column = np.rint(phi / self.width - self.offset).astype(np.int64) % self.nphi
        return ring.astype(np.int64) * self.nphi + column

    def neighbours(self, pixels: Pixels) -> Pixels:
        result, column = pixels[:, None] + (AROUND[0] * self.nphi + AROUND[1]), pixels % self.nphi
        result[column == 0] += self.nphi * (AROUND[1] < 0)
        result[column == self.nphi - 1] -= self.nphi * (AROUND[1] > 0)
        polar = np.flatnonzero((pixels < self.nphi) | (pixels >= self.size - self.nphi))
        own = result[polar]
        result[polar] = np.where((own < 0) | (own >= self.size), -1, own)
        return result

    def disc(self, centre: Vectors, radius: float, among: range = ALL_PIXELS) -> Pixels:
        theta0, phi0 = ducc0.healpix.vec2ang(centre)
        rings = np.flatnonzero(np.abs(self.rings.theta - theta0) <= radius)
        rings = rings[(rings * self.nphi >= among.start) & (rings * self.nphi < among.stop)]
        theta = self.rings.theta[rings]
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
        return np.sinc(wavenumber / (2 * self.steps))

    def window(self, lmax: int) -> Spectra:
        """Of a square pixel, as an rms over directions."""
        ell, angle = np.arange(lmax + 1), (np.arange(DIRECTIONS) + 0.5) * np.pi / 2 / DIRECTIONS
        k = np.sqrt((ell * (ell + 1.0) - np.array([[0], [4], [4]])).clip(0))[..., None]
        square = self._mean_over_side(k * np.cos(angle)) * self._mean_over_side(k * np.sin(angle))
        return np.sqrt(np.mean(square**2, axis=-1))

    def ring_window(self, theta: Reals, m: Reals) -> Reals:
        """The mean over a pixel's true width, in place of that over the side of a square."""
        m = np.sqrt((m**2 - 4.0).clip(0))  # at a pole, Q and U of a constant field have m = 2
        wavenumber = np.minimum(m / np.maximum(np.sin(theta), 1e-9), self.steps)
        return np.sinc(m / self.nphi) / self._mean_over_side(wavenumber)
