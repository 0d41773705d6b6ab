"""A map-maker's observation matrix R, and the noise in its maps.

R stands for a projection of the time streams, and is no projection itself. With N the map-maker's
own covariance, N^-1 R is symmetric, and white noise ends up with the covariance R N.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from xpure.arrays import Indices, Reals
from xpure.digest import digest
from xpure.instrument.coloured_noise import ColouredNoise
from xpure.instrument.filters import Filter, FilteredNoise
from xpure.instrument.noise import Noise
from xpure.sphere.stokes import Stokes

ROOT_DEGREE = 32  # the square of this polynomial is within 1e-3 of its argument
SYMMETRIC = 1e-5  # as far as single precision tells


@dataclass(frozen=True, eq=False)
class ObservationMatrix(Filter):
    """The filter R, as a sparse `matrix`.

    `rows` and `columns` say where the matrix's own stand among the T, Q and U of `size` pixels.
    `parts` are those of "T" and "P" that the map has.
    """

    matrix: sparse.csr_array
    rows: Indices
    columns: Indices
    size: int
    parts: str

    @cached_property
    def key(self) -> str:
        matrix = self.matrix
        return digest(
            matrix.data, matrix.indices, matrix.indptr, self.rows, self.columns, self.size
        )

    @cached_property
    def mixes(self) -> bool:
        """Whether R takes any T into Q and U, or those into T, as a random vector shows."""
        probe = np.random.default_rng(0).uniform(1, 2, len(self.columns))
        from_t, in_t = self.columns < self.size, self.rows < self.size
        of_t, of_p = (self.matrix @ (probe * columns) for columns in (from_t, ~from_t))
        return len(self.parts) > 1 and bool(of_t[~in_t].any() or of_p[in_t].any())

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes + self.matrix.indices.nbytes

    def times(self, stacked: Reals, *, transposed: bool = False) -> Reals:
        """Apply R, or its transpose, to T, Q and U as one array (..., 3, pixel)."""
        source, target = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        matrix = self.matrix.T if transposed else self.matrix
        flat = stacked.reshape(-1, 3 * self.size)
        result = np.zeros_like(flat)
        result[:, target] = (matrix @ flat[:, source].T).T
        return result.reshape(stacked.shape)

    def apply(self, maps: Stokes) -> Stokes:
        """Return R times the maps."""
        return Stokes.unstacked(self.times(maps.stacked()), self.parts)

    def transpose(self, maps: Stokes) -> Stokes:
        """Return R^T times the maps."""
        return Stokes.unstacked(self.times(maps.stacked(), transposed=True), self.parts)

    def on_noise(self, noise: Noise) -> "MapMakerNoise":
        """Return the noise in the map-maker's maps, which has the covariance R N."""
        return MapMakerNoise(self, noise)


def _in_pixels(matrices: Reals, stacked: Reals) -> Reals:
    """Multiply T, Q and U (3, pixel) by a matrix in each pixel, (3, 3, pixel)."""
    return np.einsum("ijp,jp->ip", matrices, stacked)


