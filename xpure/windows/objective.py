"""The expected pseudo-BB of a band as a quadratic form in its windows.

    A = mean weight^2 (Y S Y^T + noise)        (Smith & Zaldarriaga 2007, section V)

A vector is (5, pixels): W0, Re W1, Im W1, Re W2, Im W2, each times the `share` of its pixel.
Windows enter every sum with their pixels' weights, so in these terms all grids look alike.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from xpure.arrays import Multipoles, RealMap, Reals, Spectra
from xpure.estimator.coupling import COLUMN_SPINS, Term, row_functions, terms_of
from xpure.estimator.design import spin_weight
from xpure.sphere.grids.grid import Grid
from xpure.sphere.stokes import PixelCovariance
from xpure.sphere.transforms import wigner
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole

ROWS_OF_SPIN = (slice(0, 1), slice(1, 3), slice(3, 5))
NEGLECTED_SIGNAL = 0.02
SMALLEST_GAP = np.radians(20)


def copies_that_fit(grid: Grid) -> int:
    """Return how many copies of the patch fit around the axis, too far apart to interact."""
    width = grid.longitude_range[1]
    gap = max(width, SMALLEST_GAP / max(np.sin(grid.all_rings.theta).min(), 1e-3))
    return max(int(2 * np.pi / (width + gap)), 1)


def signal_kernels(row: Spectra, ee: Spectra, bb: Spectra, lmax: int) -> tuple[Spectra, Spectra]:
    """Compute S, the signal's part of the objective, for each multipole L of the windows.

    `row` holds the band's P_bl; `ee` and `bb` are C_l with the beam. The first kernel, (3, 3, L),
    acts on the windows' gradient multipoles (w0, E1, E2). The second, (2, 2, L), acts on their curl
    multipoles (B1, B2).
    """
    theta, weight = wigner.quadrature(len(row) + len(ee) + lmax)
    modes = (2 * np.arange(len(ee)) + 1) / (4 * np.pi)
    plus, minus = np.empty((2, 3, 3, lmax + 1))
    for kind, spectrum, kernel in (("plus", ee + bb, plus), ("minus", ee - bb, minus)):
        xi = wigner.series((modes * spectrum)[None], *COLUMN_SPINS[kind], theta)[0]
        # Terms that have the same d function are projected together.
        integrands: dict[tuple[int, int], dict[Term, Reals]] = defaultdict(dict)
        terms = terms_of(kind, range(3), range(3))
        for term, function in row_functions(row[None], terms, theta).items():
            sign, spins = wigner.canonical(*term.window_spins)
            integrands[spins][term] = sign * term.sign * function[0] * xi * weight / 2
        for spins, by_term in integrands.items():
            values = wigner.project(np.array(list(by_term.values())), *spins, lmax, theta)
            for term, value in zip(by_term, values):
                k, j = map(abs, term.window_spins)
                kernel[k, j] = (-1) ** (k + j) * value
    gradient = (plus - minus) / 2
    # The scalar multipoles enter as -w0, the sign that ducc0 gives the other spins.
    gradient[0, 1:] *= -1
    gradient[1:, 0] *= -1
    return gradient, (plus + minus)[1:, 1:] / 2


class Objective:
    """The matrix A of one band: x . apply(x) is its expected pseudo-BB, signal plus noise.

    `row` holds the band's P_bl; `ee` and `bb` are C_l with the beam.

    Two short cuts cost little, and cannot bias anything, as the coupling is exact for any window.
    With `copies` > 1 only every such m is kept, which describes as many copies of the patch. With
    `neglect` > 0 the highest L, above `least_lmax`, are dropped while the signal that they bring
    stays below that fraction of the noise.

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
        # What white noise of unit variance adds to the diagonal, for W0, W1 and W2.
        self.noise_weights = (
            np.array([np.sum(row * spin_weight(2 - k, len(row) - 1) ** 2) for k in range(3)])
            * self.scale
            / (4 * np.pi)
        )
        self.variance = np.broadcast_to(noise.variance("P"), grid.size)
        # Noise that is unequal or correlated between Q and U reaches only W2.
        self.stretch, self.shear = (noise["QQ"] - noise["UU"]) / 2, noise["QU"]
        self.level = self.variance * grid.weights()
        terms = self._signal_diagonal(self.gradient, self.curl)
        if self.coloured:
            terms += grid.team.min(self.level) * self._signal_diagonal(*self.coloured)
        tail = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1]  # the signal from each L upwards
        matters = tail > neglect * grid.team.min(self.variance) * self.noise_weights[:, None]
        self.lmax = int(np.flatnonzero(matters.any(axis=0)).max(initial=least_lmax))
        self.gradient = self.gradient[..., : self.lmax + 1]
        self.curl = self.curl[..., : self.lmax + 1]
        self.coloured = tuple(kernel[..., : self.lmax + 1] for kernel in self.coloured)
        self.blocks = blocks_of(grid, self.lmax, copies)

    def _signal_diagonal(self, gradient: Spectra, curl: Spectra) -> Spectra:
        """Return what each L adds to the diagonal of A, for W0, W1 and W2: (3, L)."""
        diagonal = np.einsum("kkl->kl", gradient).copy()
        diagonal[1:] = (diagonal[1:] + np.einsum("kkl->kl", curl)) / 2
        modes = (2 * np.arange(diagonal.shape[1]) + 1) / (4 * np.pi)
        return diagonal * modes * self.scale

    def analyse(self, maps: RealMap, spin: int) -> Iterator[Multipoles]:
        """Apply Y^T: the unweighted transform of a window, on the objective's l and m."""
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
        """Apply Y, times the number of copies, which makes up for the m that are left out."""
        maps = synthesise(self.grid, multipoles, spin, self.lmax, self.blocks, threads=self.threads)
        maps *= self.copies
        return maps

    def _signal(self, x: RealMap, gradient: Spectra, curl: Spectra) -> RealMap:
        """Apply the signal's part of A, mean weight^2 Y S Y^T, with these kernels for S."""
        streams = [self.analyse(x[rows], spin) for spin, rows in enumerate(ROWS_OF_SPIN)]
        mixed: list[list[Multipoles]] = [[], [], []]
        for block, w0, w1, w2 in zip(self.blocks, *streams):
            s_e, s_b = gradient[..., block.start :], curl[..., block.start :]
            e = [s[0] * w0[0] + s[1] * w1[0] + s[2] * w2[0] for s in s_e]
            b = [s[0] * w1[1] + s[1] * w2[1] for s in s_b]
            for spin, parts in enumerate(([e[0]], [e[1], b[0]], [e[2], b[1]])):
                mixed[spin].append(np.array(parts))
        result = np.empty_like(x)
        for spin, rows in enumerate(ROWS_OF_SPIN):  # popping frees each spin's multipoles
            result[rows] = self.synthesise(mixed.pop(0), spin) * self.scale
        return result

    def apply(self, x: RealMap) -> RealMap:
        """Return A x, for a vector of shape (5, pixels)."""
        result = self._signal(x, self.gradient, self.curl)
        if self.coloured:
            result += np.sqrt(self.level) * self._signal(np.sqrt(self.level) * x, *self.coloured)
        for spin, rows in enumerate(ROWS_OF_SPIN):
            result[rows] += self.noise_weights[spin] * self.variance * x[rows]
        result[3] -= self.noise_weights[2] * (self.stretch * x[3] + self.shear * x[4])
        result[4] -= self.noise_weights[2] * (self.shear * x[3] - self.stretch * x[4])
        return result

    def diagonal(self) -> RealMap:
        """Return the diagonal of A, (5, pixels), for a preconditioner.

        It leaves out any difference or correlation between the noise of Q and U.
        """
        signal = self._signal_diagonal(self.gradient, self.curl).sum(axis=1)
        total = signal[:, None] + np.outer(self.noise_weights, self.variance)
        if self.coloured:
            total += np.outer(self._signal_diagonal(*self.coloured).sum(axis=1), self.level)
        return total[[0, 1, 1, 2, 2]]
