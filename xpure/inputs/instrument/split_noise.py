"""`noise: from_splits`: replaces the patterns that were read with measured noise models.

Under a filter that can be applied, the model is that of the noise before it, as a stated one is.
The filter then takes from it the very modes that it takes from the data.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xpure.arrays import Map, RealMap
from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.noise import Noise, WhiteNoise
from xpure.instrument.split_noise import NoiseTrial, SplitSpectrum, split_spectrum, variance_pattern
from xpure.instrument.survey_noise import LinkedNoise
from xpure.names import FIELDS_OF_PART, QUADRATIC
from xpure.records.survey import SurveyMap
from xpure.simulation.realisations import Stream, generator_for
from xpure.sphere.distributed.gathering import gathered, scattered, whole_grid
from xpure.sphere.distributed.sums import mean
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance, Stokes
from xpure.sphere.transforms.harmonics import ALL_THREADS
from xpure.windows.masks import Mask

log = logging.getLogger(__name__)

FEWEST_PIXELS = 100
COMPONENTS = {"T": ("TT",), "P": ("QQ", "UU")}
FEWEST_DRAWS, MOST_DRAWS, DRAWN_PIXELS = 4, 64, 1_000_000  # to find what a filter does to noise
TOLERATED_DIP = 3  # of N_l below its last value, for the quadratic estimator


def trial_draws(grid: Grid) -> int:
    """Return how many draws of noise go through a filter. A small map needs more."""
    return int(np.clip(DRAWN_PIXELS // grid.total, FEWEST_DRAWS, MOST_DRAWS))


class Measured(NamedTuple):
    """A group's noise in "T" or "P": its `spectrum` at the weighted depth, and the `variances`.

    Those are of each split's pixels, for a unit of that spectrum.
    """

    spectrum: SplitSpectrum
    variances: Sequence[RealMap]


def _model(grid: Grid, found: Mapping[str, Measured], index: int) -> ColouredNoise:
    """Return the noise of one split, from what was found for "T" and "P"."""
    colour = np.zeros((3, len(next(iter(found.values())).spectrum.smooth)))
    components: dict[str, RealMap] = {}
    for part, (spectrum, variances) in found.items():
        white = spectrum.smooth[2:].min()
        colour[FIELDS_OF_PART[part], 2:] = spectrum.smooth[2:] / white - 1
        variance = white * spectrum.levels[index] * variances[index]
        components |= dict.fromkeys(COMPONENTS[part], variance)
    return ColouredNoise(grid, PixelCovariance(components, grid.team), colour)


class _Splits:
    """The part "T" or "P" of a group's splits, on the pixels that they share.

    The lead of a team works on whole maps alone.
    """

    def __init__(self, grid: Grid, group: str, entries: Sequence[SurveyMap], part: str) -> None:
        self.grid, self.group, self.entries, self.part = grid, group, entries, part
        self.common = np.all([entry.support[part] for entry in entries], axis=0)
        if (count := grid.team.count(self.common)) < FEWEST_PIXELS:
            raise InputError(
                f"the splits of `{group}` share {count} pixels, too few for `noise: "
                "from_splits`. Check their masks, or give a noise model."
            )
        self.whole = whole_grid(grid)
        self.inside = Mask(self.whole.subset(gathered(grid.team, self.common)))
        self.maps = [self._on_lead(entry.observed) for entry in entries if entry.observed]
        self.is_filtered = any(entry.channel.filter for entry in entries)

    def _on_lead(self, maps: Stokes) -> Map:
        return gathered(self.grid.team, maps.parts[self.part] * self.common)

    def _trial(self, noises: Sequence[Noise]) -> NoiseTrial:
        """Draw from a model of each split's noise by turns, without its filter and with it."""
        zeros = Stokes.of(self.part, np.zeros(self.grid.size, self.maps[0].dtype))
        trial = NoiseTrial([], [])
        for number in range(trial_draws(self.grid)):
            index = number % len(noises)
            filtered = LinkedNoise(noises[index], self.entries[index].channel).before_templates
            for noise, draws in zip((noises[index], filtered), trial):
                generator = generator_for(0, Stream.SPLIT_NOISE, number)
                draws.append(self._on_lead(noise.added_to(zeros, generator, ALL_THREADS)))
        return trial

    def _white(self, variances: Sequence[RealMap]) -> list[Noise]:
        names, team = COMPONENTS[self.part], self.grid.team
        return [WhiteNoise(PixelCovariance(dict.fromkeys(names, v), team)) for v in variances]

    def _pattern_of(self, maps: Sequence[Map]) -> RealMap:
        is_lead = self.grid.team.leads
        found = variance_pattern(self.whole, self.inside, maps) if is_lead else np.empty(0)
        return scattered(self.grid, found)

    def own_pattern(self) -> RealMap:
        """Estimate the variance of each pixel, up to a factor, from the splits themselves."""
        pattern = self._pattern_of(self.maps)
        if self.is_filtered:  # which may have a window, and so a pattern of its own
            even = np.ones(self.grid.size) / self.grid.shares()
            trial = self._trial(self._white([even] * len(self.entries)))
            pattern *= self._pattern_of(trial.before) / self._pattern_of(trial.after)
        return pattern

    def _spectrum(self, pattern: RealMap, bands: Bands, trial: NoiseTrial | None) -> SplitSpectrum:
        """Fit the spectrum of noise that has this `pattern` on the sky."""
        team, fields = self.grid.team, FIELDS_OF_PART[self.part]
        beams = np.array([entry.channel.response.smoothing[fields][-1] for entry in self.entries])
        lmax = min(max(3 * bands.top // 2, 20), beams.shape[1] - 1, self.grid.sphere.band_limit)
        whole_pattern = gathered(team, np.where(self.common, pattern, 1))
        spectrum = None
        if team.leads:
            spectrum = split_spectrum(
                self.whole, self.inside, whole_pattern, self.maps, beams, lmax, trial
            )
        if (spectrum := team.from_lead(spectrum)) is None:
            raise InputError(
                f"the splits of `{self.group}` do not differ in {self.part}, so `noise: "
                "from_splits` has no noise to measure. Check their files."
            )
        return spectrum

    def measure(self, variances: Sequence[RealMap], bands: Bands, *, from_hits: bool) -> Measured:
        """Measure the noise of splits whose pixels have these variances, up to a factor."""
        grid = self.grid
        # A filter also takes in the noise beyond the mask.
        levels = [
            variance * grid.weights() * (entry.support[self.part] | self.is_filtered)
            for variance, entry in zip(variances, self.entries)
        ]
        weighted = np.array([1 / mean(grid.team, 1 / level[self.common]) for level in levels])
        patterns = [level / typical for level, typical in zip(levels, weighted)]
        variances = [pattern / grid.weights() for pattern in patterns]

        def fitted(trial: NoiseTrial | None) -> Measured:
            spectrum = self._spectrum(sum(patterns[1:], patterns[0]) / len(patterns), bands, trial)
            if (
                from_hits and len(patterns) == 2
            ):  # one difference cannot tell two apart, but hits can
                spectrum = replace(spectrum, levels=weighted / weighted.mean())
            return Measured(spectrum, variances)

        if not self.is_filtered:
            return fitted(None)
        # What a filter passes depends on the spectrum, so white noise gives only a first guess.
        guess = {self.part: fitted(self._trial(self._white(variances)))}
        return fitted(self._trial([_model(grid, guess, index) for index in range(len(patterns))]))


def _measure(
    config: Config, grid: Grid, bands: Bands, group: str, entries: Sequence[SurveyMap], part: str
) -> Measured:
    """Measure a group's noise in "T" or "P". Its pattern comes from hits, if all have them."""
    splits = _Splits(grid, group, entries, part)
    has_hits = all(
        noise and (noise.hits or (part == "P" and noise.polarisation_hits))
        for noise in (config.maps[entry.channel.name].noise for entry in entries)
    )
    if has_hits:
        variances = [e.channel.noise.covariance.variance(part) for e in entries if e.channel.noise]
    else:
        variances = [splits.own_pattern()] * len(entries)
    return splits.measure(variances, bands, from_hits=has_hits)


def _check_dip(group: str, spectrum: SplitSpectrum) -> None:
    """Warn of a spectrum that rises with l. Its model lacks noise beyond `lmax_signal`."""
    dip = spectrum.smooth[-1] / spectrum.smooth[2:].min()
    if dip > TOLERATED_DIP:
        log.warning(
            "the noise of `%s` is %.2g times lower at some l than at the highest, as under a "
            "filter. The quadratic estimator then trusts the pixels too much, and its errors are "
            "too small. Give the maps their `filter`, or a noise model.",
            group, dip,
        )  # fmt: skip


def measure_noise(
    config: Config, grid: Grid, bands: Bands, maps: dict[str, SurveyMap]
) -> dict[str, Mapping[str, SplitSpectrum]]:
    """Measure the noise of the groups that ask for it, and put the models into `maps`.

    Return the spectra that each group gave, for "T" and "P".
    """
    measured: dict[str, Mapping[str, SplitSpectrum]] = {}
    for group, members in config.measuring_noise.items():
        entries = [maps[name] for name in members]
        found = {
            part: _measure(config, grid, bands, group, entries, part) for part in entries[0].support
        }
        measured[group] = {part: spectrum for part, (spectrum, _) in found.items()}
        for index, (name, entry) in enumerate(zip(members, entries)):
            model = _model(grid, found, index)
            draws_other = config.maps[name].simulated_noise is not None
            maps[name] = replace(
                entry,
                channel=replace(entry.channel, noise=model),
                simulated=entry.simulated if draws_other else replace(entry.simulated, noise=model),
            )
        if QUADRATIC in config.formalisms:
            for spectrum in measured[group].values():
                _check_dip(group, spectrum)
    return measured
