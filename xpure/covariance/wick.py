"""Covariances of sums over pairs of maps, from those of the maps' own multipoles.

With X the covariance between the multipoles of two modes, Wick's theorem gives

    Cov(a.b, c.d) = <X_ca, X_db> + <X_da, X_cb>

The X here are images: vectors, whose inner products stand for these traces. Alike maps share their
image of the sky, and a map's noise adds one only to the map itself. So no sum runs over four maps.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import Indices, Reals
from xpure.estimator.data_vector import DataVector
from xpure.estimator.pairing import Pairing
from xpure.names import FIELDS


class BlockImage(NamedTuple):
    """From a field of the `source` map to one of the `target` map, through the sky or the noise."""

    is_noise: bool
    target: int
    target_field: int
    source: int
    source_field: int


class _Rows(NamedTuple):
    """A family's rows, by side: maps (2, row, slot), fields (2, row), weights (row, slot, slot)."""

    maps: Indices
    fields: Indices
    weights: Reals

    @classmethod
    def of(cls, family: DataVector) -> "_Rows":
        slots = max(max(part.weights.shape) for part in family.parts)
        maps = np.array([[np.resize(own, slots) for own in p.maps] for p, _ in family.rows])
        fields = np.array([[FIELDS.index(x) for x in spectrum] for _, spectrum in family.rows])
        weights = np.zeros((len(maps), slots, slots))
        for own, (part, _) in zip(weights, family.rows):
            own[: len(part.maps[0]), : len(part.maps[1])] = part.weights
        return cls(maps.swapaxes(0, 1), fields.T, weights)

    def swapped(self) -> "_Rows":
        return _Rows(self.maps[::-1], self.fields[::-1], self.weights.swapaxes(1, 2))


class Wick:
    def __init__(self, pairing: Pairing) -> None:
        fields = [[FIELDS.index(x) for x in own] for own in pairing.fields.values()]
        firsts = [maps[0] for maps in pairing.alike]
        links = [(False, *both) for both in product(firsts, firsts)]
        links += [(True, index, index) for index in range(len(fields))]
        self.images = [
            BlockImage(is_noise, target, z, source, x)
            for is_noise, target, source in links
            for z, x in product(fields[target], fields[source])
        ]
        self._position = np.zeros((2, len(fields), 3, len(fields), 3), int)
        self._position[*np.array(self.images, int).T] = np.arange(len(self.images))

    def _terms(self, a: _Rows, b: _Rows) -> Iterator[tuple[Reals, Indices, Indices, Indices]]:
        """(weight, element, left image, right image) of <X_ca, X_db>, where b holds c and d."""
        i, j = np.indices((len(a.weights),) * 2).reshape(2, -1)
        same = a.maps[:, i, 0] == b.maps[:, j, 0]
        for noisy in product((0, 1), repeat=2):
            (element,) = np.nonzero(same[np.flatnonzero(noisy)].all(axis=0))
            row, column, images = i[element], j[element], []
            for side, is_noise in enumerate(noisy):
                slots = slice(None if is_noise else 1)
                target = b.maps[side, column, slots], b.fields[side, column, None]
                source = a.maps[side, row, slots], a.fields[side, row, None]
                images.append(self._position[is_noise, *target, *source])
            through_sky = tuple(side + 1 for side in (0, 1) if not noisy[side])
            first, second = (rows.weights.sum(through_sky, keepdims=True) for rows in (a, b))
            weights = first[row] * second[column]
            n, left, right = np.nonzero(np.abs(weights) > 1e-14)
            yield weights[n, left, right], element[n], images[0][n, left], images[1][n, right]

    def matrix(self, family: DataVector) -> sparse.csr_array:
        """(row x row, image x image): from the images' inner products to the rows' covariance."""
        rows, count = _Rows.of(family), len(self.images)
        total = sparse.csr_array((len(family.rows) ** 2, count**2))
        for other in (rows, rows.swapped()):
            for weights, element, left, right in self._terms(rows, other):
                total += sparse.csr_array((weights, (element, left * count + right)), total.shape)
        return total


def wick_bytes(pairing: Pairing) -> float:
    """Of building the matrix, and of the inner products."""
    modes = sum(len(list(pairing.fields.values())[maps[0]]) for maps in pairing.alike)
    return 130 * len(pairing.pairs.rows) ** 2 + 8 * (modes**2 + 9 * len(pairing.fields)) ** 2
