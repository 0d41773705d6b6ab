"""How pseudo-spectra follow from the sky and the noise, as the stages have found it so far."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.estimator.data_vector import DataVector
from xpure.estimator.decoupling import Decoupler, Inverse
from xpure.estimator.design import Design, Pair
from xpure.estimator.filtered import FilteredDecoupler, Filtering
from xpure.records.survey import Survey

Decouplers = dict[str, dict[Pair, Decoupler]]  # by formalism


class Deviations(NamedTuple):
    """Samples whose outer products add up to the covariance of the expected pseudo-spectra.

    `values` are (masked field, masked field, sample, band), over some of the solved `bands`.
    """

    bands: slice
    values: Reals


@dataclass(frozen=True, eq=False)
class Couplings:
    """The `decouplers` and noise `biases` of each formalism. Other ranks have only the `key`.

    `biases` are (masked field, masked field, band). `deviations` say how well the effect of filters
    is known, `methods` how it was found for each pair, and `precision` is the worst error that
    filter probes have left, in sigma.
    """

    decouplers: Decouplers
    biases: Mapping[str, BandPowers]
    deviations: Mapping[str, Sequence[Deviations]] = field(default_factory=dict)
    methods: Mapping[Pair, str] = field(default_factory=dict)
    precision: float | None = None
    key: str = ""

    @cached_property
    def inverses(self) -> dict[str, dict[Pair, Inverse]]:
        return {
            formalism: {pair: decoupler.inverse for pair, decoupler in by_pair.items()}
            for formalism, by_pair in self.decouplers.items()
        }

    def filtered(
        self, survey: Survey, filterings: Mapping[tuple[str, Pair], Filtering]
    ) -> "Couplings":
        """Return the couplings with these formalisms and pairs filtered, and decoupled anew."""
        decouplers = {formalism: dict(by_pair) for formalism, by_pair in self.decouplers.items()}
        names = list(survey.maps)
        for (formalism, pair), filtering in filterings.items():
            maps = dict.fromkeys(f"`maps.{names[i]}`" for i in (pair.first, pair.second))
            label = f"the filtering of {' and '.join(maps)}"
            before = decouplers[formalism][pair]
            decouplers[formalism][pair] = FilteredDecoupler(before, filtering, label)
        return replace(self, decouplers=decouplers)

    def with_deviations(self, more: Mapping[str, Sequence[Deviations]]) -> "Couplings":
        """Return the couplings with further deviations in each formalism."""
        joined = {name: [*self.deviations.get(name, ()), *more[name]] for name in more}
        return replace(self, deviations=joined)

    def solved(
        self, design: Design, formalism: str, vector: DataVector, deviations: Sequence[Deviations]
    ) -> Iterator[BandPowers]:
        """Yield each of the `deviations` as band powers (sample, label, reported band)."""
        selection = vector.selection(design, formalism)
        for bands, values in deviations:
            rows = np.zeros((values.shape[2], len(vector.rows), len(design.bands)))
            selected = selection @ values.reshape(selection.shape[1], -1)
            rows[..., bands] = selected.reshape(-1, *values.shape[2:]).swapaxes(0, 1)
            yield vector.solve(self.inverses[formalism], rows)

    def covariance(self, design: Design, formalism: str, vector: DataVector) -> Reals | None:
        """Compute the covariance of the expected band powers, or None where they are exact."""
        if not (deviations := self.deviations.get(formalism)):
            return None
        solved = self.solved(design, formalism, vector, deviations)
        flattened = (samples.reshape(len(samples), -1) for samples in solved)
        return np.asarray(sum(samples.T @ samples for samples in flattened))