@dataclass(frozen=True, eq=False)
class MapMakerNoise:
    """Noise in a map-maker's maps: its white part has the symmetric part of R N as covariance.

    A red part goes through R as the sky does.
    """

    filter: ObservationMatrix
    noise: Noise

    @cached_property
    def _covariance(self) -> Reals:
        """N as (3, 3, pixel), with 0 beyond the rows of R."""
        seen = np.zeros((3, self.filter.size))
        seen.flat[self.filter.rows] = 1
        rows = zip(self.noise.covariance.matrix(), seen)
        return np.array([[n * a * b for n, b in zip(row, seen)] for row, a in rows])

    @cached_property
    def _roots(self) -> list[Reals]:
        """N^1/2, and the root of the pseudo-inverse of N: each (3, 3, pixel)."""
        values, vectors = np.linalg.eigh(np.moveaxis(self._covariance, 2, 0))
        root = np.sqrt(np.where(values > 1e-12 * values[:, -1:], values, 0))
        inverse = np.divide(1, root, where=root > 0, out=np.zeros_like(root))
        return [np.einsum("pik,pk,pjk->ijp", vectors, f, vectors) for f in (root, inverse)]

    @cached_property
    def _red(self) -> FilteredNoise | None:
        """The filtered red part of the noise, if it has one."""
        if not isinstance(self.noise, ColouredNoise):
            return None
        return FilteredNoise(replace(self.noise, has_white=False), self.filter)

    def _whitened(self, stacked: Reals, *, transposed: bool = False) -> Reals:
        """Apply S = N^-1/2 R N^1/2, or its transpose, to (3, pixel)."""
        first, last = self._roots[::-1] if transposed else self._roots
        return _in_pixels(
            last, self.filter.times(_in_pixels(first, stacked), transposed=transposed)
        )

    @cached_property
    def asymmetry(self) -> float:
        """The asymmetry of S over its size. It is 0 if N is the map-maker's, up to a factor."""
        probe = np.random.default_rng(0).standard_normal((3, self.filter.size))
        there, back = self._whitened(probe), self._whitened(probe, transposed=True)
        odd, even = np.linalg.norm(there - back), np.linalg.norm(there + back)
        return float(odd / even if even else odd)

    def _symmetric(self, stacked: Reals) -> Reals:
        """Apply the symmetric part of S."""
        if self.asymmetry < SYMMETRIC:
            return self._whitened(stacked)
        return (self._whitened(stacked) + self._whitened(stacked, transposed=True)) / 2

    @cached_property
    def _range(self) -> tuple[float, float]:
        """Round numbers that hold the eigenvalues of S: 0 and a little over 1 for a true R."""
        size = 3 * self.filter.size
        # The tolerance is relative, so a shift keeps the eigenvalues away from 0.
        shifted = LinearOperator(
            (size, size), lambda x: self._symmetric(x.reshape(3, -1)).ravel() + 4 * x.ravel()
        )
        start = np.random.default_rng(0).standard_normal(size)
        low, high = np.sort(eigsh(shifted, 2, which="BE", v0=start, tol=1e-3)[0]) - 4
        return min(np.floor(60 * low + 0.05) / 50, 0), np.ceil(10 * high + 0.5) / 10

    def _root_times(self, stacked: Reals) -> Reals:
        """Apply the square root of S, by Clenshaw's sum of a Chebyshev series."""
        low, high = self._range
        middle, half = (high + low) / 2, (high - low) / 2
        nodes = chebyshev.chebpts1(ROOT_DEGREE + 1)
        series = chebyshev.chebfit(nodes, np.sqrt((middle + half * nodes).clip(0)), ROOT_DEGREE)

        def scaled(values: Reals) -> Reals:
            return (self._symmetric(values) - middle * values) / half

        last, current = np.zeros_like(stacked), series[-1] * stacked
        for coefficient in series[-2:0:-1]:
            last, current = current, coefficient * stacked + 2 * scaled(current) - last
        return series[0] * stacked + scaled(current) - last

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        """Return new maps, with one realisation added. Its white part is N^1/2 S^1/2 z."""
        unit = generator.standard_normal((3, self.filter.size))
        white = _in_pixels(self._roots[0], self._root_times(unit))
        maps += Stokes.unstacked(white, self.filter.parts)
        return maps if self._red is None else self._red.added_to(maps, generator, threads)

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        """Multiply maps by (R N + N R^T) / 2, plus the covariance of the red part."""
        stacked = maps.stacked()
        there = self.filter.times(_in_pixels(self._covariance, stacked))
        back = _in_pixels(self._covariance, self.filter.times(stacked, transposed=True))
        white = Stokes.unstacked((there + back) / 2, self.filter.parts)
        return white if self._red is None else white + self._red.apply(maps, threads)
