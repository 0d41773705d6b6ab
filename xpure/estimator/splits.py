"""Splits of one sky: their mean cross-spectra, and the null spectra of their differences."""

from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from xpure.arrays import Reals
from xpure.estimator.data_vector import Combination
from xpure.names import AUTO_SPECTRA, CROSS_SPECTRA, Label, pair_name


def mean_cross(first: Sequence[str], second: Sequence[str]) -> dict[tuple[str, str], float]:
    """The terms of the mean over all pairs of different maps. A lone map has only itself."""
    ordered = [(a, b) for a, b in product(first, second) if a != b or len(first) == 1]
    return dict.fromkeys(ordered, 1 / len(ordered))


def combinations_of(group: str, members: Sequence[str]) -> list[Combination]:
    """The mean, then for each two splits their difference: squared, and crossed with the rest."""
    meaning = f"mean cross-spectrum of {', '.join(members)}"
    result = [Combination(group, meaning, mean_cross(members, members), AUTO_SPECTRA)]
    for (i, a), (j, b) in combinations(enumerate(members, 1), 2):
        squared = {(a, a): 0.25, (b, b): 0.25, (a, b): -0.25, (b, a): -0.25}
        result.append(
            Combination(
                f"{group}/DIFF_{i}_{j}", f"({a} - {b})/2 with itself", squared, AUTO_SPECTRA, True
            )
        )
        rest = [member for member in members if member not in (a, b)]
        if rest:
            crossed = {
                (m, r): sign / (2 * len(rest)) for m, sign in ((a, 1), (b, -1)) for r in rest
            }
            meaning = f"({a} - {b})/2 crossed with the mean of the other splits"
            result.append(
                Combination(f"{group}/NULL_{i}_{j}", meaning, crossed, CROSS_SPECTRA, True)
            )
    return result


def combination_weights(
    wanted: Sequence[Combination], labels: Sequence[Label]
) -> tuple[list[Label], Reals]:
    """The labels of the combinations' spectra, and their weights on the pairs' `labels`."""
    position = {label: i for i, label in enumerate(labels)}
    new_labels, rows = [], []
    for combination in wanted:
        for spectrum in combination.spectra:
            columns = [
                position.get(
                    Label(pair_name(a, b), spectrum),
                    position.get(Label(pair_name(b, a), spectrum[::-1])),
                )
                for a, b in combination.terms
            ]
            if None not in columns:
                new_labels.append(Label(combination.name, spectrum))
                rows.append(
                    np.bincount(np.array(columns), list(combination.terms.values()), len(labels))
                )
    return new_labels, np.array(rows)
