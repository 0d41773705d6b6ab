"""Covariances of sums over pairs of maps, from those of the maps' own multipoles.

With X the covariance between the multipoles of two masked fields, Wick's theorem gives

    Cov(a.b, c.d) = <X_ca, X_db> + <X_da, X_cb>

Each block X is known by an image: a vector, whose inner products stand for these traces. Alike maps
share their image of the sky, and noise adds one only between maps that it links. So no sum runs
over four maps.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xpure.arrays import Indices, Reals
from xpure.estimator.data_vector import DataVector
from xpure.estimator.pairing import Pairing
from xpure.names import FIELDS, Link


class BlockImage(NamedTuple):
    """Names the block X between a field of each of two maps, from the noise or else the sky."""

    is_noise: bool
    link: Link
    target_field: int
    source_field: int


class _Side(NamedTuple):
    """One side of a data vector's rows: its `fields`, and the `first` of its alike maps.

    `maps` (row, slot) has -1 in slots that are spare. `slots` (row, map) is its inverse, with -1
    for a map that takes no part, and a last column for "no map".
    """

    fields: Indices
    first: Indices
    maps: Indices
    slots: Indices

    @classmethod
    def of(cls, vector: DataVector, side: int, map_count: int) -> "_Side":
        count = len(vector.rows)
        fields, first = np.empty((2, count), int)
        maps = np.full((count, max(len(s.maps[side]) for s in vector.pair_sums)), -1)
        slots = np.full((count, map_count + 1), -1)
        for row, (pair_sum, spectrum) in enumerate(vector.rows):
            held = pair_sum.maps[side]
            fields[row] = FIELDS.index(spectrum[side])
            first[row] = (pair_sum.pair.first, pair_sum.pair.second)[side]
            maps[row, : len(held)] = held
            slots[row, held] = range(len(held))
        return cls(fields, first, maps, slots)


class _Rows(NamedTuple):
    """The two `sides` of a data vector's rows, and their `weights` (row, slot, slot)."""

    sides: Sequence[_Side]
    weights: Reals

    @classmethod
    def of(cls, vector: DataVector, map_count: int) -> "_Rows":
        sides = [_Side.of(vector, side, map_count) for side in (0, 1)]
        weights = np.zeros((len(vector.rows), *(side.maps.shape[1] for side in sides)))
        for padded, (pair_sum, _) in zip(weights, vector.rows):
            padded[: len(pair_sum.maps[0]), : len(pair_sum.maps[1])] = pair_sum.weights
        return cls(sides, weights)

    def swapped(self) -> "_Rows":
        """Return the rows with the two sides of each spectrum exchanged."""
        return _Rows(self.sides[::-1], self.weights.swapaxes(1, 2))


class Wick:
    """Lists the `images` that a survey's covariance needs, and adds up their inner products.

    The `unshared` links join a map to itself where it is alike to no other.
    """

    def __init__(self, pairing: Pairing) -> None:
        fields = [[FIELDS.index(x) for x in held] for held in pairing.fields.values()]
        firsts = [maps[0] for maps in pairing.alike]
        blocks = [(False, Link(*ends)) for ends in product(firsts, firsts)]
        self.unshared = {Link(maps[0], maps[0]) for maps in pairing.alike if len(maps) == 1}
        blocks += [(True, link) for link in pairing.links]
        self.images = [
            BlockImage(is_noise, link, target_field, source_field)
            for is_noise, link in blocks
            for target_field, source_field in product(fields[link.target], fields[link.source])
        ]
        self._number = np.zeros((2, len(fields), len(fields), 3, 3), int)
        for number, (is_noise, link, *ends) in enumerate(self.images):
            self._number[int(is_noise), *link, *ends] = number
        # Route k takes each map to the k-th that its noise is linked to. -1 stands for no map.
        linked = [[t for t, source in pairing.links if source == s] for s in range(len(fields))]
        self._routes = np.full((max(map(len, linked)), len(fields) + 1), -1)
        for source, targets in enumerate(linked):
            self._routes[: len(targets), source] = targets

    def _terms(self, a: _Rows, b: _Rows) -> Iterator[tuple[Reals, Indices, Indices, Indices]]:
        """Yield (weight, element, left image, right image) of <X_ca, X_db>, with c and d in `b`.

        Each of the two blocks goes by a route of the noise, or through the sky (None).
        """
        for routes in product([None, *self._routes], repeat=2):
            is_joined = np.ones((len(a.weights),) * 2, bool)
            for route, source, target in zip(routes, a.sides, b.sides):
                if route is not None:
                    is_joined &= (target.slots >= 0)[:, route[source.maps]].any(axis=2).T
            row, column = np.nonzero(is_joined)
            images, slots = [], []
            for route, source, target in zip(routes, a.sides, b.sides):
                if route is None:  # all slots see one sky, for which the first stands
                    targets, sources = target.first[column, None], source.first[row, None]
                    slots.append(np.zeros_like(targets))
                else:
                    sources = source.maps[row]
                    targets = route[sources]
                    slots.append(target.slots[column[:, None], targets])
                fields = target.fields[column, None], source.fields[row, None]
                images.append(self._number[int(route is not None), targets, sources, *fields])
            through_sky = tuple(side + 1 for side in (0, 1) if routes[side] is None)
            first, second = (rows.weights.sum(through_sky, keepdims=True) for rows in (a, b))
            second = second[column[:, None, None], slots[0][:, :, None], slots[1][:, None]]
            weights = first[row] * second * ((slots[0][:, :, None] >= 0) & (slots[1][:, None] >= 0))
            n, left, right = np.nonzero(np.abs(weights) > 1e-14)
            element = row[n] * len(a.weights) + column[n]
            yield weights[n, left, right], element, images[0][n, left], images[1][n, right]

    def matrix(self, vector: DataVector) -> sparse.csr_array:
        """Return the matrix (row x row, image x image) from inner products to a covariance."""
        rows, count = _Rows.of(vector, self._number.shape[1]), len(self.images)
        total = sparse.csr_array((len(vector.rows) ** 2, count**2))
        for other in (rows, rows.swapped()):
            for weights, element, left, right in self._terms(rows, other):
                if len(weights):
                    total += sparse.csr_array(
                        (weights, (element, left * count + right)), total.shape
                    )
        return total


def wick_bytes(pairing: Pairing) -> float:
    """Estimate the memory for building the largest matrix, and for the inner products."""
    fields = list(pairing.fields.values())
    images = sum(len(fields[maps[0]]) for maps in pairing.alike) ** 2 + 9 * len(pairing.links)
    return 130 * len(pairing.pairs.rows) ** 2 + 8 * images**2
