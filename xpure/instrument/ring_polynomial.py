"""A polynomial in longitude, fitted out of each ring, as a scan at constant elevation does."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from xpure.arrays import Flags, Map, Pixels, Reals
from xpure.digest import digest
from xpure.instrument.filters import Filter
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import Stokes


def _orthonormal(pixels: Pixels, longitudes: Reals, length: int, degree: int) -> Reals:
    """(polynomial, pixel) on some pixels of a ring that has `length` in all."""
    order = np.argsort(longitudes)
    gaps = (pixels[order] - np.roll(pixels[order], 1)) % length
    x = (longitudes - longitudes[order[gaps.argmax()]]) % (2 * np.pi)
    x = 2 * x / (x.max() or 1) - 1
    return np.linalg.qr(legendre.legvander(x, min(degree, len(x) - 1)))[0].T


def _basis(grid: Grid, inside: Flags, degree: int) -> sparse.csr_array:
    """(polynomial, pixel) of all rings."""
    places, own = np.flatnonzero(inside), grid.subset(inside)
    rings, values, columns = own.rings, list[Reals](), []
    for start, stop, length in zip(rings.bounds, rings.bounds[1:], rings.nphi):
        part = slice(start, stop)
        rows = _orthonormal(own.pixels[part], own.longitudes(part), int(length), degree)
        values += list(rows)
        columns += [places[part]] * len(rows)
    if not values:
        return sparse.csr_array((0, grid.size))
    ends = np.cumsum([0, *map(len, values)])
    shape = len(values), grid.size
    return sparse.csr_array((np.concatenate(values), np.concatenate(columns), ends), shape)


@dataclass(frozen=True, eq=False)
class RingPolynomial(Filter):
    """Longitudes count from a ring's widest gap, or from 0. `bases` go by "T" and "P"."""

    bases: Mapping[str, sparse.csr_array]
    name: str

    @classmethod
    def over(cls, grid: Grid, inside: Mapping[str, Flags], degree: int) -> "RingPolynomial":
        """Fitted to the pixels `inside`, for "T" and for "P". Others pass as they are."""
        keys = {part: digest(grid.team.parted(flags)) for part, flags in inside.items()}
        distinct = {key: inside[part] for part, key in keys.items()}
        bases = {key: _basis(grid, flags, degree) for key, flags in distinct.items()}
        return cls({part: bases[key] for part, key in keys.items()}, digest("rings", keys, degree))

    @property
    def key(self) -> str:
        return self.name

    @property
    def nbytes(self) -> int:
        return 16 * max(basis.nnz for basis in self.bases.values())

    def _subtracted(self, part: str, values: Map) -> Map:
        if part not in self.bases or not values.size:
            return values
        basis, rows = self.bases[part], values.reshape(-1, values.shape[-1])
        result = np.empty_like(rows)
        for row, out in zip(rows, result):
            components = np.ascontiguousarray(row).view(float).reshape(len(row), -1)
            np.subtract(row, (basis.T @ (basis @ components)).view(row.dtype)[:, 0], out=out)
        return result.reshape(values.shape)

    def apply(self, maps: Stokes) -> Stokes:
        return maps.each(self._subtracted)

    def transpose(self, maps: Stokes) -> Stokes:
        return self.apply(maps)
