"""The modes of a band, as real numbers. On a small patch, only the combinations that it sees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.estimator.band_modes import BandModes, m_counts
from xpure.estimator.bands import Bands
from xpure.quadratic.view import SkyBlocks
from xpure.sphere.transforms.harmonics import m_blocks

UNSEEN = 1e-6  # the relative amplitude on the patch under which a combination is left out
WORTHWHILE = 0.7  # the share of the modes from which all are taken


def likely_count(bands: Bands, band: int, sky_fraction: float) -> int:
    """Estimate how many modes of a band a patch sees.

    A narrow band blurs the patch's edge, which adds to its area.
    """
    modes = BandModes(bands, band)
    share = (np.sqrt(sky_fraction) + 6 / len(modes.ell)) ** 2
    return int(np.ceil(share * modes.count)) if share < WORTHWHILE else modes.count


def as_blocks(multipoles: Multipoles) -> SkyBlocks:
    """Cut an array (field, m, l) into blocks of m, which are views of it."""
    return [multipoles[:, b.start : b.stop, b.start :] for b in m_blocks(multipoles.shape[2] - 1)]


def as_array(blocks: SkyBlocks, lmax: int) -> Multipoles:
    """Join blocks of m into one array (field, m, l), up to lmax."""
    multipoles = np.zeros((len(blocks[0]), lmax + 1, lmax + 1), complex)
    for target, block in zip(as_blocks(multipoles), blocks):
        target[...] = block[:, : target.shape[1], : target.shape[2]]
    return multipoles


@dataclass(frozen=True, eq=False)
class Basis(BandModes):
    """The modes of a band, scaled so that their squares add up to a sky whose band power is 1.

    `vectors` (combination, mode) are orthonormal. Without them, each mode stands alone.
    """

    vectors: Reals | None = None

    def __len__(self) -> int:
        return self.count if self.vectors is None else len(self.vectors)

    @cached_property
    def factors(self) -> Reals:
        """sqrt(Q_lb) as (m, l of the band), times sqrt(2) where m stands for -m too."""
        counts = m_counts(range(self.ell.stop), self.ell)
        return np.sqrt(counts / (self.bands.weights[self.ell] * len(self.ell)))

    def coordinates(self, multipoles: Multipoles) -> Reals:
        """Project multipoles (..., m, l) that reach the band onto this basis: (..., mode)."""
        inside = multipoles[..., : self.ell.stop, self.ell.start : self.ell.stop] * self.factors
        values = inside.view(float)[..., self._free]
        return values if self.vectors is None else values @ self.vectors.T

    def multipoles(self, coordinates: Reals) -> Multipoles:
        """Apply the transpose of `coordinates` to one vector, which gives multipoles (m, l)."""
        vector = coordinates if self.vectors is None else coordinates @ self.vectors
        multipoles = np.zeros((self.ell.stop, self.ell.stop), complex)
        multipoles[:, self.ell.start :] = self._as_complex(vector) * self.factors
        multipoles[1:] /= 2  # each stands for +m and -m
        return multipoles

    def extended(self, samples: Reals) -> "Basis":
        """Return this basis with further vectors, so that it spans the samples (sample, mode)."""
        known = np.empty((0, self.count)) if self.vectors is None else self.vectors
        samples = samples / np.linalg.norm(samples, axis=1, keepdims=True).clip(1e-300)
        samples -= samples @ known.T @ known
        _, sizes, directions = np.linalg.svd(samples, full_matrices=False)
        new = directions[sizes > UNSEEN]
        new = np.linalg.qr((new - new @ known.T @ known).T).Q.T  # small ones have lost digits
        return replace(self, vectors=np.vstack([known, new]))
