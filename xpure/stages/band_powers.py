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


class Solver(NamedTuple):
    """What takes one formalism's binned products to band powers.

    `noise_bias` is (masked field, masked field, solved band), and `sky_fractions` are (spectrum,
    reported band).
    """

    formalism: str
    layout: Layout
    bands: Bands
    decouplers: Mapping[Pair, Decoupling]
    noise_bias: BandPowers
    sky_fractions: Mapping[Pair, BandPowers]

    def rows(self, vector: DataVector, products: BandPowers) -> BandPowers:
        """Select a data vector's rows from binned products: (row, solved band)."""
        return vector.select(self.layout, self.formalism, products)

    def solve(self, vector: DataVector, rows: BandPowers) -> BandPowers:
        """Undo the coupling and the beams: (..., label, reported band)."""
        return vector.solve({pair: d.inverse for pair, d in self.decouplers.items()}, rows)


def _realisations(
    vectors: list[DataVector], solvers: list[Solver], monte_carlo: Iterable[BandPowers]
) -> dict[tuple[str, DataVector], BandPowers]:
    """Debias and decouple all realisations, of whose rows only a few are held at a time."""
    wanted = [(solver, vector) for solver in solvers for vector in vectors]
    biases = [solver.rows(vector, solver.noise_bias) for solver, vector in wanted]
    ends, remaining = np.cumsum(list(map(len, biases))), iter(monte_carlo)
    solved: dict[tuple[str, DataVector], list[BandPowers]] = {}
    while batch := list(islice(remaining, REALISATIONS_AT_ONCE)):
        pieces = np.split(np.array(batch), ends[:-1], axis=1)
        for (solver, vector), rows, bias in zip(wanted, pieces, biases):
            band_powers = solver.solve(vector, rows - bias)
            solved.setdefault((solver.formalism, vector), []).append(band_powers)
    return {key: np.concatenate(solved.pop(key)) for key in list(solved)}


def _estimate(
    survey: Survey,
    solver: Solver,
    data: BandPowers,
    realisations: Mapping[tuple[str, DataVector], BandPowers],
) -> Estimate:
    pairing, decouplers, values = survey.pairing, solver.decouplers, []
    expected = {
        pair: decoupler.expected(survey.assumed.unsmoothed(pair.first, pair.second))
        for pair, decoupler in decouplers.items()
        if survey.uses_theory
    }
    for vector in pairing.data_vectors:
        rows = solver.rows(vector, data) - solver.rows(vector, solver.noise_bias)
        values.append(
            Values(
                observed=solver.solve(vector, rows),
                simulations=realisations.get((solver.formalism, vector)),
                expected=vector.of_sky(expected) if expected and vector.sees_sky else None,
            )
        )

    def windows(name: str) -> Spectra:
        return next(v for v in pairing.data_vectors if name in v.terms).windows(decouplers, name)

    return Estimate(
        bands=solver.bands,
        values=values,
        noise=solver.solve(pairing.noise, solver.rows(pairing.noise, solver.noise_bias)),
        sky_fractions=pairing.pairs.of_sky(solver.sky_fractions),
        bandpower_windows=windows,
        conditions={
            name: max(decouplers[term.pair_sum.pair].condition for term in terms)
            for name, terms in pairing.pairs.terms.items()
        },
    )


def decouple(
    survey: Survey,
    solvers: list[Solver],
    data: BandPowers | None,
    monte_carlo: Iterable[BandPowers],
) -> dict[str, Estimate]:
    """Subtract the noise bias and undo the coupling, in the data and in every realisation.

    `data` are binned products (masked field, masked field, solved band). Without them, the observed
    band powers are 0. The estimates still lack their covariances.
    """
    realisations = _realisations(survey.pairing.data_vectors, solvers, monte_carlo)
    return {
        solver.formalism: _estimate(
            survey, solver, solver.noise_bias if data is None else data, realisations
        )
        for solver in solvers
    }
