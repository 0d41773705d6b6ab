"""m decimation: spectra and convolutions of a compact patch from every k-th m, exact to rounding.

Every k-th m alone describes k copies of the patch around the axis. In the correlation function, the
patch's own pairs of pixels lie below its diameter, and those between copies above their gap. A
smooth step between the two keeps the first. It has a band limit, by which that of the work rises.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, count, takewhile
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
    """Return the shape of the step: a polynomial that rises from 0 at -1 to 1 at 1."""
    window = Chebyshev.interpolate(lambda x: i0(SHARPNESS * np.sqrt(1 - x * x)), STEP_DEGREE)
    integral = window.integ(lbnd=-1)
    return integral / integral(1)


@dataclass(frozen=True)
class MDecimation:
    """The use of every `stride`-th m, with a step that falls from `inner` to `outer` radians."""

    stride: int
    inner: float
    outer: float

    @property
    def rise(self) -> int:
        """How much further than the wanted l the multipoles have to reach."""
        return int(np.ceil(2 * SHARPNESS / (self.outer - self.inner)))

    def _step(self, theta: Reals) -> Reals:
        """Return the step at these separations: 1 up to `inner`, and 0 from `outer` on."""
        x = 2 * (self.outer - theta) / (self.outer - self.inner) - 1
        return _rising()(x.clip(-1, 1))

    def quadrature(self, degree: int) -> tuple[Reals, Reals]:
        """Return the nodes of `wigner.quadrature` inside the step, and weights that include it.

        The weights include the stride too.
        """
        theta, weight = wigner.quadrature(degree + self.rise)
        kept = theta < self.outer
        return theta[kept], weight[kept] * self.stride * self._step(theta[kept])

    def _stepped(self, series: Reals, indices: tuple[int, int]) -> Reals:
        """Multiply series in d^l_ab by the step and the stride, and return their new coefficients.

        `series` is (rows, l) and `indices` is (a, b). The result ends `rise` lower in l.
        """
        top = series.shape[1] - 1
        # What lies beyond the step is taken off, as the small angles would bring far more rounding.
        theta, weight = wigner.quadrature(2 * top)
        theta, weight = theta[theta > self.inner], weight[theta > self.inner]
        xi = wigner.series(series, *indices, theta) * weight * (1 - self._step(theta))
        beyond = wigner.project(xi, *indices, top - self.rise, theta)
        return self.stride * (series[:, : -self.rise] - beyond * (np.arange(beyond.shape[1]) + 0.5))

    def factor(self, plain: Spectra, spin: int) -> Spectra:
        """Return the factor in l that does to the patch, on these m, what `plain` does on all m.

        Both take a scalar's multipoles to the E of a field with this spin. The result reaches
        `rise` further in l than `plain`.
        """
        modes = 2.0 * np.arange(len(plain) + 2 * self.rise) + 1  # in each l
        series = modes * np.pad(plain, (0, 2 * self.rise))
        return self._stepped(series[None], (spin, 0))[0] / modes[: -self.rise]

    def covariance(self, plain: Spectra, first: Sequence[int], second: Sequence[int]) -> Spectra:
        """Return the C_l that give the patch, on these m, the covariance of `plain` on all m.

        Both are (component, component, l), between fields with the spins `first` and `second`. The
        result reaches `rise` further in l.
        """
        rows, columns, length = plain.shape
        modes = 2.0 * np.arange(length + 2 * self.rise) + 1  # in each l
        joint = np.zeros((rows + columns, rows + columns, len(modes)))
        joint[:rows, rows:, :length] = plain
        joint = self.own_spectra((joint + joint.swapaxes(0, 1)) * modes, [*first, *second])
        return joint[:rows, rows:] / modes[: -self.rise]

    def own_spectra(self, power: Spectra, spins: Sequence[int]) -> Spectra:
        """Recover the patch's sums over all m from `power`, the sums over every `stride`-th m.

        `power` is (component, component, l), and the result ends `rise` lower in l. The components
        are those of fields with these spins: one for spin 0, else E and B.
        """
        # E + iB and E - iB have the spins s and -s, and so a correlation function each.
        signed = [s for spin in spins for s in ((spin, -spin) if spin else (0,))]
        mixing = block_diag(*([[1, 1j], [1, -1j]] if spin else [[1]] for spin in spins))
        mixed = _in_basis(mixing, power)
        pairs_by_indices = defaultdict(list)
        for (i, a), (j, b) in combinations_with_replacement(enumerate(signed), 2):
            pairs_by_indices[wigner.canonical(a, b)[1]].append((i, j))
        result = np.empty_like(mixed[..., : -self.rise])
        for indices, pairs in pairs_by_indices.items():
            i, j = np.transpose(pairs)
            rows = np.vstack([mixed[i, j].real, mixed[i, j].imag])
            real, imaginary = np.split(self._stepped(rows, indices), 2)
            result[j, i], result[i, j] = real - 1j * imaginary, real + 1j * imaginary
        return _in_basis(np.linalg.inv(mixing), result).real


def _in_basis(matrix: Complexes, power: Numbers) -> Complexes:
    """Return the power (n, n, l) between the combinations of components that `matrix` makes."""
    return matrix.conj() @ np.tensordot(matrix, power, 1)


class _Extent(NamedTuple):
    """The size of a patch: a cap that holds it, and its `width` in longitude, in radians.

    The sines are those of the colatitudes of the cap's centre and of the ring nearest to a pole.
    """

    radius: float
    central_sine: float
    width: float
    least_sine: float

    def gap(self, stride: int) -> float:
        """Return a lower bound on the distance to the nearest of `stride` copies of the patch."""
        if stride == 1:
            return np.pi
        between_caps = 2 * np.arcsin(self.central_sine * np.sin(np.pi / stride)) - 2 * self.radius
        between_wedges = 2 * np.arcsin(self.least_sine * np.sin(np.pi / stride - self.width / 2))
        return float(max(between_caps, between_wedges))

    @classmethod
    def of(cls, grid: Grid) -> "_Extent":
        """Measure the extent of a grid. The call is collective.

        Any centre is safe for the cap, so a sample gives two to choose from: its mean and its
        middle.
        """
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


_EXTENTS: WeakKeyDictionary[Grid, _Extent] = WeakKeyDictionary()


def decimation_for(grid: Grid, lmax: int, *, for_nodes: bool = False) -> MDecimation | None:
    """Choose the m decimation that saves most work up to lmax, or None if none is worthwhile.

    With `for_nodes` it may have a stride of 1, which serves only to save quadrature nodes.
    """
    if lmax < SMALLEST_LMAX or grid.sky_fraction() > WIDEST:
        return None
    if grid not in _EXTENTS:
        _EXTENTS[grid] = _Extent.of(grid)
    extent = _EXTENTS[grid]
    diameter = 2 * extent.radius
    farthest = diameter + min(2 * SHARPNESS / (CHEAP_RISE * lmax), 1)
    strides = takewhile(lambda stride: extent.gap(stride) > diameter, count(1))
    found = [MDecimation(stride, diameter, min(extent.gap(stride), farthest)) for stride in strides]

    def work(decimation: MDecimation) -> float:
        return (1 + decimation.rise / lmax) ** 2 / decimation.stride

    best = min(found, key=work, default=None)
    if best is None or work(best) < WORTHWHILE:
        return best
    return found[0] if for_nodes and found[0].outer < WORTHWHILE * np.pi else None


def orders_for(decimation: MDecimation | None, lmax: int) -> tuple[int, int]:
    """Return how far in l the multipoles have to reach for this lmax, and the stride of their m."""
    return (lmax + decimation.rise, decimation.stride) if decimation else (lmax, 1)
