"""What a pseudo-spectrum sees of pixels whose width changes with latitude."""

from functools import cached_property

import numpy as np

from xpure.arrays import Reals, Spectra
from xpure.estimator.design import BandWindows, segments
from xpure.sphere.grid import Grid

LATITUDES, DIRECTIONS = 33, 12
NODES = np.linspace(0, 1, LATITUDES)  # in the squared sine of the colatitude


class Narrowing:
    """The square of the sphere's `narrowing`, averaged over directions and under two windows.

    A wave of multipole l that runs at an angle psi to its ring has m = l sin(theta) cos(psi).
    """

    def __init__(self, grid: Grid, lmax: int) -> None:
        self.grid, self.lmax = grid, lmax
        self._means: dict[frozenset[BandWindows], Spectra] = {}

    @cached_property
    def _by_latitude(self) -> Spectra | None:
        """(node, l)."""
        sine, ell = np.sqrt(NODES.clip(1e-4))[:, None, None], np.arange(self.lmax + 1) + 0.5
        along = np.cos((np.arange(DIRECTIONS) + 0.5) * np.pi / 2 / DIRECTIONS)
        factor = self.grid.sphere.narrowing(np.arcsin(sine), sine * np.outer(ell, along))
        return None if factor is None else np.mean(factor**2, axis=2)

    def _shares(self, weights: Reals) -> Reals:
        """Of the nodes, for a map of weights."""
        rings = self.grid.rings
        by_ring = np.abs(np.add.reduceat(weights, rings.bounds[:-1])) * rings.weight
        hats = (1 - np.abs(np.sin(rings.theta) ** 2 - NODES[:, None]) / NODES[1]).clip(0)
        return hats @ by_ring / (by_ring.sum() or 1)

    def mean(self, first: BandWindows, second: BandWindows) -> Spectra | float:
        """(band, l'), or 1 where all pixels are alike."""
        if self._by_latitude is None:
            return 1.0
        if (both := frozenset((first, second))) not in self._means:
            shares = np.empty((len(first.sets), LATITUDES))
            for run in segments(both, len(shares)):
                shares[run] = self._shares(first.sets[run.start].w0 * second.sets[run.start].w0)
            self._means[both] = shares @ self._by_latitude
        return self._means[both]
