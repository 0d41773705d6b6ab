"""Multipole bands, and the operators P (average into bands) and Q (spread a band over l)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from xpure.arrays import BandPowers, Indices, Reals, Spectra

Weighting = Literal["Dl", "Cl"]


@dataclass(frozen=True)
class Bands:
    """Band b is edges[b] <= l < edges[b + 1]. The outer guard bands are solved for and dropped."""

    edges: tuple[int, ...]
    weighting: Weighting = "Dl"
    guards_below: int = 0
    guards_above: int = 0

    def __post_init__(self) -> None:
        if len(self.edges) < 2 or np.any(np.diff(self.edges) <= 0):
            raise ValueError("bands need two or more increasing edges")

    @classmethod
    def with_guards(cls, edges: Sequence[int], weighting: Weighting, lmax_signal: int) -> "Bands":
        """Guards fill the range down to l = 2, and add one band above where the sky has power."""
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
        return cls(tuple(range(lmax + 2)), "Cl")

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def top(self) -> int:
        """The highest multipole that is measured, guards included."""
        return self.edges[-1] - 1

    @property
    def reported(self) -> slice:
        return slice(self.guards_below, len(self) - self.guards_above)

    @property
    def ell_min(self) -> Indices:
        return np.array(self.edges[:-1])[self.reported]

    @property
    def ell_max(self) -> Indices:
        return np.array(self.edges[1:])[self.reported] - 1

    @property
    def centres(self) -> Reals:
        return (self.ell_min + self.ell_max) / 2

    @property
    def reported_count(self) -> int:
        return len(self) - self.guards_below - self.guards_above

    def band_of(self, ell: Indices) -> Indices:
        """The band that holds each l, or the nearest one."""
        return np.clip(np.searchsorted(self.edges, ell, side="right") - 1, 0, len(self) - 1)

    def spread(self, count: int) -> Indices:
        """Which of `count` items each band takes. Guards without one take their neighbour's."""
        shift = 0 if count == len(self) else self.guards_below
        return np.clip(np.arange(len(self)) - shift, 0, count - 1)

    def _shape(self, ell: Indices) -> Reals:
        return ell * (ell + 1) / (2 * np.pi) if self.weighting == "Dl" else np.ones(len(ell))

    @cached_property
    def weights(self) -> Spectra:
        """P_bl of each l = 0..top in its own band."""
        ell = np.arange(self.top + 1)
        width = np.diff(self.edges)[self.band_of(ell)]
        return np.where(ell >= self.edges[0], self._shape(ell) / width, 0)

    def rows(self, bands: Sequence[int] | Indices) -> Spectra:
        """These rows of P: (len(bands), top + 1)."""
        own_band = self.band_of(np.arange(self.top + 1))
        return np.where(own_band == np.asarray(bands)[:, None], self.weights, 0)

    def average(self, spectra: Spectra) -> BandPowers:
        """P applied to the last axis."""
        weighted = spectra[..., : self.top + 1] * self.weights
        return np.add.reduceat(weighted, self.edges[:-1], axis=-1)

    def gather_columns(self, matrix: Spectra) -> Reals:
        """matrix @ Q, for a last axis over l."""
        ell = np.arange(self.edges[0], self.top + 1)
        weighted = matrix[..., ell[0] : self.top + 1] / self._shape(ell)
        return np.add.reduceat(weighted, np.array(self.edges[:-1]) - ell[0], axis=-1)
