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
    """Return orthonormal polynomials (polynomial, pixel) on some of a ring's `length` pixels."""
    order = np.argsort(longitudes)
    gaps = (pixels[order] - np.roll(pixels[order], 1)) % length
    x = (longitudes - longitudes[order[gaps.argmax()]]) % (2 * np.pi)
    x = 2 * x / x.max() - 1 if x.any() else x - 1
    return np.linalg.qr(legendre.legvander(x, min(degree, len(x) - 1))).Q.T


def _basis(grid: Grid, inside: Flags, degree: int) -> sparse.csr_array:
    """Return the orthonormal polynomials of all rings, on pixels `inside`: (polynomial, pixel)."""
    places, fitted = np.flatnonzero(inside), grid.subset(inside)
    values: list[Reals] = []
    columns = []
    for start, stop, length in zip(fitted.rings.bounds, fitted.rings.bounds[1:], fitted.rings.nphi):
        ring = slice(start, stop)
        rows = _orthonormal(fitted.pixels[ring], fitted.longitudes(ring), int(length), degree)
        values += list(rows)
        columns += [places[ring]] * len(rows)
    ends = np.cumsum([0, *map(len, values)])
    return sparse.csr_array(  # a member may have no ring at all
        (np.concatenate([[], *values]), np.concatenate([np.empty(0, int), *columns]), ends),
        shape=(len(values), grid.size),
    )


@dataclass(frozen=True, eq=False)
class RingPolynomial(Filter):
    """Removes from each ring its least-squares polynomial in longitude.

    Longitudes count from a ring's widest gap, or from 0. `bases` go by "T" and "P".
    """

    bases: Mapping[str, sparse.csr_array]
    name: str

    @classmethod
    def over(cls, grid: Grid, inside: Mapping[str, Flags], degree: int) -> "RingPolynomial":
        """Build the filter that fits the pixels `inside`, for "T" and "P". Others stay the same."""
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
        """Return maps (..., pixel) of "T" or "P", less their projection on its basis."""
        if part not in self.bases or not values.size:
            return values
        basis, rows = self.bases[part], values.reshape(-1, values.shape[-1])
        result = np.empty_like(rows)
        for row, out in zip(rows, result):
            components = np.ascontiguousarray(row).view(float).reshape(len(row), -1)
            np.subtract(row, (basis.T @ (basis @ components)).view(row.dtype)[:, 0], out=out)
        return result.reshape(values.shape)

    def apply(self, maps: Stokes) -> Stokes:
        """Return the maps less their fitted polynomials."""
        return maps.each(self._subtracted)

    transpose = apply  # an orthogonal projection is symmetric
