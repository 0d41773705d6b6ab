"""Spectra and convolutions of a compact patch from a few of its orders m, exact to rounding.

Every k-th m alone describes k copies of the patch around the axis. In the correlation function, the
patch's own pairs of pixels lie below its diameter, and those between copies above their gap. A
smooth step between the two keeps the first. It has a band limit, by which that of the work rises.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import block_diag
from scipy.special import i0

from xpure.arrays import Complexes, Numbers, Reals, Spectra
from xpure.sphere.grids.grid import Grid, pixel_chunks
from xpure.sphere.transforms import wigner

# The step is the integral of a Kaiser-Bessel window, whose spectrum ends at exp(-SHARPNESS).
SHARPNESS, STEP_DEGREE = 30, 96
CHEAP_RISE = 0.04  # of the band limit; a wider step would save less than its nodes cost
WORTHWHILE = 0.6  # of the plain work
SMALLEST_LMAX = 256
WIDEST = 0.15  # of the sky: a larger patch is over 90 degrees across, and gains nothing
SAMPLED_PIXELS = 100_000


@cache
def _rising() -> Chebyshev:
    """From 0 at -1 to 1 at 1."""
    window = Chebyshev.interpolate(lambda x: i0(SHARPNESS * np.sqrt(1 - x * x)), STEP_DEGREE)
    integral = window.integ(lbnd=-1)
    return integral / integral(1)


@dataclass(frozen=True)
class MDecimation:
    """Takes every `stride`-th m. The step falls from `inner` to `outer`, in radians."""

    stride: int
    inner: float
    outer: float

    @property
    def rise(self) -> int:
        """How much further than the wanted l the multipoles have to reach."""
        return int(np.ceil(2 * SHARPNESS / (self.outer - self.inner)))

    def _step(self, theta: Reals) -> Reals:
        x = 2 * (self.outer - theta) / (self.outer - self.inner) - 1
        return _rising()(x.clip(-1, 1))

    def quadrature(self, degree: int) -> tuple[Reals, Reals]:
        """That of `wigner`, with the step in its weights, and without the nodes beyond it."""
        theta, weight = wigner.quadrature(degree + self.rise)
        kept = theta < self.outer
        return theta[kept], weight[kept] * self.stride * self._step(theta[kept])

    def _stepped(self, series: Reals, indices: tuple[int, int]) -> Reals:
        """Rows of a series in d^l, times the step and the stride. The result ends `rise` lower."""
        top = series.shape[1] - 1
        # What lies beyond the step is taken off, as the small angles would bring far more rounding.
        theta, weight = wigner.quadrature(2 * top)
        theta, weight = theta[theta > self.inner], weight[theta > self.inner]
        xi = wigner.series(series, *indices, theta) * weight * (1 - self._step(theta))
        beyond = wigner.project(xi, *indices, top - self.rise, theta)
        return self.stride * (series[:, : -self.rise] - beyond * (np.arange(beyond.shape[1]) + 0.5))

    def factor(self, plain: Spectra, spin: int) -> Spectra:
        """On these orders, and to l + rise, it does to the patch what `plain` does on all.

        That is, to take a scalar's multipoles to the E of a field with this spin.
        """
        modes = 2.0 * np.arange(len(plain) + 2 * self.rise) + 1
        series = modes * np.pad(plain, (0, 2 * self.rise))
        return self._stepped(series[None], (spin, 0))[0] / modes[: -self.rise]

    def own_spectra(self, power: Spectra, spins: Sequence[int]) -> Spectra:
        """The patch's sums over all m, from `power`: (component, component, l + rise).

        The components are those of fields with these spins: one for spin 0, else E and B.
        """
        # E + iB and E - iB have the spins s and -s, and so a correlation function each.
        signed = [s for spin in spins for s in dict.fromkeys((spin, -spin))]
        mixing = block_diag(*([[1, 1j], [1, -1j]] if spin else [[1]] for spin in spins))
        mixed, groups = _in_basis(mixing, power), defaultdict(list)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(signed), 2):
            groups[wigner.canonical(a, b)[1]].append((i, j))
        result = np.empty_like(mixed[..., : -self.rise])
        for indices, pairs in groups.items():
            i, j = np.transpose(pairs)
            rows = np.vstack([mixed[i, j].real, mixed[i, j].imag])
            real, imaginary = np.split(self._stepped(rows, indices), 2)
            result[j, i], result[i, j] = real - 1j * imaginary, real + 1j * imaginary
        return _in_basis(np.linalg.inv(mixing), result).real


def _in_basis(matrix: Complexes, power: Numbers) -> Complexes:
    return matrix.conj() @ np.tensordot(matrix, power, 1)


class _Extent(NamedTuple):
    """A cap that holds the grid, and its range of longitude. The sines are of colatitudes."""

    radius: float
    central_sine: float
    width: float
    least_sine: float

    def gap(self, stride: int) -> float:
        """At most the distance to the nearest copy."""
        if stride == 1:
            return np.pi
        between_caps = 2 * np.arcsin(self.central_sine * np.sin(np.pi / stride)) - 2 * self.radius
        between_wedges = 2 * np.arcsin(self.least_sine * np.sin(np.pi / stride - self.width / 2))
        return float(max(between_caps, between_wedges))

    @classmethod
    def of(cls, grid: Grid) -> "_Extent":
        """Any centre is safe, so a sample gives two to choose from: its mean and its middle."""
        sample = grid.sample(grid.total // SAMPLED_PIXELS | 1)
        centres = np.array([sample.sum(axis=0), sample.min(axis=0) + sample.max(axis=0)])
        centres /= np.linalg.norm(centres, axis=1, keepdims=True).clip(1e-300)
        cosines = np.ones(2)
        for part in pixel_chunks(grid.size):
            products = np.einsum("pi,ci->cp", grid.vectors(part), centres)  # rounds alike in a team
            cosines = np.minimum(cosines, products.min(axis=1))
        cosines = np.min(grid.team.collect(cosines), axis=0)
        return cls(
            float(np.arccos(cosines.max().clip(-1, 1))) + 1e-6,
            float(np.hypot(*centres[cosines.argmax(), :2]).clip(0, 1)),
            grid.longitude_range[1],
            float(np.sin(grid.all_rings.theta).min()),
        )


_EXTENTS = WeakKeyDictionary[Grid, _Extent]()


def decimation_for(grid: Grid, lmax: int, *, for_nodes: bool = False) -> MDecimation | None:
    """The one that saves most work up to lmax. A stride of 1 serves only to save nodes."""
    if lmax < SMALLEST_LMAX or grid.sky_fraction() > WIDEST:
        return None
    if grid not in _EXTENTS:
        _EXTENTS[grid] = _Extent.of(grid)
    extent, found, stride = _EXTENTS[grid], [], 1
    diameter, widest = 2 * extent.radius, min(2 * SHARPNESS / (CHEAP_RISE * lmax), 1)
    while (gap := extent.gap(stride)) > diameter:
        found.append(MDecimation(stride, diameter, min(gap, diameter + widest)))
        stride += 1

    def work(own: MDecimation) -> float:
        return (1 + own.rise / lmax) ** 2 / own.stride

    best = min(found, key=work, default=None)
    if best is None or work(best) < WORTHWHILE:
        return best
    return found[0] if for_nodes and found[0].outer < WORTHWHILE * np.pi else None


def orders_for(decimation: MDecimation | None, lmax: int) -> tuple[int, int]:
    """How far the multipoles have to reach, and the stride of their m."""
    return (lmax + decimation.rise, decimation.stride) if decimation else (lmax, 1)
