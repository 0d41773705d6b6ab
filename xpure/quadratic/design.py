"""The quadratic estimator once its weights are known: from maps to products of their modes."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xpure.arrays import BandPowers, Reals
from xpure.estimator.bands import Bands
from xpure.quadratic.modes import Basis
from xpure.quadratic.weights import Weighing
from xpure.sphere.stokes import Stokes

REALISATIONS_AT_ONCE = 32


def spans_of(bases: Sequence[Basis]) -> list[slice]:
    """Where each band's modes stand among those of all."""
    ends = np.cumsum([0, *map(len, bases)]).tolist()
    return list(map(slice, ends, ends[1:]))


def pieces_of(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class QuadraticDesign:
    """`weights` are (field, mode, value) for each weighing, and `chosen` numbers each map's.

    `key` is a hash of all that.
    """

    bands: Bands
    bases: Sequence[Basis]
    weighings: Sequence[Weighing]
    weights: Sequence[Reals]
    chosen: Sequence[int]
    key: str

    @cached_property
    def spans(self) -> list[slice]:
        return spans_of(self.bases)

    @cached_property
    def owners(self) -> list[int]:
        return [i for i, n in enumerate(self.chosen) for _ in self.weighings[n].fields]

    def number(self, formalism: str, map_index: int, field: str) -> int:
        fields = self.weighings[self.chosen[map_index]].fields
        return self.owners.index(map_index) + fields.index(field)

    def binned(
        self, source: Callable[[int], Sequence[Stokes]], indices: Sequence[int]
    ) -> Iterator[BandPowers]:
        """For each realisation: (map and field, map and field, band)."""
        values = [np.empty((len(indices), self.weighings[n].size)) for n in self.chosen]
        for row, index in enumerate(indices):
            for own, n, maps in zip(values, self.chosen, source(index)):
                own[row] = self.weighings[n].view.compression.apply(maps)
        modes = np.concatenate([self.weights[n] @ own.T for n, own in zip(self.chosen, values)])
        for own in np.moveaxis(modes, 2, 0):
            yield np.stack([own[:, span] @ own[:, span].T for span in self.spans], axis=-1)

    def on_pixels(self, map_index: int, field: str, band: int, coordinates: Reals) -> Stokes:
        """The maps whose plain product with a map is this sum of its modes."""
        own, weights = self.weighings[self.chosen[map_index]], self.weights[self.chosen[map_index]]
        values = coordinates @ weights[own.fields.index(field), self.spans[band]]
        return own.view.compression.transpose(values[None]).row(0)
