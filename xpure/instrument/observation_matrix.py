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
    """`rows` and `columns` say where those of `matrix` stand among the T, Q and U of `size` pixels.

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
        probe = np.random.default_rng(0).uniform(1, 2, len(self.columns))
        from_t, in_t = self.columns < self.size, self.rows < self.size
        to_p, to_t = (self.matrix @ (probe * own) for own in (from_t, ~from_t))
        return len(self.parts) > 1 and bool(to_p[~in_t].any() or to_t[in_t].any())

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes + self.matrix.indices.nbytes

    def times(self, stacked: Reals, *, transposed: bool = False) -> Reals:
        """On (..., 3, pixel)."""
        source, target = (self.rows, self.columns) if transposed else (self.columns, self.rows)
        flat = stacked.reshape(-1, 3 * self.size)
        result = np.zeros_like(flat)
        result[:, target] = ((self.matrix.T if transposed else self.matrix) @ flat[:, source].T).T
        return result.reshape(stacked.shape)

    def apply(self, maps: Stokes) -> Stokes:
        return Stokes.unstacked(self.times(maps.stacked()), self.parts)

    def transpose(self, maps: Stokes) -> Stokes:
        return Stokes.unstacked(self.times(maps.stacked(), transposed=True), self.parts)

    def on_noise(self, noise: Noise) -> "MapMakerNoise":
        return MapMakerNoise(self, noise)


def _in_pixels(matrices: Reals, stacked: Reals) -> Reals:
    return np.einsum("ijp,jp->ip", matrices, stacked)


@dataclass(frozen=True, eq=False)
class MapMakerNoise:
    """The symmetric part of R N for white noise. A red part goes through R as the sky does."""

    filter: ObservationMatrix
    noise: Noise

    @cached_property
    def _covariance(self) -> Reals:
        """N (3, 3, pixel), with 0 beyond the rows of R."""
        seen = np.zeros((3, self.filter.size))
        seen.flat[self.filter.rows] = 1
        rows = zip(self.noise.covariance.matrix(), seen)
        return np.array([[n * a * b for n, b in zip(row, seen)] for row, a in rows])

    @cached_property
    def _roots(self) -> tuple[Reals, Reals]:
        """Of N, and of its pseudo-inverse."""
        values, vectors = np.linalg.eigh(np.moveaxis(self._covariance, 2, 0))
        root = np.sqrt(np.where(values > 1e-12 * values[:, -1:], values, 0))
        inverse = np.divide(1, root, where=root > 0, out=np.zeros_like(root))
        first, second = (np.einsum("pik,pk,pjk->ijp", vectors, f, vectors) for f in (root, inverse))
        return first, second

    @cached_property
    def _red(self) -> FilteredNoise | None:
        if not isinstance(self.noise, ColouredNoise):
            return None
        return FilteredNoise(replace(self.noise, has_white=False), self.filter)

    def _whitened(self, stacked: Reals, *, transposed: bool = False) -> Reals:
        """S = N^-1/2 R N^1/2, or its transpose."""
        first, last = self._roots[::-1] if transposed else self._roots
        return _in_pixels(
            last, self.filter.times(_in_pixels(first, stacked), transposed=transposed)
        )

    @cached_property
    def asymmetry(self) -> float:
        """Of S, relative to its size. It is 0 if N is the map-maker's, up to a factor."""
        probe = np.random.default_rng(0).standard_normal((3, self.filter.size))
        there, back = (self._whitened(probe, transposed=own) for own in (False, True))
        return float(np.linalg.norm(there - back) / (np.linalg.norm(there + back) or 1))

    def _symmetric(self, stacked: Reals) -> Reals:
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
        """The square root of S, by Clenshaw's sum of a Chebyshev series."""
        low, high = self._range
        middle, half = (high + low) / 2, (high - low) / 2
        nodes = chebyshev.chebpts1(ROOT_DEGREE + 1)
        series = chebyshev.chebfit(nodes, np.sqrt((middle + half * nodes).clip(0)), ROOT_DEGREE)

        def scaled(values: Reals) -> Reals:
            return (self._symmetric(values) - middle * values) / half

        last, current = 0 * stacked, series[-1] * stacked
        for coefficient in series[-2:0:-1]:
            last, current = current, coefficient * stacked + 2 * scaled(current) - last
        return series[0] * stacked + scaled(current) - last

    def added_to(self, maps: Stokes, generator: np.random.Generator, threads: int) -> Stokes:
        unit = generator.standard_normal((3, self.filter.size))
        white = _in_pixels(self._roots[0], self._root_times(unit))
        maps += Stokes.unstacked(white, self.filter.parts)
        return maps if self._red is None else self._red.added_to(maps, generator, threads)

    def apply(self, maps: Stokes, threads: int) -> Stokes:
        stacked, times = maps.stacked(), self.filter.times
        there = times(_in_pixels(self._covariance, stacked))
        back = _in_pixels(self._covariance, times(stacked, transposed=True))
        white = Stokes.unstacked((there + back) / 2, self.filter.parts)
        return white if self._red is None else white + self._red.apply(maps, threads)
