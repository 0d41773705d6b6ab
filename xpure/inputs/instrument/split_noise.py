"""`noise: from_splits`: replaces the patterns that were read with measured noise models."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xpure.arrays import RealMap
from xpure.config.schema import Config
from xpure.errors import InputError
from xpure.estimator.bands import Bands
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.split_noise import SplitSpectrum, split_spectrum, variance_pattern
from xpure.names import FIELDS_OF_PART
from xpure.records.survey import SurveyMap
from xpure.sphere.distributed.gathering import gathered, scattered, whole_grid
from xpure.sphere.distributed.sums import mean
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance
from xpure.windows.masks import Mask

FEWEST_PIXELS = 100
COMPONENTS = {"T": ("TT",), "P": ("QQ", "UU")}


def _measure(
    config: Config, grid: Grid, bands: Bands, group: str, entries: Sequence[SurveyMap], part: str
) -> tuple[SplitSpectrum, list[RealMap]]:
    """Measure the noise of a group's splits in "T" or "P", on the pixels that they share.

    Return its spectrum at the weighted depth, and each split's pixel variance for a unit of that
    spectrum.
    """
    common = np.all([entry.support[part] for entry in entries], axis=0)
    team = grid.team
    if (count := team.count(common)) < FEWEST_PIXELS:
        raise InputError(
            f"the splits of `{group}` share {count} pixels, too few for `noise: "
            "from_splits`. Check their masks, or give a noise model."
        )
    whole = whole_grid(grid)  # which the lead works on alone
    inside = Mask(whole.subset(gathered(team, common)))
    splits = [gathered(team, e.observed.parts[part] * common) for e in entries if e.observed]

    # The pattern of the noise on the sky comes from the hits, or else from the splits themselves.
    has_hits = all(
        noise and (noise.hits or (part == "P" and noise.polarisation_hits))
        for noise in (config.maps[entry.channel.name].noise for entry in entries)
    )
    if has_hits:
        variances = [e.channel.noise.covariance.variance(part) for e in entries if e.channel.noise]
    else:
        found = variance_pattern(whole, inside, splits) if team.leads else np.empty(0)
        variances = [scattered(grid, found)] * len(entries)
    levels = [
        variance * grid.weights() * e.support[part] for variance, e in zip(variances, entries)
    ]
    weighted = np.array([1 / mean(team, 1 / level[common]) for level in levels])
    patterns = [level / typical for level, typical in zip(levels, weighted)]

    smoothing = np.array(
        [entry.channel.response.smoothing[FIELDS_OF_PART[part]][-1] for entry in entries]
    )
    lmax = min(max(3 * bands.top // 2, 20), smoothing.shape[1] - 1, grid.sphere.band_limit)
    mean_pattern = gathered(team, np.where(common, sum(patterns) / len(patterns), 1))
    spectrum = team.from_lead(
        split_spectrum(whole, inside, mean_pattern, splits, smoothing, lmax) if team.leads else None
    )
    if spectrum is None:
        raise InputError(
            f"the splits of `{group}` do not differ in {part}, so `noise: from_splits` has no "
            "noise to measure. Check their files."
        )
    if has_hits and len(entries) == 2:  # their one difference cannot tell them apart, but hits can
        spectrum = replace(spectrum, levels=weighted / weighted.mean())
    return spectrum, [pattern / grid.weights() for pattern in patterns]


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
            colour = np.zeros(entry.channel.response.smoothing.shape)
            components: dict[str, RealMap] = {}
            for part, (spectrum, variances) in found.items():
                white = spectrum.smooth[2:].min()
                colour[FIELDS_OF_PART[part], 2:] = spectrum.smooth[2:] / white - 1
                variance = white * spectrum.levels[index] * variances[index]
                components |= dict.fromkeys(COMPONENTS[part], variance)
            model = ColouredNoise(grid, PixelCovariance(components, grid.team), colour)
            draws_other = config.maps[name].simulated_noise is not None
            maps[name] = replace(
                entry,
                channel=replace(entry.channel, noise=model),
                simulated=entry.simulated if draws_other else replace(entry.simulated, noise=model),
            )
    return measured
