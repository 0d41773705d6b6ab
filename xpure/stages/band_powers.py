"""From binned products of masked fields to each formalism's Estimate. It runs on the root."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Spectra
from xpure.estimator.bands import Bands
from xpure.estimator.data_vector import DataVector, Layout
from xpure.estimator.decoupling import Decoupling
from xpure.estimator.design import Pair
from xpure.records.estimate import Estimate, Values
from xpure.records.survey import Survey

REALISATIONS_AT_ONCE = 16


class Formalism(NamedTuple):
    """What takes one formalism's binned products to band powers.

    `noise_bias` is (masked field, masked field, band), and `sky_fractions` are (spectrum, band).
    """

    name: str
    layout: Layout
    bands: Bands
    decouplers: Mapping[Pair, Decoupling]
    noise_bias: BandPowers
    sky_fractions: Mapping[Pair, BandPowers]

    def rows(self, vector: DataVector, products: BandPowers) -> BandPowers:
        return vector.select(self.layout, self.name, products)

    def solve(self, vector: DataVector, rows: BandPowers) -> BandPowers:
        return vector.solve({pair: d.inverse for pair, d in self.decouplers.items()}, rows)


def _realisations(
    vectors: list[DataVector], formalisms: list[Formalism], monte_carlo: Iterable[BandPowers]
) -> dict[tuple[str, DataVector], BandPowers]:
    """Debias and decouple all realisations, of whose rows only a few are held at a time."""
    wanted = [(formalism, vector) for formalism in formalisms for vector in vectors]
    biases = [formalism.rows(vector, formalism.noise_bias) for formalism, vector in wanted]
    ends, remaining = np.cumsum(list(map(len, biases))), iter(monte_carlo)
    solved: dict[tuple[str, DataVector], list[BandPowers]] = {}
    while batch := list(islice(remaining, REALISATIONS_AT_ONCE)):
        pieces = np.split(np.array(batch), ends[:-1], axis=1)
        for (formalism, vector), rows, bias in zip(wanted, pieces, biases):
            band_powers = formalism.solve(vector, rows - bias)
            solved.setdefault((formalism.name, vector), []).append(band_powers)
    return {key: np.concatenate(solved.pop(key)) for key in list(solved)}


def _estimate(
    survey: Survey,
    formalism: Formalism,
    data: BandPowers,
    realisations: Mapping[tuple[str, DataVector], BandPowers],
) -> Estimate:
    pairing, decouplers, values = survey.pairing, formalism.decouplers, []
    expected = {
        pair: decoupler.expected(survey.assumed.unsmoothed(pair.first, pair.second))
        for pair, decoupler in decouplers.items()
        if survey.uses_theory
    }
    for vector in pairing.data_vectors:
        rows = formalism.rows(vector, data) - formalism.rows(vector, formalism.noise_bias)
        values.append(
            Values(
                observed=formalism.solve(vector, rows),
                simulations=realisations.get((formalism.name, vector)),
                expected=vector.of_sky(expected) if expected and vector.sees_sky else None,
            )
        )

    def windows(name: str) -> Spectra:
        return next(v for v in pairing.data_vectors if name in v.terms).windows(decouplers, name)

    return Estimate(
        bands=formalism.bands,
        values=values,
        noise=formalism.solve(pairing.noise, formalism.rows(pairing.noise, formalism.noise_bias)),
        sky_fractions=pairing.pairs.of_sky(formalism.sky_fractions),
        windows=windows,
        conditions={
            name: max(decouplers[term.part.pair].condition for term in terms)
            for name, terms in pairing.pairs.terms.items()
        },
    )


def decouple(
    survey: Survey,
    formalisms: list[Formalism],
    data: BandPowers | None,
    monte_carlo: Iterable[BandPowers],
) -> dict[str, Estimate]:
    """Subtract the noise bias and undo the coupling, in the data and in every realisation.

    `data` are binned products (masked field, masked field, band). The estimates still lack their
    covariances.
    """
    realisations = _realisations(survey.pairing.data_vectors, formalisms, monte_carlo)
    return {
        formalism.name: _estimate(
            survey, formalism, formalism.noise_bias if data is None else data, realisations
        )
        for formalism in formalisms
    }
