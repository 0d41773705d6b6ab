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
    """`fields` is "TEB", "T" or "EB". `transfer` is beam times pixel window, (3, l).

    `scales` multiply the components of the sky.
    """

    name: str
    fields: str
    transfer: Spectra
    noise: Noise | None
    scales: tuple[float, ...] = (1.0,)

    @cached_property
    def key(self) -> str:
        noise = self.noise and self.noise.parameters
        return digest(self.name, self.fields, self.transfer, noise, *self.scales[1:])

    @cached_property
    def noise_key(self) -> str:
        return digest(self.noise and self.noise.parameters)

    @cached_property
    def sky_key(self) -> str:
        """The same for channels that see a sky alike."""
        return digest(self.fields, self.transfer, self.scales)


def observe(grid: Grid, multipoles: Sequence[Multipoles], channel: Channel, threads: int) -> Stokes:
    """The channel's noise-free maps of a sky, whose blocks hold T, E and B of each component."""
    lmax = channel.transfer.shape[1] - 1
    blocks = m_blocks(lmax)
    transfer = np.repeat(channel.transfer, 2, axis=1)[:, None]

    def smoothed(rows: slice) -> Iterable[Multipoles]:
        for values, block in zip(multipoles, blocks):
            components = values.view(float).reshape(len(channel.scales), 3, len(block), -1)[:, rows]
            total = components[0]
            for scale, component in zip(channel.scales[1:], components[1:]):
                total = total + scale * component
            yield (total * transfer[rows, :, 2 * block.start :]).view(complex)

    t = p = None
    if "T" in channel.fields:
        t = synthesise(grid, smoothed(slice(0, 1)), 0, lmax, blocks, threads=threads)[0]
    if "E" in channel.fields:
        p = complex_map(*synthesise(grid, smoothed(slice(1, 3)), 2, lmax, blocks, threads=threads))
    return Stokes(t, p)
