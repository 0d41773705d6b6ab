"""How one map sees the sky."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Spectra
from xpure.digest import digest
from xpure.instrument.noise import Noise
from xpure.sphere.grid import Grid
from xpure.sphere.harmonics import m_blocks, synthesise
from xpure.sphere.stokes import Stokes, complex_map


@dataclass(frozen=True, eq=False)
class Channel:
    """`fields` is "TEB", "T" or "EB". `transfer` is beam times pixel window, (3, l)."""

    name: str
    fields: str
    transfer: Spectra
    noise: Noise | None

    @cached_property
    def key(self) -> str:
        return digest(self.name, self.fields, self.transfer, self.noise and self.noise.parameters)


def observe(grid: Grid, multipoles: Sequence[Multipoles], channel: Channel, threads: int) -> Stokes:
    """The channel's noise-free maps of a sky."""
    lmax = channel.transfer.shape[1] - 1
    blocks = m_blocks(lmax)
    transfer = np.repeat(channel.transfer, 2, axis=1)[:, None]

    def smoothed(rows: slice) -> Iterable[Multipoles]:
        for values, block in zip(multipoles, blocks):
            yield (values[rows].view(float) * transfer[rows, :, 2 * block.start :]).view(complex)

    t = p = None
    if "T" in channel.fields:
        t = synthesise(grid, smoothed(slice(0, 1)), 0, lmax, blocks, threads=threads)[0]
    if "E" in channel.fields:
        p = complex_map(*synthesise(grid, smoothed(slice(1, 3)), 2, lmax, blocks, threads=threads))
    return Stokes(t, p)
