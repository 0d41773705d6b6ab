"""The expected pseudo-BB of a band as a quadratic form in its windows.

    A = mean weight^2 (Y S Y^T + noise)        (Smith & Zaldarriaga 2007, section V)

A vector is (5, pixels): W0, Re W1, Im W1, Re W2, Im W2, each times the `share` of its pixel.
Windows enter every sum with their pixels' weights, so in these terms all grids look alike.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from xpure.arrays import Multipoles, RealMap, Spectra
from xpure.estimator.coupling import COLUMN_SPINS, row_functions, terms_of
from xpure.estimator.design import spin_weight
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance
from xpure.sphere.transforms import wigner
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole

ROWS_OF_SPIN = (slice(0, 1), slice(1, 3), slice(3, 5))
NEGLECTED_SIGNAL = 0.02
SMALLEST_GAP = np.radians(20)


def copies_that_fit(grid: Grid) -> int:
    """How many copies of the patch fit around the axis, too far apart to affect each other."""
    width = grid.longitude_range[1]
    gap = max(width, SMALLEST_GAP / max(np.sin(grid.all_rings.theta).min(), 1e-3))
    return max(int(2 * np.pi / (width + gap)), 1)


def signal_kernels(row: Spectra, ee: Spectra, bb: Spectra, lmax: int) -> tuple[Spectra, Spectra]:
    """S on (w0, E1, E2) and on (B1, B2): (3, 3, L) and (2, 2, L).

    `row` holds the band's P_bl; `ee` and `bb` are C_l with the beam.
    """
    theta, weight = wigner.quadrature(len(row) + len(ee) + lmax)
    modes = (2 * np.arange(len(ee)) + 1) / (4 * np.pi)
    total = {}
    for kind, spectrum in (("plus", ee + bb), ("minus", ee - bb)):
        xi = wigner.series((modes * spectrum)[None], *COLUMN_SPINS[kind], theta)[0]
        groups = defaultdict(list)
        terms = terms_of(kind, range(3), range(3))
        for term, function in row_functions(row[None], terms, theta).items():
            sign, spins = wigner.canonical(*term.window_spins)
            groups[spins].append((term, sign * term.sign * function[0] * xi * weight / 2))
        total[kind] = np.empty((3, 3, lmax + 1))
        for spins, members in groups.items():
            values = wigner.project(np.array([v for _, v in members]), *spins, lmax, theta)
            for (term, _), value in zip(members, values):
                k, j = map(abs, term.window_spins)
                total[kind][k, j] = (-1) ** (k + j) * value
    gradient = (total["plus"] - total["minus"]) / 2
    # The scalar multipoles enter as -w0, the sign that ducc0 gives the other spins.
    gradient[0, 1:] *= -1
    gradient[1:, 0] *= -1
    return gradient, (total["plus"] + total["minus"])[1:, 1:] / 2


class Objective:
    """x . apply(x) is the expected pseudo-BB, binned with `row`, signal plus noise.

    Two short cuts cost little, and cannot bias anything, as the coupling is exact for any window.
    With `copies` > 1 only every such m is kept, which describes as many copies of the patch. With
    `neglect` > 0 the highest L, above `least_lmax`, are dropped while the signal that they
    bring stays below that fraction of the noise.

    `excess` holds EE and BB of coloured noise, in units of the white level in each pixel. It counts
    as a second signal, seen through the windows times the root of that level.
    """

    def __init__(
        self,
        grid: Grid,
        row: Spectra,
        ee: Spectra,
        bb: Spectra,
        noise: PixelCovariance,
        *,
        excess: Spectra | None = None,
        copies: int = 1,
        neglect: float = 0.0,
        least_lmax: int = 2,
        threads: int = 1,
    ) -> None:
        self.grid, self.copies, self.threads = grid, copies, threads
        self.share = grid.weights() / grid.sphere.mean_weight
        self.scale = grid.sphere.mean_weight**2
        reach = max(len(row) + len(ee) - 2, least_lmax)
        # The solver magnifies rounding, which would otherwise depend on the number of threads.
        with threadpool_limits(1):
            self.gradient, self.curl = signal_kernels(row, ee, bb, reach)
            self.coloured: tuple[Spectra, ...] = (
                () if excess is None else signal_kernels(row, excess[0], excess[1], reach)
            )
        self.noise_weights = [
            np.sum(row * spin_weight(2 - k, len(row) - 1) ** 2) * self.scale / (4 * np.pi)
            for k in range(3)
        ]
        self.variance = np.broadcast_to(noise.variance("P"), grid.size)
        self.anisotropy = (noise["QQ"] - noise["UU"]) / 2, noise["QU"]
        self.level = self.variance * grid.weights()
        terms = self._signal_diagonal(self.gradient, self.curl)
        if self.coloured:
            terms += grid.team.min(self.level) * self._signal_diagonal(*self.coloured)
        tail = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]
        matters = (
            tail > neglect * grid.team.min(self.variance) * np.array(self.noise_weights)[:, None]
        )
        self.lmax = int(np.flatnonzero(matters.any(axis=0)).max(initial=least_lmax))
        self.gradient = self.gradient[..., : self.lmax + 1]
        self.curl = self.curl[..., : self.lmax + 1]
        self.coloured = tuple(kernel[..., : self.lmax + 1] for kernel in self.coloured)
        self.blocks = blocks_of(grid, self.lmax, copies)

    def _signal_diagonal(self, gradient: Spectra, curl: Spectra) -> Spectra:
        """What each L adds to the diagonal of A, for W0, W1 and W2: (3, L)."""
        diagonal = np.einsum("kkl->kl", gradient).copy()
        diagonal[1:] = (diagonal[1:] + np.einsum("kkl->kl", curl)) / 2
        modes = (2 * np.arange(diagonal.shape[1]) + 1) / (4 * np.pi)
        return diagonal * modes * self.scale

    def analyse(self, maps: RealMap, spin: int) -> Iterator[Multipoles]:
        return analyse(
            self.grid,
            whole(maps),
            spin,
            self.lmax,
            self.blocks,
            threads=self.threads,
            weighted=False,
        )

    def synthesise(self, multipoles: list[Multipoles], spin: int) -> RealMap:
        maps = synthesise(self.grid, multipoles, spin, self.lmax, self.blocks, threads=self.threads)
        maps *= self.copies
        return maps

    def _signal(self, x: RealMap, gradient: Spectra, curl: Spectra) -> RealMap:
        streams = [self.analyse(x[rows], spin) for spin, rows in enumerate(ROWS_OF_SPIN)]
        mixed: list[list[Multipoles]] = [[], [], []]
        for block, w0, w1, w2 in zip(self.blocks, *streams):
            s_e, s_b = gradient[..., block.start :], curl[..., block.start :]
            e = [s[0] * w0[0] + s[1] * w1[0] + s[2] * w2[0] for s in s_e]
            b = [s[0] * w1[1] + s[1] * w2[1] for s in s_b]
            for spin, parts in enumerate(([e[0]], [e[1], b[0]], [e[2], b[1]])):
                mixed[spin].append(np.array(parts))
        result = np.empty_like(x)
        for spin, rows in enumerate(ROWS_OF_SPIN):
            result[rows] = self.synthesise(mixed.pop(0), spin) * self.scale
        return result

    def apply(self, x: RealMap) -> RealMap:
        result = self._signal(x, self.gradient, self.curl)
        if self.coloured:
            result += np.sqrt(self.level) * self._signal(np.sqrt(self.level) * x, *self.coloured)
        for spin, rows in enumerate(ROWS_OF_SPIN):
            result[rows] += self.noise_weights[spin] * self.variance * x[rows]
        stretch, shear = self.anisotropy
        result[3] -= self.noise_weights[2] * (stretch * x[3] + shear * x[4])
        result[4] -= self.noise_weights[2] * (shear * x[3] - stretch * x[4])
        return result

    def diagonal(self) -> RealMap:
        signal = self._signal_diagonal(self.gradient, self.curl).sum(axis=1)
        total = signal[:, None] + np.outer(self.noise_weights, self.variance)
        if self.coloured:
            total += np.outer(self._signal_diagonal(*self.coloured).sum(axis=1), self.level)
        return total[[0, 1, 1, 2, 2]]
