"""Which spectra a run estimates: those of all pairs of maps, or of all pairs of groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

from xpure.digest import digest
from xpure.estimator.data_vector import Combination, DataVector
from xpure.estimator.design import Pair
from xpure.estimator.splits import combinations_of, mean_cross
from xpure.names import pair_name, spectra_of


@dataclass(frozen=True, eq=False)
class Pairing:
    """`fields` goes by map. Each tracer is a lone map, or a group of splits that stands as one.

    `alike` sorts the maps' indices into sets that share a tracer, windows and beam.
    """

    fields: Mapping[str, str]
    tracers: Mapping[str, Sequence[str]]
    alike: Sequence[Sequence[int]]

    def _spectra(self, a: str, b: str, *, auto: bool) -> tuple[str, ...]:
        return spectra_of(*(self.fields[self.tracers[name][0]] for name in (a, b)), auto=auto)

    @cached_property
    def pairs(self) -> DataVector:
        """The mean cross-spectra of every two tracers."""
        means = (
            Combination(
                pair_name(a, b), "", mean_cross(first, second), self._spectra(a, b, auto=a == b)
            )
            for (a, first), (b, second) in combinations_with_replacement(self.tracers.items(), 2)
        )
        return DataVector(means, self.fields, self.alike)

    @cached_property
    def differences(self) -> dict[str, DataVector]:
        """The null combinations of each group's splits, each with a covariance of its own."""
        result = {}
        for group, members in self.tracers.items():
            held = self._spectra(group, group, auto=False)
            for null in combinations_of(group, members)[1:]:
                own = replace(null, spectra=tuple(s for s in null.spectra if s in held))
                result[own.name] = DataVector([own], self.fields, self.alike)
        return result

    @cached_property
    def noise(self) -> DataVector:
        """The terms in which the noise of each tracer's mean map lies."""
        means = (
            Combination(
                name,
                "",
                {(a, a): len(maps) ** -2.0 for a in maps},
                self._spectra(name, name, auto=True),
            )
            for name, maps in self.tracers.items()
        )
        return DataVector(means, self.fields, self.alike)

    @property
    def data_vectors(self) -> list[DataVector]:
        return [self.pairs, *self.differences.values()]

    @cached_property
    def coupled(self) -> tuple[Pair, ...]:
        return tuple(
            dict.fromkeys(p.pair for f in (*self.data_vectors, self.noise) for p in f.parts)
        )

    @cached_property
    def key(self) -> str:
        return digest(list(self.fields.items()), list(self.tracers.items()), self.alike)
