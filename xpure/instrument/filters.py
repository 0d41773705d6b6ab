"""Linear operators between the sky and the estimator, each with its transpose."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.digest import digest
from xpure.instrument.noise import Noise, NoiseField
from xpure.sphere.stokes import Stokes


class Filter(ABC):
    """Takes maps on the run's grid to maps on that grid. Leading axes are a batch.

    A field that is absent counts as 0. The transpose is under the plain sum over T, Q and U.
    """

    @property
    @abstractmethod
    def key(self) -> str:
        """Filters with equal keys are equal."""

    @property
    def mixes(self) -> bool:
        """Whether T leaks into Q and U, or they into T."""
        return False

    @property
    def nbytes(self) -> int:
        """Of this member's large arrays."""
        return 0

    @abstractmethod
    def apply(self, maps: Stokes) -> Stokes: ...

    @abstractmethod
    def transpose(self, maps: Stokes) -> Stokes: ...

    def on_noise(self, noise: Noise) -> NoiseField:
        """What a map-maker with this filter leaves of the noise that it would have without."""
        return FilteredNoise(noise, self)


@dataclass(frozen=True, eq=False)
class Chain(Filter):
    """The `steps`, first to last. With none, it changes nothing."""

    steps: tuple[Filter, ...]

    @classmethod
    def of(cls, steps: Iterable[Filter | None]) -> "Chain":
        return cls(tuple(step for step in steps if step is not None))

    @cached_property
    def key(self) -> str:
        return digest([step.key for step in self.steps])

    @property
    def mixes(self) -> bool:
        return any(step.mixes for step in self.steps)

    def apply(self, maps: Stokes) -> Stokes:
        for step in self.steps:
            maps = step.apply(maps)
        return maps

    def transpose(self, maps: Stokes) -> Stokes:
        for step in reversed(self.steps):
            maps = step.transpose(maps)
        return maps


@dataclass(frozen=True, eq=False)
class FilteredNoise:
    """Noise that goes through a filter as the sky does: F N F^T."""

    noise: NoiseField
    filter: Filter

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        return maps + self.filter.apply(self.noise.added_to(maps.zeros(), generator, threads))

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        return self.filter.apply(self.noise.apply(self.filter.transpose(maps), threads))
