"""Sums of spectra over pairs of maps: mean cross-spectra, and differences of splits."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise, product

from xpure.names import spectra_of

MapPair = tuple[str, str]


@dataclass(frozen=True)
class Combination:
    """A sum of the `spectra` between ordered pairs of maps: `terms` is {(first, second): weight}.

    `meaning` describes it to the reader of a file.
    """

    name: str
    terms: Mapping[MapPair, float]
    spectra: tuple[str, ...]
    meaning: str = ""

    @property
    def maps(self) -> set[str]:
        return {name for pair in self.terms for name in pair}


def mean_cross(
    first: Sequence[str], second: Sequence[str], linked: Container[MapPair]
) -> dict[MapPair, float]:
    """Return the terms of the mean over all pairs of maps whose noise is not `linked`.

    Where there is no such pair, as for a lone map with itself, it is the mean over all.
    """
    pairs = list(product(first, second))
    independent = [pair for pair in pairs if pair not in linked] or pairs
    return dict.fromkeys(independent, 1 / len(independent))


def mean_of_splits(
    group: str, splits: Sequence[str], fields: str, linked: Container[MapPair]
) -> Combination:
    """Return the mean cross-spectrum of a group's splits, which has no noise bias."""
    terms = mean_cross(splits, splits, linked)
    meaning = f"mean cross-spectrum of {', '.join(splits)}"
    return Combination(group, terms, spectra_of(fields, fields, auto=True), meaning)


def differences_of_splits(
    group: str, splits: Sequence[str], fields: str, *, every_two: bool
) -> list[Combination]:
    """Return half differences of splits: squared, and crossed with the others.

    They are of `every_two`, or else of each split and the next, from which all others follow.
    """
    auto, cross = spectra_of(fields, fields, auto=True), spectra_of(fields, fields, auto=False)
    differences = []
    numbered = enumerate(splits, 1)
    for (i, a), (j, b) in combinations(numbered, 2) if every_two else pairwise(numbered):
        terms = {(a, a): 0.25, (b, b): 0.25, (a, b): -0.25, (b, a): -0.25}
        meaning = f"({a} - {b})/2 with itself"
        differences.append(Combination(f"{group}/DIFF_{i}_{j}", terms, auto, meaning))
        if others := [split for split in splits if split not in (a, b)]:
            weight = 1 / (2 * len(others))
            terms = {(a, c): weight for c in others} | {(b, c): -weight for c in others}
            meaning = f"({a} - {b})/2 crossed with the mean of the other splits"
            differences.append(Combination(f"{group}/NULL_{i}_{j}", terms, cross, meaning))
    return differences
