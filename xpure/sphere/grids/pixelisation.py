"""What the maths asks of a way to cut the sphere into pixels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xpure.arrays import Indices, Pixels, Reals, Spectra, Vectors

ALL_PIXELS = range(2**62)


@dataclass(frozen=True, eq=False)
class Rings:
    """Rings of `nphi` evenly spaced pixels, from the longitude `phi0`, at colatitudes `theta`.

    `weight` is the solid angle that each pixel of a ring stands for, in every sum over the sky.
    """

    theta: Reals
    nphi: Indices
    phi0: Reals
    first_pixel: Pixels
    weight: Reals


class Pixelisation(Protocol):
    """All pixels of the sphere, numbered along each ring, from north to south.

    Subclasses are frozen dataclasses, so that their `repr` tells them apart. Angles are in radians.
    """

    @property
    def rings(self) -> Rings: ...

    @property
    def band_limit(self) -> int:
        """The highest multipole that the pixels resolve."""

    @property
    def cards(self) -> Mapping[str, int | str]:
        """What names these pixels in the header of a result."""

    @property
    def size(self) -> int:
        return int(self.rings.first_pixel[-1]) + int(self.rings.nphi[-1])

    @property
    def mean_weight(self) -> float:
        return 4 * np.pi / self.size

    @property
    def resolution(self) -> float:
        """The side of a typical pixel."""
        return float(np.sqrt(self.mean_weight))

    def vectors(self, pixels: Pixels) -> Vectors:
        """The centres of pixels."""

    def longitudes(self, pixels: Pixels) -> Reals: ...

    def pixels_at(self, vectors: Vectors) -> Pixels: ...

    def neighbours(self, pixels: Pixels) -> Pixels:
        """(pixels, 8): across a side and across a corner by turns, and -1 where there is none."""

    def disc(self, centre: Vectors, radius: float, among: range = ALL_PIXELS) -> Pixels:
        """The increasing pixels whose centres lie within `radius` of `centre`.

        `among` holds whole rings.
        """

    def cells(self) -> tuple["Pixelisation", float]:
        """Coarse pixels to search with, and how far a point can lie from its cell's centre."""

    def window(self, lmax: int) -> Spectra:
        """The smoothing by a pixel: amplitudes (3, lmax + 1) for T, E and B."""

    def ring_window(self, theta: Reals, m: Reals) -> Reals | None:
        """The further factor on order m of the ring at theta, where pixels change in width."""
        return None
