"""From pseudo-spectra to each formalism's Estimate. Runs on the root."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.decoupling import Decoupler
from xpure.estimator.design import Design
from xpure.records.estimate import Estimate
from xpure.records.survey import Survey
from xpure.stages.context import Context, Needs
from xpure.stages.leakage import check_leakage
from xpure.stats.fisher import effective_sky_fractions
from xpure.stats.trace import decouple_covariance

REALISATIONS_AT_ONCE = 16


@dataclass
class Samples:
    """What the ranks computed, as the root reads it back."""

    pseudo: Spectra | None = None
    noise_only: Iterator[BandPowers] = field(default_factory=lambda: iter(()))
    monte_carlo: Iterator[BandPowers] = field(default_factory=lambda: iter(()))
    probes: Mapping[str, Iterator[Reals]] = field(default_factory=dict)


def _noise_bias(survey: Survey, design: Design, noise_only: Iterable[BandPowers]) -> BandPowers:
    """The model's, or for a map with noise simulations their mean. Cross-spectra have none."""
    bias, counts = np.zeros((len(design.modes), len(design.modes), len(design.bands))), []
    for index, entry in enumerate(survey.maps.values()):
        counts.append(len(entry.noise_maps.stamps) if entry.noise_maps else 1)
        if entry.channel.noise and not entry.noise_maps:
            bias += entry.channel.noise.bias(design, index)
    owner = np.array([mode.map_index for mode in design.modes])
    weight = (owner == owner[:, None]) / np.array(counts)[owner]
    for binned in noise_only:
        bias += weight[..., None] * binned
    return bias


def _solved(decouplers: Sequence[Decoupler], by_mode: BandPowers) -> BandPowers:
    return np.concatenate([decoupler.band_powers(by_mode) for decoupler in decouplers], axis=-2)


def _expected(decouplers: Sequence[Decoupler], skies: Spectra) -> BandPowers:
    return np.concatenate([decoupler.expected(skies) for decoupler in decouplers], axis=-2)


def _trace(decouplers: Sequence[Decoupler], probes: Iterator[Reals]) -> tuple[Reals, Reals | None]:
    """The mean over probes, and with two or more its standard error."""
    mean, count = decouple_covariance(decouplers, next(probes)), 1
    squares = np.zeros_like(mean)
    for count, probe in enumerate(probes, 2):
        deviation = decouple_covariance(decouplers, probe) - mean
        mean += deviation / count
        squares += deviation**2 * (count - 1) / count
    return mean, np.sqrt(squares / (count * (count - 1))) if count > 1 else None


def estimates(
    survey: Survey, design: Design, decouplers: Mapping[str, Sequence[Decoupler]], samples: Samples
) -> dict[str, Estimate]:
    bias = _noise_bias(survey, design, samples.noise_only)
    data = None if samples.pseudo is None else design.bands.average(samples.pseudo)
    observed = 0 * bias if data is None else data - bias
    simulations: dict[str, list[BandPowers]] = {name: [] for name in decouplers}
    while batch := list(islice(samples.monte_carlo, REALISATIONS_AT_ONCE)):
        for name, parts in simulations.items():
            parts.append(_solved(decouplers[name], np.array(batch) - bias))
    result = {}
    for name, own in decouplers.items():
        check_leakage(survey, own, bias, data)
        trace, error = _trace(own, samples.probes[name]) if samples.probes else (None, None)
        result[name] = Estimate(
            observed=_solved(own, observed),
            simulations=np.concatenate(simulations.pop(name)) if survey.sampling.count else None,
            covariances={} if trace is None else {"TRACE": trace},
            covariance_errors={} if error is None else {"TRACE_ERROR": error},
            sky_fractions=effective_sky_fractions(design, name),
            expected=partial(_expected, own),
            windows={pair: decoupler.windows for pair, decoupler in zip(survey.pairs, own)},
            conditions={pair: decoupler.condition for pair, decoupler in zip(survey.pairs, own)},
        )
    return result


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    points, sampling = survey.spectrum_count * survey.bands.reported_count, survey.sampling
    simulations, trace = 8 * points * sampling.count, 8 * points**2 * min(sampling.probes, 2)
    kept = (simulations + trace) * len(design.formalisms)
    return Needs(root_work=simulations + 2 * trace, kept=kept, written=kept)
