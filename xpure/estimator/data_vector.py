"""Reported spectra as weighted sums over pairs of maps.

Maps that share windows and response are alike: their pseudo-spectra are added first, into a pair
sum, and decoupled once. Each reported spectrum is then a sum of decoupled pair sums:

    products of masked fields --select--> rows (pair sum, spectrum)
                              --solve---> labels (name, spectrum)
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.decoupling import Decoupling, Inverse
from xpure.estimator.design import Pair
from xpure.estimator.splits import Combination
from xpure.names import Label, as_listed, spectra_of


class Layout(Protocol):
    """How an estimator numbers the masked fields, between all of which it gives products."""

    @property
    def owners(self) -> Sequence[int]:
        """Return the number of the map behind each masked field."""

    def number(self, formalism: str, map_index: int, field: str) -> int:
        """Return the number of the masked field that a formalism takes for T, E or B of a map."""


class Seat(NamedTuple):
    """Where a map stands: its own `number`, that of its `tracer`, and the maps that are `alike`."""

    number: int
    tracer: int
    alike: tuple[int, ...]
    fields: str


class PairSum(NamedTuple):
    """A sum with these `weights` between two lists of alike `maps`, for which `pair` stands.

    The lists hold only the maps that take part.
    """

    pair: Pair
    maps: tuple[Sequence[int], Sequence[int]]
    weights: Reals


class Term(NamedTuple):
    """`factor` times the pair sum of this `number`. It `is_swapped` if its maps are reversed."""

    number: int
    pair_sum: PairSum
    factor: float
    is_swapped: bool

    @property
    def sky_weight(self) -> float:
        """Return the weight on the sky, which is exactly 0 for a difference of alike maps."""
        total = float(self.pair_sum.weights.sum())
        return self.factor * total if abs(total) > 1e-12 else 0.0

    def places(self, spectra: Sequence[str]) -> list[int]:
        """Return where these spectra of the combination stand among those of the pair sum."""
        held = self.pair_sum.pair.spectra
        return [held.index(as_listed(s[::-1] if self.is_swapped else s, held)) for s in spectra]


def _pair_sum(pair: Pair, by_maps: Mapping[tuple[int, int], float]) -> tuple[float, PairSum]:
    """Split a sum over the numbers of two maps into a factor, and a pair sum that peaks at 1."""
    ends = np.array(list(by_maps)).T
    (first, rows), (second, columns) = (np.unique(end, return_inverse=True) for end in ends)
    weights = np.zeros((len(first), len(second)))
    weights[rows, columns] = list(by_maps.values())
    factor = float(weights.flat[np.abs(weights).argmax()])
    return factor, PairSum(pair, (tuple(first.tolist()), tuple(second.tolist())), weights / factor)


class DataVector:
    """Combinations of spectra that have a joint covariance. `seats` go by the name of each map."""

    def __init__(self, combinations: Iterable[Combination], seats: Mapping[str, Seat]) -> None:
        self.combinations = {combination.name: combination for combination in combinations}
        self.pair_sums: list[PairSum] = []
        self._numbers: dict[object, int] = {}
        self.terms = {name: self._terms(c, seats) for name, c in self.combinations.items()}
        self.rows = [
            (pair_sum, spectrum)
            for pair_sum in self.pair_sums
            for spectrum in pair_sum.pair.spectra
        ]
        self.labels: list[Label] = []
        self.spans: dict[str, slice] = {}  # of each combination among the labels
        for name, combination in self.combinations.items():
            self.spans[name] = slice(len(self.labels), len(self.labels) + len(combination.spectra))
            self.labels += [Label(name, spectrum) for spectrum in combination.spectra]

    def _terms(self, combination: Combination, seats: Mapping[str, Seat]) -> list[Term]:
        """Split a combination into terms, and add those of their pair sums that are new."""
        sums: dict[tuple[Pair, bool], dict[tuple[int, int], float]] = defaultdict(dict)
        for (a, b), weight in combination.terms.items():
            is_swapped = seats[a].tracer > seats[b].tracer
            first, second = (seats[b], seats[a]) if is_swapped else (seats[a], seats[b])
            is_auto = a == b and len(first.alike) == 1
            spectra = spectra_of(first.fields, second.fields, auto=is_auto)
            pair = Pair(first.alike[0], second.alike[0], spectra)
            sums[pair, is_swapped][first.number, second.number] = weight
        terms = []
        for (pair, is_swapped), by_maps in sums.items():
            factor, pair_sum = _pair_sum(pair, by_maps)
            key = pair, pair_sum.maps, pair_sum.weights.tobytes()
            number = self._numbers.setdefault(key, len(self.pair_sums))
            if number == len(self.pair_sums):
                self.pair_sums.append(pair_sum)
            terms.append(Term(number, pair_sum, factor, is_swapped))
        return terms

    def selection(self, layout: Layout, formalism: str) -> sparse.csr_array:
        """Return the matrix (row, masked field x masked field) from all products to the rows."""
        count, entries = len(layout.owners), []
        for row, (pair_sum, spectrum) in enumerate(self.rows):
            first, second = (
                np.array([layout.number(formalism, index, field) for index in maps])
                for maps, field in zip(pair_sum.maps, spectrum)
            )
            i, j = np.nonzero(pair_sum.weights)
            entries.append(
                (pair_sum.weights[i, j], np.full_like(i, row), first[i] * count + second[j])
            )
        weights, rows, columns = map(np.concatenate, zip(*entries))
        return sparse.csr_array((weights, (rows, columns)), shape=(len(self.rows), count**2))

    def select(self, layout: Layout, formalism: str, products: Reals) -> Reals:
        """Take products (masked field, masked field, n) to the rows: (row, n)."""
        return self.selection(layout, formalism) @ products.reshape(-1, products.shape[-1])

    @cached_property
    def summing(self) -> sparse.csr_array:
        """Return the matrix (label, row) that adds decoupled rows up to the reported spectra."""
        starts = np.cumsum([0, *(len(pair_sum.pair.spectra) for pair_sum in self.pair_sums)])
        entries = [
            (term.factor, label, starts[term.number] + place)
            for name, terms in self.terms.items()
            for term in terms
            for label, place in enumerate(
                term.places(self.combinations[name].spectra), self.spans[name].start
            )
        ]
        factors, labels, rows = zip(*entries)
        return sparse.csr_array((factors, (labels, rows)), (len(self.labels), len(self.rows)))

    def _summed(self, by_sum: Sequence[BandPowers]) -> BandPowers:
        """Add the band powers (..., spectrum, band) of each pair sum up to (..., label, band)."""
        rows = np.concatenate([np.moveaxis(values, -2, 0) for values in by_sum])
        labels = self.summing @ rows.reshape(len(rows), -1)
        return np.moveaxis(labels.reshape(-1, *rows.shape[1:]), 0, -2)

    def solve(self, inverses: Mapping[Pair, Inverse], binned: BandPowers) -> BandPowers:
        """Decouple rows (..., row, solved band) into band powers (..., label, reported band)."""
        ends = np.cumsum([len(pair_sum.pair.spectra) for pair_sum in self.pair_sums])
        pieces = zip(self.pair_sums, np.split(binned, ends[:-1], axis=-2))
        return self._summed([inverses[pair_sum.pair].solve(piece) for pair_sum, piece in pieces])

    def decoupling_matrix(self, inverses: Mapping[Pair, Inverse], band_count: int) -> Reals:
        """Return `solve` as a matrix: (label x reported band, row, solved band)."""
        matrix = self.solve_side(inverses, np.eye(len(self.rows) * band_count))
        return matrix.reshape(len(matrix), len(self.rows), band_count)

    def solve_side(self, inverses: Mapping[Pair, Inverse], covariance: Reals) -> Reals:
        """Decouple the columns of a covariance, and return the transpose: twice does both sides."""
        columns = covariance.reshape(len(covariance), len(self.rows), -1)
        return self.solve(inverses, columns).reshape(len(covariance), -1).T

    @property
    def sees_sky(self) -> bool:
        """Say whether any of the sky is left, which it is not in a difference of alike maps."""
        return any(term.sky_weight for terms in self.terms.values() for term in terms)

    def of_sky(self, by_pair: Mapping[Pair, BandPowers]) -> BandPowers:
        """Sum what all pairs of alike maps share, as they do the sky, into (..., label, band)."""
        return self._summed(
            [pair_sum.weights.sum() * by_pair[pair_sum.pair] for pair_sum in self.pair_sums]
        )

    def windows(self, decouplers: Mapping[Pair, Decoupling], name: str) -> Spectra:
        """Compute one combination's band-power windows: (spectrum, band, true spectrum, l)."""
        spectra, total = self.combinations[name].spectra, None
        for term in self.terms[name]:
            pair, rows = term.pair_sum.pair, term.places(spectra)
            windows = decouplers[pair].windows()
            if total is None:
                total = np.zeros((len(spectra), windows.shape[1], len(spectra), windows.shape[3]))
            for column, true in enumerate(pair.spectra):
                place = spectra.index(as_listed(true[::-1] if term.is_swapped else true, spectra))
                total[:, :, place] += term.sky_weight * windows[rows, :, column]
        assert total is not None
        return total
