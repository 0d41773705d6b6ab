"""Gaussian skies and noise, seeded by realisation so that ranks and batches make no difference."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from xpure.arrays import Array
from xpure.estimator.noise import Noise
from xpure.estimator.pseudo import Stokes
from xpure.sphere.grid import Grid, pixel_chunks
from xpure.sphere.harmonics import m_blocks, synthesise
from xpure.stats.theory import cholesky


class Stream(IntEnum):
    """Uses of one seed that must not share random numbers."""

    MONTE_CARLO = 0
    PROBES = 1
    MOCK_DATA = 2


@dataclass(frozen=True, eq=False)
class Channel:
    """How one map sees the sky. `transfer` is beam times pixel window, (3, l)."""

    name: str
    fields: str
    transfer: Array
    noise: Noise | None


def _generator(seed: int, *labels: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=labels))


def draw_multipoles(sky: Array, generator: np.random.Generator) -> Iterator[Array]:
    """Blocks of T, E, B multipoles with the spectra `sky`."""
    lmax = sky.shape[2] - 1
    factor = [[np.repeat(f * np.sqrt(0.5), 2) for f in row] for row in cholesky(sky)]
    for block in m_blocks(lmax):
        values = generator.standard_normal((3, len(block), 2 * (lmax + 1 - block.start)))
        if block.start == 0:  # m = 0 is real
            values[:, 0, ::2] *= np.sqrt(2)
            values[:, 0, 1::2] = 0
        for i in (2, 1, 0):
            values[i] *= factor[i][i][2 * block.start :]
            for j in range(i):
                if factor[i][j].any():
                    values[i] += factor[i][j][2 * block.start :] * values[j]
        yield values.view(complex)  # entries with l < m are never read


def observe(grid: Grid, multipoles: Sequence[Array], channel: Channel, threads: int) -> Stokes:
    """The channel's noise-free maps of a sky."""
    lmax = channel.transfer.shape[1] - 1
    blocks = m_blocks(lmax)
    transfer = np.repeat(channel.transfer, 2, axis=1)[:, None]

    def smoothed(rows: slice) -> Iterable[Array]:
        for values, block in zip(multipoles, blocks):
            yield (values[rows].view(float) * transfer[rows, :, 2 * block.start :]).view(complex)

    t = p = None
    if "T" in channel.fields:
        t = synthesise(grid, smoothed(slice(0, 1)), 0, lmax, blocks, threads=threads)[0]
    if "E" in channel.fields:
        q, u = synthesise(grid, smoothed(slice(1, 3)), 2, lmax, blocks, threads=threads)
        p = np.empty(grid.size, complex)
        p.real, p.imag = q, u
    return Stokes(t, p)


def with_noise(maps: Stokes, channel: Channel, seed: int, stream: Stream, index: int) -> Stokes:
    if channel.noise is None:
        return maps
    # Seeding by name keeps a map's noise when maps are added or reordered.
    generator = _generator(seed, stream, index, 1, zlib.crc32(channel.name.encode()))
    t, p = (None if values is None else values.copy() for values in (maps.t, maps.p))
    size = next(len(values) for values in (t, p) if values is not None)
    for part in pixel_chunks(size):
        unit = generator.standard_normal((3, part.stop - part.start))
        factor = cholesky(channel.noise.part(part).matrix())
        noise = [sum(f * values for f, values in zip(row, unit)) for row in factor]
        if t is not None:
            t[part] += noise[0]
        if p is not None:
            p[part].real += noise[1]
            p[part].imag += noise[2]
    return Stokes(t, p)


def simulate(
    grid: Grid,
    sky: Array,
    channels: Sequence[Channel],
    *,
    seed: int,
    stream: Stream,
    index: int,
    threads: int,
) -> list[Stokes]:
    """One sky, seen by every channel with its own beam and noise."""
    multipoles = list(draw_multipoles(sky, _generator(seed, stream, index, 0)))
    seen: dict[tuple[str, bytes], Stokes] = {}
    result = []
    for channel in channels:
        key = channel.fields, channel.transfer.tobytes()
        if key not in seen:
            seen[key] = observe(grid, multipoles, channel, threads)
        result.append(with_noise(seen[key], channel, seed, stream, index))
    return result
