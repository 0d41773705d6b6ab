"""The multipoles of one band as a real vector, whose plain products are binned pseudo-spectra."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xpure.arrays import Flags, Multipoles, Reals
from xpure.estimator.bands import Bands
from xpure.sphere.distributed.team import ALONE, Team
from xpure.sphere.transforms.harmonics import m_blocks, own_blocks


def m_counts(m: range, ell: range) -> Reals:
    """Return how many modes each (m, l) stands for: 2 for +m and -m, 1 if m = 0, and 0 if m > l."""
    orders = np.array(m)[:, None]
    return np.where(orders <= np.array(ell), np.where(orders > 0, 2.0, 1.0), 0.0)


def mode_factors(bands: Bands, m: range, ell: range) -> Reals:
    """Return sqrt(P_bl / (2l + 1)) as (m, l), times sqrt(2) where m stands for -m too.

    With these factors, the plain product of two fields' multipoles is their binned pseudo-spectrum.
    """
    return np.sqrt(m_counts(m, ell) * bands.weights[ell] / (2 * np.array(ell) + 1))


@dataclass(frozen=True)
class BandModes:
    """The modes of one band, packed as one real number each.

    Every member of the `team` holds whole vectors, but only its own blocks of m.
    """

    bands: Bands
    band: int
    team: Team = field(default=ALONE, kw_only=True, repr=False)

    @property
    def ell(self) -> range:
        """The multipoles l of the band."""
        return range(*self.bands.edges[self.band : self.band + 2])

    @property
    def lmax(self) -> int:
        return self.ell[-1]

    @property
    def count(self) -> int:
        """The number of modes: the sum of 2l + 1 over the band."""
        return self.ell.stop**2 - self.ell.start**2

    @property
    def blocks(self) -> list[range]:
        """This member's blocks of m, up to the band's lmax."""
        return own_blocks(self.team, m_blocks(self.lmax))

    @cached_property
    def factors(self) -> Reals:
        """The factor on each multipole in a vector: (m, l of the band)."""
        return mode_factors(self.bands, range(self.ell.stop), self.ell)

    @cached_property
    def _free(self) -> Flags:
        """Which real and imaginary parts are not always 0: (m, l x part)."""
        free = np.repeat(self.factors > 0, 2, axis=1)
        free[0, 1::2] = False
        return free

    def packed(self, blocks: Iterable[Multipoles]) -> Reals:
        """Pack blocks (m, l) that reach the band into a vector. The call is collective."""
        values = np.zeros(self.factors.shape, complex)
        for block, multipoles in zip(self.blocks, blocks):
            start = max(self.ell.start, block.start)
            inside = multipoles[: len(block), start - block.start : self.ell.stop - block.start]
            values[block.start : block.stop : block.step, start - self.ell.start :] = inside
        return self.team.add((values * self.factors).view(float)[self._free])

    def spread(self, values: Multipoles) -> list[Multipoles]:
        """Weigh `values` (m, l of the band), and cut them into this member's blocks.

        The product of these blocks with any multipoles, summed over +m and -m, is the plain product
        of `values` with those multipoles packed.
        """
        return spread_bands([(self, values)])

    def unpacked(self, vector: Reals) -> list[Multipoles]:
        """Apply the adjoint of `packed`, from a vector to this member's blocks (m, l)."""
        return self.spread(self._as_complex(vector))

    def _as_complex(self, vector: Reals) -> Multipoles:
        """Arrange a vector as (m, l of the band), without any factor."""
        values = np.zeros(self._free.shape)
        values[self._free] = vector
        return values.view(complex)


def spread_bands(bands: Sequence[tuple[BandModes, Multipoles]]) -> list[Multipoles]:
    """Do what `BandModes.spread` does for the values of several rising bands, and add them up."""
    last = bands[-1][0]
    padded = np.zeros((last.ell.stop, last.ell.stop), complex)
    for modes, values in bands:
        padded[: modes.ell.stop, modes.ell.start : modes.ell.stop] = values * modes.factors / 2
    padded[0] = 2 * padded[0].real  # m = 0 is real, and has no partner at -m
    return [padded[b.start : b.stop : b.step, b.start :] for b in last.blocks]
