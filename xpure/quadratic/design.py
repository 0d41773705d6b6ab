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
    """Return where each band's modes stand among those of all."""
    ends = np.cumsum([0, *map(len, bases)]).tolist()
    return list(map(slice, ends, ends[1:]))


def pieces_of(count: int, size: int) -> list[range]:
    """Cut range(count) into pieces of at most `size`."""
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


@dataclass(frozen=True, eq=False)
class QuadraticDesign:
    """All that turns maps into binned products of weighted modes.

    `bases` hold the modes of each band. `weights` are C^-1 G (field, mode, value) for each of the
    `weighings`, and map i takes the one numbered `chosen[i]`. `key` is a hash of all that.
    """

    bands: Bands
    bases: Sequence[Basis]
    weighings: Sequence[Weighing]
    weights: Sequence[Reals]
    chosen: Sequence[int]
    key: str

    @cached_property
    def spans(self) -> list[slice]:
        """Where each band's modes stand in the weights."""
        return spans_of(self.bases)

    @cached_property
    def owners(self) -> list[int]:
        """The map of each place on an axis (map and field)."""
        return [index for index, n in enumerate(self.chosen) for _ in self.weighings[n].fields]

    def number(self, formalism: str, map_index: int, field: str) -> int:
        """Return the place of one field of a map on such an axis, whatever the `formalism`."""
        fields = self.weighings[self.chosen[map_index]].fields
        return self.owners.index(map_index) + fields.index(field)

    def binned(
        self, source: Callable[[int], Sequence[Stokes]], indices: Sequence[int]
    ) -> Iterator[BandPowers]:
        """Yield the products of the weighted modes of the maps `source(i)`, for each of `indices`.

        They are summed over each band: (map and field, map and field, band).
        """
        values = [np.empty((len(indices), self.weighings[n].size)) for n in self.chosen]
        for row, index in enumerate(indices):
            for batch, n, maps in zip(values, self.chosen, source(index)):
                batch[row] = self.weighings[n].view.compression.apply(maps)
        weighted = np.concatenate([self.weights[n] @ d.T for n, d in zip(self.chosen, values)])
        for modes in np.moveaxis(weighted, 2, 0):
            yield np.stack([modes[:, span] @ modes[:, span].T for span in self.spans], axis=-1)

    def on_pixels(self, map_index: int, field: str, band: int, coordinates: Reals) -> Stokes:
        """Return the maps whose plain product with a map is this sum of its weighted modes."""
        n = self.chosen[map_index]
        weights = self.weights[n][self.weighings[n].fields.index(field), self.spans[band]]
        return self.weighings[n].view.compression.transpose((coordinates @ weights)[None]).row(0)
