"""From pseudo-spectra to each formalism's Estimate. Runs on the root."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.decoupling import Decoupler
from xpure.estimator.design import Design, Pair
from xpure.estimator.sums import Family
from xpure.records.estimate import Estimate, Values
from xpure.records.survey import Survey
from xpure.sky.model import Sky
from xpure.stages.context import Context, Needs
from xpure.stages.leakage import check_leakage
from xpure.stages.noise_bias import simulated_bias
from xpure.stages.probes import Trace, Traces
from xpure.stages.response import Response
from xpure.stats.fisher import effective_sky_fractions

REALISATIONS_AT_ONCE = 16


@dataclass
class Samples:
    """What the ranks computed, as the root reads it back."""

    pseudo: Spectra | None = None
    noise_only: Iterator[BandPowers] = field(default_factory=lambda: iter(()))
    monte_carlo: Iterator[BandPowers] = field(default_factory=lambda: iter(()))
    traces: Traces = field(default_factory=dict)


def _expected(
    survey: Survey, family: Family, decouplers: Mapping[Pair, Decoupler], skies: Sequence[Sky]
) -> BandPowers:
    scales, by_pair = [entry.channel.scales for entry in survey.maps.values()], {}
    for part in family.parts:
        seen = [sky.between(scales[part.pair.first], scales[part.pair.second]) for sky in skies]
        by_pair[part.pair] = decouplers[part.pair].expected(np.array(seen))
    return family.of_sky(by_pair)


def _by_name(trace: Trace | None) -> tuple[dict[str, Reals], dict[str, Reals]]:
    if trace is None:
        return {}, {}
    return {"TRACE": trace.covariance}, {} if trace.error is None else {"TRACE_ERROR": trace.error}


def estimates(
    survey: Survey, design: Design, response: Response, samples: Samples
) -> dict[str, Estimate]:
    pairing, decouplers, inverses = survey.pairing, response.decouplers, response.inverses
    simulated = simulated_bias(survey, design, samples.noise_only)
    bias = {name: own + simulated for name, own in response.biases.items()}
    data = None if samples.pseudo is None else design.bands.average(samples.pseudo)
    # In the order of the rows of a realisation.
    biases = {
        (f, own): own.select(design, f, bias[f]) for f in decouplers for own in pairing.families
    }
    ends = np.cumsum([len(rows) for rows in biases.values()])
    simulations: dict[tuple[str, Family], list[BandPowers]] = {key: [] for key in biases}
    while batch := list(islice(samples.monte_carlo, REALISATIONS_AT_ONCE)):
        for (name, family), rows in zip(biases, np.split(np.array(batch), ends[:-1], axis=1)):
            simulations[name, family].append(
                family.solve(inverses[name], rows - biases[name, family])
            )

    result = {}
    for name, own in decouplers.items():
        check_leakage(survey, own, bias[name], data)
        traces = samples.traces[name]() if samples.traces else [None] * len(pairing.families)
        families = []
        for family, trace in zip(pairing.families, traces):
            rows, drawn = biases[name, family], simulations.pop((name, family))
            rows = 0 * rows if data is None else family.select(design, name, data) - rows
            families.append(
                Values(
                    family.solve(inverses[name], rows),
                    np.concatenate(drawn) if drawn else None,
                    *_by_name(trace),
                    expected=partial(_expected, survey, family, own),
                    response_error=response.covariance(design, name, family),
                )
            )
        pairs = pairing.pairs
        result[name] = Estimate(
            families=families,
            noise=pairing.noise.solve(
                inverses[name], pairing.noise.select(design, name, bias[name])
            ),
            sky_fractions=pairs.of_sky(effective_sky_fractions(design, name)),
            windows={pair: partial(pairs.windows, own, pair) for pair in pairs.combinations},
            conditions={
                k: max(own[p.pair].condition for p in v) for k, v in pairs.parts_of.items()
            },
        )
    return result


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    points = np.array(
        [len(f.labels) * survey.bands.reported_count for f in survey.pairing.families]
    )
    simulations = 8 * points.sum() * survey.sampling.count
    is_filtered = any(entry.is_filtered for entry in survey.maps.values())
    trace = 8 * (points @ points) * (min(survey.sampling.probes, 2) + is_filtered)
    kept = (simulations + trace) * len(design.formalisms)
    return Needs(root_work=simulations + 2 * trace, kept=kept, written=kept)
