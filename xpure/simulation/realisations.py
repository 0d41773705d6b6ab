"""Simulated maps, seeded by realisation so that ranks and batches make no difference."""

import zlib
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from xpure.instrument.channel import observe
from xpure.instrument.data_model import DataModel
from xpure.instrument.survey_noise import SurveyNoise
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes
from xpure.sphere.transforms.harmonics import fourier_bytes

# The last labels of a realisation's seeds. Released numbers depend on them.
CMB, NOISE, FOREGROUNDS = 0, 1, 2


class Stream(IntEnum):
    """Uses of one seed that must not share random numbers."""

    MONTE_CARLO = 0
    MOCK_DATA = 2
    TRACE_PROBES = 3
    FILTER_PROBES = 4
    FILTER_INPUTS = 5
    DEFLATION = 6
    SEEN_MODES = 7
    QUADRATIC_TRACE_PROBES = 8
    SPLIT_NOISE = 9


class Seed(NamedTuple):
    """What settles one realisation: the user's seed, its use, and its number."""

    value: int
    stream: Stream
    number: int


def generator_for(seed: int, *labels: int) -> np.random.Generator:
    """Return a generator that is independent of those with another seed or other labels."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=labels))


def simulate_sky(grid: Grid, model: DataModel, seed: Seed, threads: int) -> list[Stokes]:
    """Draw one sky, and return it as each channel sees it, without noise, in uK."""
    generators = generator_for(*seed, CMB), generator_for(*seed, FOREGROUNDS)
    multipoles = list(model.sky.draw(*generators, grid.team))
    distinct = {channel.sky_key: channel for channel in model.channels}
    seen = {key: observe(grid, multipoles, channel, threads) for key, channel in distinct.items()}
    return [seen[channel.sky_key] for channel in model.channels]


def with_noise(
    maps: Sequence[Stokes], noise: SurveyNoise, seed: Seed, threads: int
) -> list[Stokes]:
    """Return all maps with one realisation of the noise added."""
    # Seeding by name keeps a map's noise when maps are added or reordered.
    return noise.added_to(
        maps, lambda name: generator_for(*seed, NOISE, zlib.crc32(name.encode())), threads
    )


def simulate(grid: Grid, model: DataModel, seed: Seed, threads: int) -> list[Stokes]:
    """Draw one sky and its noise, and return every channel's map, in uK."""
    return with_noise(simulate_sky(grid, model, seed, threads), model.noise, seed, threads)


def simulation_bytes(grid: Grid, lmax: int, components: int) -> float:
    """Estimate the memory that `simulate` holds beside the maps that it returns."""
    return 24 * components * lmax**2 + fourier_bytes(grid, 2, lmax) + 16 * grid.total
