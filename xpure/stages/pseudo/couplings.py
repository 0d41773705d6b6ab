"""How pseudo-spectra respond to the sky and the noise, as the stages have found it so far."""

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
    """(mode, mode, sample, band) over some `bands`.

    Their outer products add up to the covariance of the expected pseudo-spectra.
    """

    bands: slice
    values: Reals


@dataclass(frozen=True, eq=False)
class Response:
    """On the root, and but for `key` empty on other ranks. The first three go by formalism.

    `biases` are those of the noise models, (mode, mode, band). `methods` say how the effect of
    a pair's filters is known, and `precision` is the worst error that probes have left, in sigma.
    """

    decouplers: Decouplers
    biases: Mapping[str, BandPowers]
    deviations: Mapping[str, Sequence[Deviations]] = field(default_factory=dict)
    methods: Mapping[Pair, str] = field(default_factory=dict)
    precision: float | None = None
    key: str = ""

    @cached_property
    def inverses(self) -> dict[str, dict[Pair, Inverse]]:
        return {f: {p: d.inverse for p, d in own.items()} for f, own in self.decouplers.items()}

    def filtered(
        self, survey: Survey, filterings: Mapping[tuple[str, Pair], Filtering]
    ) -> "Response":
        """With these formalisms and pairs decoupled anew."""
        decouplers, names = {f: dict(own) for f, own in self.decouplers.items()}, list(survey.maps)
        for (formalism, pair), filtering in filterings.items():
            maps = dict.fromkeys(f"`maps.{names[i]}`" for i in (pair.first, pair.second))
            label = f"the filtering of {' and '.join(maps)}"
            before = decouplers[formalism][pair]
            decouplers[formalism][pair] = FilteredDecoupler(before, filtering, label)
        return replace(self, decouplers=decouplers)

    def with_deviations(self, more: Mapping[str, Sequence[Deviations]]) -> "Response":
        return replace(
            self, deviations={f: [*self.deviations.get(f, ()), *own] for f, own in more.items()}
        )

    def solved(
        self, design: Design, formalism: str, family: DataVector, deviations: Sequence[Deviations]
    ) -> Iterator[BandPowers]:
        """Each of the `deviations` as band powers (sample, label, reported band)."""
        selection = family.selection(design, formalism)
        for bands, values in deviations:
            rows = np.zeros((values.shape[2], len(family.rows), len(design.bands)))
            selected = selection @ values.reshape(selection.shape[1], -1)
            rows[..., bands] = selected.reshape(-1, *values.shape[2:]).swapaxes(0, 1)
            yield family.solve(self.inverses[formalism], rows)

    def covariance(self, design: Design, formalism: str, family: DataVector) -> Reals | None:
        """Of the expected band powers, over (label, reported band). None where they are exact."""
        total = None
        for own in self.solved(design, formalism, family, self.deviations.get(formalism, ())):
            flat = own.reshape(len(own), -1)
            total = flat.T @ flat + (0 if total is None else total)
        return total
