"""Cross-spectra of spin windows, from which the mixing kernels follow.

A window is a set of point masses on pixel centres, so its multipoles are exact at any l, also
beyond the band limit of the pixels.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from xpure.arrays import Complexes, Map, Spectra
from xpure.estimator.design import WindowSet
from xpure.sphere.grids.grid import Grid
from xpure.sphere.transforms.harmonics import analyse, summed_power, whole


class WindowComponents:
    """The real fields behind some window sets: one for each W0, and E and B for each W1 and W2.

    Up to the sign for W0, their multipoles are the w^(E) and w^(B) of appendix B. A window that
    several sets share counts once.
    """

    def __init__(self, window_sets: Iterable[WindowSet]) -> None:
        self.windows: list[tuple[int, Map]] = []
        self.position: dict[str, int] = {}
        self.count = 0
        for window_set in window_sets:
            for key, (spin, window) in zip(window_set.keys, window_set.terms.items()):
                if key not in self.position:
                    self.position[key] = self.count
                    self.windows.append((spin, window))
                    self.count += 2 if spin else 1

    def spectra(self, grid: Grid, lmax: int, blocks: Sequence[range], threads: int) -> Spectra:
        """Compute these blocks' share of sum_M a conj(b) / 4 pi: (component, component, L)."""
        streams = [
            analyse(grid, whole(window), spin, lmax, blocks, threads=threads)
            for spin, window in self.windows
        ]
        return summed_power(streams, blocks, self.count, lmax) / (4 * np.pi)

    def cross(
        self, spectra: Spectra, first: WindowSet, second: WindowSet, k: int, j: int
    ) -> Complexes:
        """Return (2L + 1) / 4 pi times the complex C_L between W_k of one set and W_j of another.

        A negative spin stands for the window's complex conjugate.
        """
        rows, u = self._combination(first, k)
        columns, v = self._combination(second, j)
        return np.einsum("a,b,abl->l", u, v.conj(), spectra[rows, columns])

    def _combination(self, windows: WindowSet, spin: int) -> tuple[slice, Complexes]:
        """Return the components of one window, and their weights in its multipoles (eq. 1)."""
        start = self.position[windows.keys[abs(spin)]]
        if spin == 0:
            return slice(start, start + 1), np.ones(1, complex)
        weights = -np.array([1, 1j]) if spin > 0 else -((-1) ** -spin) * np.array([1, -1j])
        return slice(start, start + 2), weights
