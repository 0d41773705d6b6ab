"""The way from the multipoles of a smoothed sky to a map's compressed values, and back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Reals, Spectra
from xpure.instrument.channel import Channel, back_to_sky
from xpure.instrument.data_model import DataModel
from xpure.instrument.noise import NoiseField
from xpure.instrument.response import mix_fields
from xpure.names import FIELDS, SPIN_OF_PART, part_of
from xpure.quadratic.compression import Compression
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes, complex_map
from xpure.sphere.transforms.harmonics import m_blocks, synthesise
from xpure.sphere.transforms.m_decimation import MDecimation, decimation_for, orders_for

BATCH_BYTES = 4e6  # of maps, which then stay in the processor's cache

# (field, m, l) for each of `m_blocks`, over only the fields that a map has: "TEB", "T" or "EB".
SkyBlocks = Sequence[Multipoles]
ROWS_OF_PART = {"T": slice(0, 1), "P": slice(-2, None)}  # among those fields


def rows_of(channel: Channel) -> list[int]:
    """Return the places of a map's fields among T, E and B."""
    return [FIELDS.index(field) for field in channel.fields]


def spins_of(channel: Channel) -> list[int]:
    """Return the spins of a map's parts."""
    return [SPIN_OF_PART[part] for part in dict.fromkeys(map(part_of, channel.fields))]


def signal_between(model: DataModel, first: int, second: int) -> Spectra:
    """Return the sky's C_l (field, field, l) between the fields that two maps have."""
    rows, columns = (rows_of(model.channels[index]) for index in (first, second))
    return model.signal(first, second)[np.ix_(rows, columns)]


@dataclass(frozen=True, eq=False)
class View:
    """The operator K F Y: synthesis Y, then the channel's filters F, then the compression K.

    Beams are left to the caller.
    """

    grid: Grid
    compression: Compression
    channel: Channel

    @cached_property
    def decimation(self) -> MDecimation | None:
        """How a few m serve a compact patch, unless a pixel window changes from ring to ring."""
        by_ring = self.grid.sphere.ring_window(self.grid.all_rings.theta, np.zeros(1))
        if self.channel.has_pixel_window and by_ring is not None:
            return None
        return decimation_for(self.grid, self.channel.response.lmax)

    @property
    def orders(self) -> tuple[int, int]:
        """The lmax, and the stride of the m, that stand for the whole sky."""
        return orders_for(self.decimation, self.channel.response.lmax)

    def on_orders(self, signal: Spectra, source: "View") -> Spectra:
        """Return the C_l that act on `orders` as a `signal` (field, source's field, l) does."""
        if self.decimation is None:
            return signal
        return self.decimation.covariance(signal, spins_of(self.channel), spins_of(source.channel))

    def _batches(self, values: Reals) -> Iterator[tuple[int, Stokes]]:
        """Apply K^T to a few rows of (batch, value) at a time. Yield their count and their maps."""
        size = max(int(BATCH_BYTES / (24 * self.grid.size)), 1)
        for batch in np.split(values, range(size, len(values), size)):
            yield len(batch), self.compression.transpose(batch)

    def from_sky(self, blocks: SkyBlocks, threads: int, stride: int = 1) -> Reals:
        """Return the values of one sky. A part whose multipoles are all 0 costs no transform."""
        lmax, maps = blocks[0].shape[2] - 1, {}
        for part in dict.fromkeys(map(part_of, self.channel.fields)):
            multipoles = [block[ROWS_OF_PART[part]] for block in blocks]
            if any(block.any() for block in multipoles):
                values = synthesise(
                    self.grid,
                    multipoles,
                    SPIN_OF_PART[part],
                    lmax,
                    m_blocks(lmax, stride),
                    threads=threads,
                    with_ring_window=self.channel.has_pixel_window,
                )
                maps[part] = values[0] if part == "T" else complex_map(*values)
        sky = Stokes.from_parts(maps)
        return self.compression.apply(self.channel.operator.apply(sky) if maps else sky)

    def to_sky(
        self, values: Reals, lmax: int, threads: int, stride: int = 1
    ) -> Iterator[SkyBlocks]:
        """Apply the transpose of `from_sky` to each of (batch, value)."""
        blocks, fields = m_blocks(lmax, stride), len(self.channel.fields)
        for count, maps in self._batches(values):
            parts = self.channel.operator.transpose(maps).parts if maps.parts else {}
            # One value's pixels lie on few rings, which are quick to transform.
            used = np.any([batch.any(axis=0) for batch in parts.values()], axis=0)
            grid = self.grid
            if 0 < 4 * used.sum() < grid.size:
                grid = grid.subset(used)
                parts = {part: np.compress(used, batch, axis=1) for part, batch in parts.items()}
            for index in range(count):
                sky = [np.zeros((fields, len(b), lmax + 1 - b.start), complex) for b in blocks]
                for part, batch in parts.items():
                    stream = back_to_sky(grid, self.channel, batch[index], lmax, blocks, threads)
                    for block, multipoles in zip(sky, stream):
                        block[ROWS_OF_PART[part]] = multipoles
                yield sky

    def to_orders(self, values: Reals, threads: int) -> Iterator[SkyBlocks]:
        """Take each of (batch, value) back to the `orders` of the whole sky."""
        lmax, stride = self.orders
        return self.to_sky(values, lmax, threads, stride)

    def from_orders(self, signal: Spectra, sky: SkyBlocks, threads: int) -> Reals:
        """Multiply a sky of `to_orders` by a signal of `on_orders`, and return its values."""
        return self.from_sky([mix_fields(signal, block) for block in sky], threads, self.orders[1])

    def times_noise(self, noise: NoiseField, values: Reals, target: "View", threads: int) -> Reals:
        """Multiply each of (batch, value) by K' N K^T, with K' the target's compression."""
        rows = [
            target.compression.apply(noise.apply(maps.row(index), threads) if maps.parts else maps)
            for count, maps in self._batches(values)
            for index in range(count)
        ]
        return np.array(rows)
