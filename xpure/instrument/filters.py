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
    """A linear operator F from maps on the run's grid to maps on that grid.

    Leading axes are a batch, and a field that is absent counts as 0. The transpose is under the
    plain sum over T, Q and U.
    """

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of the filter. Filters with equal keys are equal."""

    @property
    def mixes(self) -> bool:
        """Whether T leaks into Q and U, or they into T."""
        return False

    @property
    def nbytes(self) -> int:
        """The size of this member's large arrays."""
        return 0

    @abstractmethod
    def apply(self, maps: Stokes) -> Stokes:
        """Return F times the maps."""

    @abstractmethod
    def transpose(self, maps: Stokes) -> Stokes:
        """Return F^T times the maps."""

    def on_noise(self, noise: Noise) -> NoiseField:
        """Return what a map-maker with this filter leaves of the noise that it has without."""
        return FilteredNoise(noise, self)


@dataclass(frozen=True, eq=False)
class Chain(Filter):
    """Several filters as one: the `steps`, first to last. With none, it changes nothing."""

    steps: tuple[Filter, ...]

    @classmethod
    def of(cls, steps: Iterable[Filter | None]) -> "Chain":
        """Chain those of the steps that are not None."""
        return cls(tuple(step for step in steps if step is not None))

    @cached_property
    def key(self) -> str:
        return digest([step.key for step in self.steps])

    @property
    def mixes(self) -> bool:
        """Whether any step mixes T with Q and U."""
        return any(step.mixes for step in self.steps)

    def apply(self, maps: Stokes) -> Stokes:
        """Apply the steps, first to last."""
        for step in self.steps:
            maps = step.apply(maps)
        return maps

    def transpose(self, maps: Stokes) -> Stokes:
        """Apply the transposes of the steps, last to first."""
        for step in reversed(self.steps):
            maps = step.transpose(maps)
        return maps


@dataclass(frozen=True, eq=False)
class FilteredNoise:
    """Noise that goes through a filter as the sky does: F N F^T."""

    noise: NoiseField
    filter: Filter

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        """Return new maps, with one filtered realisation of the noise added."""
        return maps + self.filter.apply(self.noise.added_to(maps.zeros(), generator, threads))

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        """Multiply maps by the covariance F N F^T."""
        return self.filter.apply(self.noise.apply(self.filter.transpose(maps), threads))
