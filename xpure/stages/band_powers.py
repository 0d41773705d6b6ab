"""From binned products of modes to each formalism's Estimate. Runs on the root."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from xpure.arrays import BandPowers, Spectra
from xpure.estimator.data_vector import DataVector, Layout
from xpure.estimator.decoupling import Decoupling
from xpure.estimator.design import Design, Pair
from xpure.records.estimate import Estimate, Values
from xpure.records.survey import Survey
from xpure.sky.model import Sky
from xpure.stages.pseudo.couplings import Response
from xpure.stages.pseudo.eb_leakage import check_leakage
from xpure.stages.pseudo.noise_bias import simulated_bias
from xpure.stages.trace import Trace, Traces
from xpure.tasks.context import Context, Needs

REALISATIONS_AT_ONCE = 16

Fractions = Mapping[str, Mapping[Pair, BandPowers]]  # of the sky, by formalism


@dataclass
class Samples:
    """What the ranks computed, as the root reads it back."""

    pseudo: Spectra | None = None
    noise_only: Iterator[BandPowers] = field(default_factory=lambda: iter(()))
    monte_carlo: Iterator[BandPowers] = field(default_factory=lambda: iter(()))
    traces: Traces = field(default_factory=dict)


def _expected(
    survey: Survey, family: DataVector, decouplers: Mapping[Pair, Decoupling], skies: Sequence[Sky]
) -> BandPowers:
    scales, by_pair = [entry.channel.scales for entry in survey.maps.values()], {}
    for part in family.parts:
        seen = [sky.between(scales[part.pair.first], scales[part.pair.second]) for sky in skies]
        by_pair[part.pair] = decouplers[part.pair].expected(np.array(seen))
    return family.of_sky(by_pair)


def decoupled(
    survey: Survey,
    layout: Layout,
    decouplers: Mapping[str, Mapping[Pair, Decoupling]],
    bias: Mapping[str, BandPowers],
    fractions: Fractions,
    data: BandPowers | None,
    monte_carlo: Iterator[BandPowers],
) -> dict[str, Estimate]:
    """By formalism, and still without covariances. `bias` and `data` are (mode, mode, band)."""
    pairing, pairs = survey.pairing, survey.pairing.pairs
    inverses = {f: {pair: d.inverse for pair, d in own.items()} for f, own in decouplers.items()}
    # In the order of the rows of a realisation.
    biases = {
        (f, own): own.select(layout, f, bias[f]) for f in decouplers for own in pairing.data_vectors
    }
    ends = np.cumsum([len(rows) for rows in biases.values()])
    simulations: dict[tuple[str, DataVector], list[BandPowers]] = {key: [] for key in biases}
    while batch := list(islice(monte_carlo, REALISATIONS_AT_ONCE)):
        for (name, family), rows in zip(biases, np.split(np.array(batch), ends[:-1], axis=1)):
            simulations[name, family].append(
                family.solve(inverses[name], rows - biases[name, family])
            )

    def values(name: str, family: DataVector) -> Values:
        rows, drawn = biases[name, family], simulations.pop((name, family))
        rows = 0 * rows if data is None else family.select(layout, name, data) - rows
        return Values(
            family.solve(inverses[name], rows),
            np.concatenate(drawn) if drawn else None,
            partial(_expected, survey, family, decouplers[name]),
        )

    return {
        f: Estimate(
            data_vectors=[values(f, family) for family in pairing.data_vectors],
            noise=pairing.noise.solve(inverses[f], pairing.noise.select(layout, f, bias[f])),
            sky_fractions=pairs.of_sky(fractions[f]),
            windows={pair: partial(pairs.windows, own, pair) for pair in pairs.combinations},
            conditions={
                k: max(own[p.pair].condition for p in v) for k, v in pairs.parts_of.items()
            },
        )
        for f, own in decouplers.items()
    }


def _with_trace(values: Values, trace: Trace) -> Values:
    errors = {} if trace.error is None else {"TRACE_ERROR": trace.error}
    return replace(values, covariances={"TRACE": trace.covariance}, covariance_errors=errors)


def estimates(
    survey: Survey, design: Design, response: Response, samples: Samples, fractions: Fractions
) -> dict[str, Estimate]:
    """Of the pseudo-spectrum formalisms."""
    if not response.decouplers:
        return {}
    decouplers, simulated = response.decouplers, simulated_bias(survey, design, samples.noise_only)
    bias = {name: own + simulated for name, own in response.biases.items()}
    data = None if samples.pseudo is None else design.bands.average(samples.pseudo)
    result = decoupled(survey, design, decouplers, bias, fractions, data, samples.monte_carlo)
    for name, estimate in result.items():
        check_leakage(survey, decouplers[name], bias[name], data)
        families = [
            replace(values, response_error=response.covariance(design, name, family))
            for values, family in zip(estimate.data_vectors, survey.pairing.data_vectors)
        ]
        if samples.traces:
            families = list(map(_with_trace, families, samples.traces[name]()))
        result[name] = replace(estimate, data_vectors=families)
    return result


def needs(survey: Survey, design: Design, context: Context) -> Needs:
    points = np.array(
        [len(f.labels) * survey.bands.reported_count for f in survey.pairing.data_vectors]
    )
    simulations = 8 * points.sum() * survey.sampling.count
    is_filtered = any(entry.is_filtered for entry in survey.maps.values())
    trace = 8 * (points @ points) * (min(survey.sampling.probes, 2) + is_filtered)
    kept = (simulations + trace) * len(survey.folders)
    return Needs(root_work=simulations + 2 * trace, kept=kept, written=kept)
