"""Cross-spectra of spin windows, from which the coupling follows.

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
    """The real fields behind some window sets: w of each W0, and E and B of each W1 and W2."""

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
        """These own blocks' share of sum_M a conj(b) / 4 pi: (component, component, L <= lmax)."""
        streams = [
            analyse(grid, whole(window), spin, lmax, blocks, threads=threads)
            for spin, window in self.windows
        ]
        return summed_power(streams, blocks, self.count, lmax) / (4 * np.pi)

    def cross(self, spectra: Spectra, first: tuple[str, int], second: tuple[str, int]) -> Complexes:
        """(2L + 1) / 4 pi times the complex spectrum of two fields (key of a window, spin).

        A negative spin stands for the window's complex conjugate.
        """
        (rows, u), (columns, v) = self._combination(*first), self._combination(*second)
        return np.einsum("a,b,abl->l", u, v.conj(), spectra[rows, columns])

    def _combination(self, key: str, spin: int) -> tuple[slice, Complexes]:
        start = self.position[key]
        if spin == 0:
            return slice(start, start + 1), np.ones(1, complex)
        weights = -np.array([1, 1j]) if spin > 0 else -((-1) ** -spin) * np.array([1, -1j])
        return slice(start, start + 2), weights
