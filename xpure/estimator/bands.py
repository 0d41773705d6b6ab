"""Multipole bands, and the binning operators P (average into bands) and Q (spread a band over l).

For l in band b, with S_l = l (l + 1) / 2 pi under the weighting "Dl" and S_l = 1 under "Cl",

    P_bl = S_l / (width of b)        Q_lb = 1 / S_l

and both are 0 elsewhere, so that P Q = 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from xpure.arrays import BandPowers, Indices, Reals, Spectra

Weighting = Literal["Dl", "Cl"]


@dataclass(frozen=True)
class Bands:
    """Adjacent bands of multipoles: band b is edges[b] <= l < edges[b + 1].

    The outer guard bands take up the power from beyond the others. All bands are "solved" for, and
    those that are not guards are "reported".
    """

    edges: tuple[int, ...]
    weighting: Weighting = "Dl"
    guards_below: int = 0
    guards_above: int = 0

    def __post_init__(self) -> None:
        if len(self.edges) < 2 or np.any(np.diff(self.edges) <= 0):
            raise ValueError("bands need two or more increasing edges")

    @classmethod
    def with_guards(cls, edges: Sequence[int], weighting: Weighting, lmax_signal: int) -> "Bands":
        """Return these bands with guards down to l = 2, and one above where the sky has power.

        Going down, each guard is twice as wide as the one before.
        """
        below: list[int] = []
        lowest, width = edges[0], edges[1] - edges[0]
        while lowest > 2:
            lowest = lowest - width if lowest - width >= 2 + width // 2 else 2
            below.insert(0, lowest)
            width *= 2
        top = min(2 * edges[-1] - edges[-2], lmax_signal + 1)
        above = [top] if top > edges[-1] else []
        return cls((*below, *edges, *above), weighting, len(below), len(above))

    @classmethod
    def unbinned(cls, lmax: int) -> "Bands":
        """Return a band for each l from 0 to lmax, so that P and Q are unit matrices."""
        return cls(tuple(range(lmax + 2)), "Cl")

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def top(self) -> int:
        """The highest multipole that is measured, guards included."""
        return self.edges[-1] - 1

    @property
    def reported(self) -> slice:
        """Where the reported bands stand among the solved ones."""
        return slice(self.guards_below, len(self) - self.guards_above)

    @property
    def ell_min(self) -> Indices:
        """The lowest l of each reported band."""
        return np.array(self.edges[:-1])[self.reported]

    @property
    def ell_max(self) -> Indices:
        """The highest l of each reported band."""
        return np.array(self.edges[1:])[self.reported] - 1

    @property
    def centres(self) -> Reals:
        """The middle l of each reported band."""
        return (self.ell_min + self.ell_max) / 2

    @property
    def reported_count(self) -> int:
        return len(self) - self.guards_below - self.guards_above

    def band_of(self, ell: Indices) -> Indices:
        """Return the solved band that holds each l, or the nearest one."""
        return np.clip(np.searchsorted(self.edges, ell, side="right") - 1, 0, len(self) - 1)

    def spread(self, count: int) -> Indices:
        """Return which of `count` items each band takes. Guards without one take a neighbour's."""
        shift = 0 if count == len(self) else self.guards_below
        return np.clip(np.arange(len(self)) - shift, 0, count - 1)

    def _shape(self, ell: Indices) -> Reals:
        """Return S_l, which turns C_l into what is taken to be flat in a band."""
        return ell * (ell + 1) / (2 * np.pi) if self.weighting == "Dl" else np.ones(len(ell))

    @cached_property
    def weights(self) -> Spectra:
        """P_bl of each l = 0..top in its own band."""
        ell = np.arange(self.top + 1)
        width = np.diff(self.edges)[self.band_of(ell)]
        return np.where(ell >= self.edges[0], self._shape(ell) / width, 0)

    def rows(self, bands: Sequence[int] | Indices) -> Spectra:
        """Return these rows of P: (len(bands), top + 1)."""
        band_of_ell = self.band_of(np.arange(self.top + 1))
        return np.where(band_of_ell == np.asarray(bands)[:, None], self.weights, 0)

    def average(self, spectra: Spectra) -> BandPowers:
        """Apply P to the last axis, from (..., l) to (..., solved band)."""
        weighted = spectra[..., : self.top + 1] * self.weights
        return np.add.reduceat(weighted, self.edges[:-1], axis=-1)

    def gather_columns(self, matrix: Spectra) -> Reals:
        """Return matrix @ Q, from (..., l) to (..., solved band)."""
        ell = np.arange(self.edges[0], self.top + 1)
        weighted = matrix[..., ell[0] : self.top + 1] / self._shape(ell)
        return np.add.reduceat(weighted, np.array(self.edges[:-1]) - ell[0], axis=-1)
