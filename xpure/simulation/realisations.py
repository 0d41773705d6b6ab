"""Simulated maps, seeded by realisation so that ranks and batches make no difference."""

import zlib
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from xpure.instrument.channel import Channel, observe
from xpure.sky.model import Sky
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import fourier_bytes


class Stream(IntEnum):
    """Uses of one seed that must not share random numbers."""

    MONTE_CARLO = 0
    PROBES = 1
    MOCK_DATA = 2
    BAND_PROBES = 3
    FILTER_PROBES = 4
    FILTER_INPUTS = 5
    FILTER_LEAKS = 6
    SEEN_MODES = 7
    JOINT_PROBES = 8


def generator_for(seed: int, *labels: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=labels))


def with_noise(
    maps: Stokes, channel: Channel, seed: int, stream: Stream, index: int, threads: int
) -> Stokes:
    if channel.final_noise is None:
        return maps
    # Seeding by name keeps a map's noise when maps are added or reordered.
    generator = generator_for(seed, stream, index, 1, zlib.crc32(channel.name.encode()))
    return channel.final_noise.added_to(maps, generator, threads)


def simulate(
    grid: Grid,
    sky: Sky,
    channels: Sequence[Channel],
    *,
    seed: int,
    stream: Stream,
    index: int,
    threads: int,
) -> list[Stokes]:
    """One sky, seen by every channel with its own beam and noise."""
    cmb, others = (generator_for(seed, stream, index, label) for label in (0, 2))
    multipoles = list(sky.draw(cmb, others, grid.team))
    seen: dict[str, Stokes] = {}
    result = []
    for channel in channels:
        key = channel.sky_key
        if key not in seen:
            seen[key] = observe(grid, multipoles, channel, threads)
        result.append(with_noise(seen[key], channel, seed, stream, index, threads))
    return result


def simulation_bytes(grid: Grid, lmax: int, components: int) -> float:
    """What `simulate` holds beside the maps that it returns."""
    return 24 * components * lmax**2 + fourier_bytes(grid, 2, lmax) + 16 * grid.total
