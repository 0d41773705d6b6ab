"""The way from the multipoles of a smoothed sky to a map's compressed values, and back."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import Multipoles, Reals, Spectra
from xpure.instrument.channel import Channel, back_to_sky
from xpure.instrument.data_model import DataModel
from xpure.instrument.noise import NoiseField
from xpure.names import FIELDS
from xpure.quadratic.compression import Compression
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes, complex_map
from xpure.sphere.transforms.harmonics import m_blocks, synthesise

BATCH_BYTES = 4e6  # of maps, which then stay in the processor's cache

# (field, m, l) over a map's own fields, for each of `m_blocks`.
Blocks = Sequence[Multipoles]


def rows_of(channel: Channel) -> list[int]:
    return [FIELDS.index(field) for field in channel.fields]


def signal_between(model: DataModel, first: int, second: int) -> Spectra:
    """Return the sky's C_l (field, field, l) between the fields that two maps have."""
    rows, columns = (rows_of(model.channels[index]) for index in (first, second))
    return model.signal(first, second)[np.ix_(rows, columns)]


def coloured(blocks: Blocks, spectra: Spectra) -> Blocks:
    """The multipoles times `spectra` (new field, field, l)."""
    factors, result = np.repeat(spectra, 2, axis=2), []
    for values in blocks:
        own = factors[..., -2 * values.shape[2] :]
        result.append(np.einsum("xyl,yml->xml", own, values.view(float)).view(complex))
    return result


@dataclass(frozen=True, eq=False)
class View:
    """Synthesis, the channel's filters and then the compression. Beams are left to the caller."""

    grid: Grid
    compression: Compression
    channel: Channel

    @cached_property
    def _rows(self) -> dict[str, slice]:
        fields = self.channel.fields
        rows = {"T": slice(0, 1), "P": slice(-2, None)}
        return {part: rows[part] for part, field in zip("TP", "TE") if field in fields}

    def _batches(self, values: Reals) -> Iterator[tuple[int, Stokes]]:
        size = max(int(BATCH_BYTES / (24 * self.grid.size)), 1)
        for batch in np.split(values, range(size, len(values), size)):
            yield len(batch), self.compression.transpose(batch)

    def from_sky(self, blocks: Blocks, threads: int) -> Reals:
        lmax, with_ring_window, maps = blocks[0].shape[2] - 1, self.channel.has_pixel_window, {}
        for part, rows in self._rows.items():
            if any(values[rows].any() for values in blocks):
                own, setting = (v[rows] for v in blocks), (2 * (part == "P"), lmax, m_blocks(lmax))
                found = synthesise(
                    self.grid, own, *setting, threads=threads, with_ring_window=with_ring_window
                )
                maps[part] = complex_map(*found) if part == "P" else found[0]
        seen = Stokes.from_parts(maps)
        return self.compression.apply(self.channel.operator.apply(seen) if maps else seen)

    def to_sky(self, values: Reals, lmax: int, threads: int) -> Iterator[Blocks]:
        """The transpose, for each of (batch, value)."""
        blocks, fields = m_blocks(lmax), len(self.channel.fields)
        for count, maps in self._batches(values):
            parts = self.channel.operator.transpose(maps).parts if maps.parts else {}
            grid = self.grid
            if parts:  # one value's pixels lie on few rings, which are quick to transform
                used = np.any([own.any(axis=0) for own in parts.values()], axis=0)
                if 0 < 4 * used.sum() < grid.size:
                    grid = grid.subset(used)
                    parts = {part: np.compress(used, own, axis=1) for part, own in parts.items()}
            for index in range(count):
                result = [np.zeros((fields, len(b), lmax + 1 - b.start), complex) for b in blocks]
                for part, own in parts.items():
                    stream = back_to_sky(grid, self.channel, own[index], lmax, blocks, threads)
                    for whole, found in zip(result, stream):
                        whole[self._rows[part]] = found
                yield result

    def times_noise(self, noise: NoiseField, values: Reals, target: "View", threads: int) -> Reals:
        """Multiply each of (batch, value) by K' N K^T, with K' the target's compression."""
        rows = [
            target.compression.apply(noise.apply(maps.row(index), threads) if maps.parts else maps)
            for count, maps in self._batches(values)
            for index in range(count)
        ]
        return np.array(rows)
