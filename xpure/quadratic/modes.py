"""The modes of a band, as real numbers. On a small patch, only the combinations that it sees."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Reals
from xpure.estimator.band_modes import BandModes
from xpure.estimator.bands import Bands
from xpure.quadratic.view import Blocks
from xpure.sphere.transforms.harmonics import m_blocks

UNSEEN = 1e-6  # the relative amplitude on the patch under which a combination is left out
WORTHWHILE = 0.7  # the share of the modes from which all are taken


def likely_count(bands: Bands, band: int, sky_fraction: float) -> int:
    """How many modes a patch sees. A narrow band blurs its edge, which adds to its area."""
    modes = BandModes(bands, band)
    share = (np.sqrt(sky_fraction) + 6 / len(modes.ell)) ** 2
    return int(np.ceil(share * modes.count)) if share < WORTHWHILE else modes.count


def as_blocks(multipoles: Multipoles) -> Blocks:
    """From (field, m, l)."""
    return [multipoles[:, b.start : b.stop, b.start :] for b in m_blocks(multipoles.shape[2] - 1)]


def as_array(blocks: Blocks, lmax: int) -> Multipoles:
    """(field, m, l), up to lmax."""
    result = np.zeros((len(blocks[0]), lmax + 1, lmax + 1), complex)
    for part, values in zip(as_blocks(result), blocks):
        part[...] = values[:, : part.shape[1], : part.shape[2]]
    return result


@dataclass(frozen=True, eq=False)
class Basis(BandModes):
    """The squares of these modes add up to a sky whose band power is 1.

    `vectors` (combination, mode) are orthonormal. Without them, each mode stands alone.
    """

    vectors: Reals | None = None

    def __len__(self) -> int:
        return self.count if self.vectors is None else len(self.vectors)

    @cached_property
    def factors(self) -> Reals:
        m, ell = np.arange(self.ell.stop)[:, None], np.array(self.ell)
        return np.sqrt((m <= ell) * (1 + (m > 0)) / (self.bands.weights[ell] * len(ell)))

    def coordinates(self, multipoles: Multipoles) -> Reals:
        """From (..., m, l) that reach the band."""
        own = multipoles[..., : self.ell.stop, self.ell.start : self.ell.stop] * self.factors
        values = own.view(float)[..., self._free]
        return values if self.vectors is None else values @ self.vectors.T

    def multipoles(self, coordinates: Reals) -> Multipoles:
        """The transpose: (m, l) of one vector."""
        values = np.zeros(self._free.shape)
        values[self._free] = coordinates if self.vectors is None else coordinates @ self.vectors
        result = np.zeros((self.ell.stop,) * 2, complex)
        result[:, self.ell.start :] = values.view(complex) * self.factors
        result[1:] /= 2  # each stands for +m and -m
        return result

    def extended(self, samples: Reals) -> "Basis":
        """With what it lacks of these samples (sample, mode)."""
        known = np.empty((0, self.count)) if self.vectors is None else self.vectors
        samples = samples / np.linalg.norm(samples, axis=1, keepdims=True).clip(1e-300)
        samples -= samples @ known.T @ known
        _, sizes, directions = np.linalg.svd(samples, full_matrices=False)
        new = directions[sizes > UNSEEN]
        new = np.linalg.qr((new - new @ known.T @ known).T)[0].T  # small ones have lost digits
        return replace(self, vectors=np.vstack([known, new]))
