"""The noise of all maps together. Only this module knows which maps have noise in common."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xpure.arrays import BandPowers
from xpure.digest import digest
from xpure.estimator.design import Design
from xpure.instrument.channel import Channel
from xpure.instrument.filters import FilteredNoise
from xpure.instrument.noise import Noise, NoiseField
from xpure.names import Link
from xpure.sphere.stokes import Stokes


def noise_links(map_count: int) -> tuple[Link, ...]:
    """Return the ordered pairs of maps whose noise is correlated: each map with itself."""
    return tuple(Link(index, index) for index in range(map_count))


@dataclass(frozen=True, eq=False)
class LinkedNoise:
    """The noise covariance of one link: a `model`, as it comes out of a `channel`'s filters."""

    model: Noise
    channel: Channel

    @property
    def is_filtered(self) -> bool:
        """Say whether the noise goes through the map's filter, or joins the map after it."""
        return self.channel.noise_enters != "after"

    @cached_property
    def before_templates(self) -> NoiseField:
        """Return the noise after the filter, and before templates are fitted out."""
        if self.channel.filter is None or not self.is_filtered:
            return self.model
        if self.channel.noise_enters == "before":
            return FilteredNoise(self.model, self.channel.filter)
        return self.channel.filter.on_noise(self.model)

    @property
    def final(self) -> NoiseField:
        """Return the noise as the estimator sees it."""
        if self.channel.deprojection is None:
            return self.before_templates
        return FilteredNoise(self.before_templates, self.channel.deprojection)

    @cached_property
    def key(self) -> str:
        return digest(self.model.key, self.channel.operator.key, self.channel.noise_enters)


@dataclass(frozen=True, eq=False)
class SurveyNoise:
    """The `links` between maps whose noise is correlated, and the `models` of those that have one.

    Maps that are not linked have independent noise.
    """

    links: tuple[Link, ...]
    models: Mapping[Link, LinkedNoise]

    @classmethod
    def of(cls, channels: Sequence[Channel]) -> "SurveyNoise":
        """Gather the noise that the channels state."""
        models = {
            Link(index, index): LinkedNoise(channel.noise, channel)
            for index, channel in enumerate(channels)
            if channel.noise is not None
        }
        return cls(noise_links(len(channels)), models)

    @property
    def key(self) -> str:
        """Return a key of all models, with the names that seed their realisations."""
        return digest({link: (n.key, n.channel.name) for link, n in self.models.items()})

    def of_map(self, index: int) -> LinkedNoise | None:
        """Return the whole noise of one map, if it has a model."""
        return self.models.get(Link(index, index))

    def only_in(self, maps: Container[int]) -> "SurveyNoise":
        """Return this noise with models for these maps alone."""
        kept = {link: n for link, n in self.models.items() if all(end in maps for end in link)}
        return replace(self, models=kept)

    def bias(self, link: Link, design: Design, threads: int) -> BandPowers:
        """Compute a link's mean pseudo-spectra without filters, in uK^2.

        The axes are (masked field of the target, masked field of the source, band).
        """
        return self.models[link].model.bias(design.only(link.source), threads)

    def added_to(
        self,
        maps: Sequence[Stokes],
        generator_of: Callable[[str], np.random.Generator],
        threads: int,
    ) -> list[Stokes]:
        """Return all maps with one realisation added. `generator_of` takes a map's name."""
        noisy = list(maps)
        for (index, _), noise in self.models.items():
            generator = generator_of(noise.channel.name)
            noisy[index] = noise.final.added_to(maps[index], generator, threads)
        return noisy
