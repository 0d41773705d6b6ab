"""Which spectra a run estimates, and which of them share a covariance."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement, product

from xpure.digest import digest
from xpure.estimator.data_vector import DataVector, Seat
from xpure.estimator.design import Pair
from xpure.estimator.splits import (
    Combination,
    MapPair,
    differences_of_splits,
    mean_cross,
    mean_of_splits,
)
from xpure.names import Link, pair_name, spectra_of, tracers_of


@dataclass(frozen=True, eq=False)
class Pairing:
    """The maps, with the `fields` of each, their `groups` of splits, and their noise `links`.

    Spectra are named after tracers. A tracer is a lone map, or with `coadds` a group of splits.
    `alike` sorts the maps' numbers into sets that share a tracer, windows and response. Without
    `all_differences`, each split is set only against the next.
    """

    fields: Mapping[str, str]
    groups: Mapping[str, Sequence[str]]
    coadds: bool
    links: Sequence[Link]
    alike: Sequence[Sequence[int]]
    all_differences: bool = True

    @cached_property
    def tracers(self) -> dict[str, Sequence[str]]:
        """Return the maps of each tracer."""
        return tracers_of(self.fields, self.groups if self.coadds else {})

    @cached_property
    def linked(self) -> set[MapPair]:
        """Return the names of the maps in each of the `links`."""
        names = list(self.fields)
        return {(names[link.target], names[link.source]) for link in self.links}

    @cached_property
    def _seats(self) -> dict[str, Seat]:
        names = list(self.fields)
        tracer = {name: n for n, maps in enumerate(self.tracers.values()) for name in maps}
        return {
            names[index]: Seat(index, tracer[names[index]], tuple(maps), self.fields[names[index]])
            for maps in self.alike
            for index in maps
        }

    def _data_vector(self, combinations: Iterable[Combination]) -> DataVector:
        return DataVector(combinations, self._seats)

    @cached_property
    def pairs(self) -> DataVector:
        """Return the mean cross-spectra of every two tracers."""
        means = []
        for (a, first), (b, second) in combinations_with_replacement(self.tracers.items(), 2):
            terms = mean_cross(first, second, self.linked)
            spectra = spectra_of(self.fields[first[0]], self.fields[second[0]], auto=a == b)
            means.append(Combination(pair_name(a, b), terms, spectra))
        return self._data_vector(means)

    @cached_property
    def splits(self) -> list[DataVector]:
        """Return the means and differences of each group's splits.

        They share one covariance. But the mean of coadded splits is among the `pairs`, and their
        differences are so many that each gets a covariance of its own.
        """
        combinations = []
        for group, splits in self.groups.items():
            fields = self.fields[splits[0]]
            if not self.coadds:
                combinations.append(mean_of_splits(group, splits, fields, self.linked))
            combinations += differences_of_splits(
                group, splits, fields, every_two=self.all_differences
            )
        if self.coadds or not combinations:
            return [self._data_vector([combination]) for combination in combinations]
        return [self._data_vector(combinations)]

    @cached_property
    def noise(self) -> DataVector:
        """Return the terms in which the noise of each tracer's mean map lies."""
        means = []
        for name, maps in self.tracers.items():
            terms = {pair: len(maps) ** -2.0 for pair in product(maps, maps) if pair in self.linked}
            fields = self.fields[maps[0]]
            means.append(Combination(name, terms, spectra_of(fields, fields, auto=True)))
        return self._data_vector(means)

    @property
    def data_vectors(self) -> list[DataVector]:
        """Return all that get a covariance, with the `pairs` first."""
        return [self.pairs, *self.splits]

    @cached_property
    def coupled(self) -> tuple[Pair, ...]:
        """Return the pairs of maps whose coupling is needed."""
        vectors = *self.data_vectors, self.noise
        return tuple(
            dict.fromkeys(pair_sum.pair for vector in vectors for pair_sum in vector.pair_sums)
        )

    @cached_property
    def key(self) -> str:
        groups = list(self.groups.items()), self.all_differences
        return digest(list(self.fields.items()), groups, self.coadds, self.links, self.alike)
