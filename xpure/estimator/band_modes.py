"""The multipoles of one band as a real vector, whose plain products are binned pseudo-spectra."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from xpure.arrays import Flags, Multipoles, Reals
from xpure.estimator.bands import Bands
from xpure.sphere.distributed.team import ALONE, Team
from xpure.sphere.transforms.harmonics import m_blocks, own_blocks


def mode_factors(bands: Bands, m: range, ell: range) -> Reals:
    """(m, l): with these, the plain product of two modes is their binned pseudo-spectrum."""
    orders, degrees = np.array(m)[:, None], np.array(ell)
    return np.sqrt(
        (orders <= degrees) * (1 + (orders > 0)) * bands.weights[degrees] / (2 * degrees + 1)
    )


@dataclass(frozen=True)
class BandModes:
    """Vectors are whole on every member of the `team`, and blocks are its own."""

    bands: Bands
    band: int
    team: Team = field(default=ALONE, kw_only=True, repr=False)

    @property
    def ell(self) -> range:
        return range(*self.bands.edges[self.band : self.band + 2])

    @property
    def lmax(self) -> int:
        return self.ell[-1]

    @property
    def count(self) -> int:
        return self.ell.stop**2 - self.ell.start**2

    @property
    def blocks(self) -> list[range]:
        return own_blocks(self.team, m_blocks(self.lmax))

    @cached_property
    def factors(self) -> Reals:
        return mode_factors(self.bands, range(self.ell.stop), self.ell)

    @cached_property
    def _free(self) -> Flags:
        """(m, l and real or imaginary part)."""
        free = np.repeat(self.factors > 0, 2, axis=1)
        free[0, 1::2] = False
        return free

    def packed(self, blocks: Iterable[Multipoles]) -> Reals:
        """From blocks (m, l) that reach the band."""
        values = np.zeros(self.factors.shape, complex)
        for block, own in zip(self.blocks, blocks):
            start = max(self.ell.start, block.start)
            cut = own[: len(block), start - block.start : self.ell.stop - block.start]
            values[block.start : block.stop : block.step, start - self.ell.start :] = cut
        return self.team.add((values * self.factors).view(float)[self._free])

    def spread(self, values: Multipoles) -> list[Multipoles]:
        """Blocks whose product with a mode, over +m and -m, is that of `values` (m, l) packed."""
        values = values * self.factors / 2
        values[0] = 2 * values[0].real  # m = 0 is real, and has no partner at -m
        padded = np.pad(values, ((0, 0), (self.ell.start, 0)))
        return [padded[b.start : b.stop : b.step, b.start :] for b in self.blocks]

    def unpacked(self, vector: Reals) -> list[Multipoles]:
        """The adjoint of `packed`."""
        values = np.zeros(self._free.shape)
        values[self._free] = vector
        return self.spread(values.view(complex))
