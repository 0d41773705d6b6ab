"""All that the maps of a survey are taken to hold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from xpure.arrays import Spectra
from xpure.digest import digest
from xpure.instrument.channel import Channel
from xpure.instrument.survey_noise import SurveyNoise
from xpure.sky.model import Sky


@dataclass(frozen=True, eq=False)
class DataModel:
    """One Gaussian `sky`, the `channels` through which the maps see it, and their `noise`."""

    sky: Sky
    channels: Sequence[Channel]
    noise: SurveyNoise

    @classmethod
    def of(cls, sky: Sky, channels: Sequence[Channel]) -> "DataModel":
        """Build the model with the noise that the channels state."""
        return cls(sky, channels, SurveyNoise.of(channels))

    @cached_property
    def key(self) -> str:
        skies = [channel.sky_key for channel in self.channels]
        return digest(self.sky.spectra, skies, self.noise.key)

    def signal(self, first: int, second: int) -> Spectra:
        """Return the sky's C_l between two maps, with their beams: (3, 3, l), in uK^2."""
        return self.channels[first].response.between(self.channels[second].response, self.sky)

    def unsmoothed(self, first: int, second: int) -> Spectra:
        """Return the same before any beam, which is what band-power windows act on."""
        return self.sky.between(*(self.channels[i].response.scales for i in (first, second)))
