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
    def rings(self) -> Rings:
        """All rings of the sphere, from north to south."""

    @property
    def band_limit(self) -> int:
        """The highest multipole that the pixels resolve."""

    @property
    def cards(self) -> Mapping[str, int | str]:
        """The FITS cards that name these pixels in the header of a result."""

    @property
    def size(self) -> int:
        """How many pixels the sphere has."""
        return int(self.rings.first_pixel[-1]) + int(self.rings.nphi[-1])

    @property
    def mean_weight(self) -> float:
        """The mean solid angle of a pixel, in sr."""
        return 4 * np.pi / self.size

    @property
    def resolution(self) -> float:
        """The side of a typical pixel."""
        return float(np.sqrt(self.mean_weight))

    def vectors(self, pixels: Pixels) -> Vectors:
        """Return the unit vectors to the centres of these pixels: (pixels, 3)."""

    def longitudes(self, pixels: Pixels) -> Reals:
        """Return the longitudes of the centres of these pixels."""

    def pixels_at(self, vectors: Vectors) -> Pixels:
        """Return the pixels in which these directions, (..., 3), lie."""

    def neighbours(self, pixels: Pixels) -> Pixels:
        """Return the neighbours of these pixels: (pixels, 8), with -1 where there is none.

        They lie across a side and across a corner by turns.
        """

    def disc(self, centre: Vectors, radius: float, among: range = ALL_PIXELS) -> Pixels:
        """Return the pixels whose centres lie within `radius` of `centre`, in increasing order.

        Only those `among` a range of whole rings are returned.
        """

    def cells(self) -> tuple["Pixelisation", float]:
        """Return coarse pixels to search with, and the largest radius of one."""

    def window(self, lmax: int) -> Spectra:
        """Return the pixel window: amplitudes (3, lmax + 1) for T, E and B."""

    def ring_window(self, theta: Reals, m: Reals) -> Reals | None:
        """Return the pixel window's further factor on order m of the ring at theta.

        Only pixels that change in width from ring to ring have one, as CAR's do. Others give None.
        """
        return None
