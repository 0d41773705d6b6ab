"""Reported spectra as weighted sums over pairs of maps.

Maps that share windows and beam are alike: their pseudo-spectra are summed first and decoupled
once. Only sums over unlike maps fall into several parts, each with a coupling of its own.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from xpure.arrays import BandPowers, Reals, Spectra
from xpure.estimator.decoupling import Decoupling, Inverse
from xpure.estimator.design import Pair
from xpure.names import Label, spectra_of


class Layout(Protocol):
    """How an estimator numbers its modes, between all of which it gives products."""

    @property
    def owners(self) -> Sequence[int]:
        """The map behind each mode."""

    def number(self, formalism: str, map_index: int, field: str) -> int: ...


@dataclass(frozen=True)
class Combination:
    """A sum of spectra between ordered pairs of maps: {(first, second): weight}."""

    name: str
    meaning: str
    terms: Mapping[tuple[str, str], float]
    spectra: tuple[str, ...]
    is_null: bool = False

    @property
    def maps(self) -> set[str]:
        return {name for both in self.terms for name in both}


class Part(NamedTuple):
    """A combination's `weights` between two sets of alike maps, for whom `pair` stands."""

    combination: Combination
    pair: Pair
    maps: tuple[Sequence[int], Sequence[int]]
    weights: Reals

    @property
    def total(self) -> float:
        """The weight on the sky, which is 0 for differences."""
        total = float(self.weights.sum())
        return total if abs(total) > 1e-12 else 0.0


def _parts(
    combination: Combination, fields: Mapping[str, str], alike: Sequence[Sequence[int]]
) -> list[Part]:
    names = list(fields)
    place = {names[i]: (maps, slot) for maps in alike for slot, i in enumerate(maps)}
    parts: dict[tuple[int, int], Part] = {}
    for (a, b), weight in combination.terms.items():
        (first, i), (second, j) = place[a], place[b]
        if (key := (first[0], second[0])) not in parts:
            spectra = spectra_of(fields[a], fields[b], auto=a == b and len(first) == 1)
            weights = np.zeros((len(first), len(second)))
            parts[key] = Part(combination, Pair(*key, spectra), (first, second), weights)
        parts[key].weights[i, j] = weight
    return list(parts.values())


class DataVector:
    """Combinations that have a joint covariance. `fields` goes by the name of each map.

    Its labels are the spectra of the combinations, and its rows those of their parts.
    """

    def __init__(
        self,
        combinations: Iterable[Combination],
        fields: Mapping[str, str],
        alike: Sequence[Sequence[int]],
    ) -> None:
        self.combinations = {combination.name: combination for combination in combinations}
        self.parts_of = {name: _parts(c, fields, alike) for name, c in self.combinations.items()}
        self.parts = [part for own in self.parts_of.values() for part in own]
        self.labels = [Label(name, s) for name, c in self.combinations.items() for s in c.spectra]
        self.rows = [(part, spectrum) for part in self.parts for spectrum in part.pair.spectra]

    def selection(self, layout: Layout, formalism: str) -> sparse.csr_array:
        """(row, mode x mode): takes pseudo-spectra between all modes to the rows."""
        entries, count = [], len(layout.owners)
        for row, (part, spectrum) in enumerate(self.rows):
            first, second = (
                np.array([layout.number(formalism, i, field) for i in maps])
                for maps, field in zip(part.maps, spectrum)
            )
            i, j = np.nonzero(part.weights)
            entries.append((part.weights[i, j], 0 * i + row, first[i] * count + second[j]))
        weights, rows, columns = map(np.concatenate, zip(*entries))
        shape = len(self.rows), count**2
        return sparse.csr_array((weights, (rows, columns)), shape=shape)

    def select(self, layout: Layout, formalism: str, by_mode: Reals) -> Reals:
        """From (mode, mode, n) to (row, n)."""
        return self.selection(layout, formalism) @ by_mode.reshape(-1, by_mode.shape[-1])

    @cached_property
    def summing(self) -> sparse.csr_array:
        """(label, row). A part's ET, BT and BE drop out of a sum that is symmetric."""
        position = {label: i for i, label in enumerate(self.labels)}
        labels = np.array([position.get(Label(p.combination.name, s), -1) for p, s in self.rows])
        rows, shape = np.flatnonzero(labels >= 0), (len(self.labels), len(self.rows))
        return sparse.csr_array((np.ones(len(rows)), (labels[rows], rows)), shape=shape)

    def _summed(self, by_part: Iterable[BandPowers]) -> BandPowers:
        totals: dict[str, BandPowers] = {}
        for part, values in zip(self.parts, by_part):
            name, own = part.combination.name, values[..., : len(part.combination.spectra), :]
            totals[name] = totals[name] + own if name in totals else own
        return np.concatenate(list(totals.values()), axis=-2)

    def solve(self, inverses: Mapping[Pair, Inverse], binned: BandPowers) -> BandPowers:
        """From (..., row, solved band) to (..., label, reported band)."""
        ends = np.cumsum([len(part.pair.spectra) for part in self.parts])
        pieces = zip(self.parts, np.split(binned, ends[:-1], axis=-2))
        solved = (inverses[part.pair].solve(piece) for part, piece in pieces)
        return self._summed(solved)

    def solve_side(self, inverses: Mapping[Pair, Inverse], covariance: Reals) -> Reals:
        """Solves the columns of a covariance, and returns the transpose: twice solves both."""
        columns = covariance.reshape(len(covariance), len(self.rows), -1)
        return self.solve(inverses, columns).reshape(len(covariance), -1).T

    def of_sky(self, by_pair: Mapping[Pair, BandPowers]) -> BandPowers:
        """(..., label, band) of what all pairs of alike maps share, as they do the sky."""
        return self._summed(part.total * by_pair[part.pair] for part in self.parts)

    def windows(self, decouplers: Mapping[Pair, Decoupling], name: str) -> Spectra:
        """(spectrum, band, spectrum, l') of one combination."""
        spectra, terms = self.combinations[name].spectra, []
        for part in self.parts_of[name]:
            windows = part.total * decouplers[part.pair].windows()[: len(spectra)]
            for index, true in enumerate(part.pair.spectra[len(spectra) :], len(spectra)):
                windows[:, :, spectra.index(true[::-1])] += windows[:, :, index]  # ET is TE
            terms.append(windows[:, :, : len(spectra)])
        return sum(terms[1:], terms[0])
