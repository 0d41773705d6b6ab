"""What a pseudo-spectrum sees of pixels whose width changes with latitude."""

from collections.abc import Iterable

import numpy as np

from xpure.arrays import Reals, Spectra
from xpure.estimator.design import BandWindows, segments
from xpure.sphere.grids.grid import Grid

LATITUDES, DIRECTIONS = 33, 12
NODES = np.linspace(0, 1, LATITUDES)  # in the squared sine of the colatitude


def _by_latitude(grid: Grid, lmax: int) -> Spectra | None:
    """Average the squared `ring_window` over directions: (node, l). None if the grid has none."""
    sine = np.sqrt(NODES.clip(1e-4))[:, None, None]
    along = np.cos((np.arange(DIRECTIONS) + 0.5) * np.pi / 2 / DIRECTIONS)
    m = sine * np.outer(np.arange(lmax + 1) + 0.5, along)
    factor = grid.sphere.ring_window(np.arcsin(sine), m)
    return None if factor is None else np.mean(factor**2, axis=2)


def _shares(grid: Grid, first: BandWindows, second: BandWindows) -> Reals:
    """Return how the product of two windows is shared out among the nodes: (band, node)."""
    shares = np.empty((len(first.sets), LATITUDES))
    hats = (1 - np.abs(np.sin(grid.all_rings.theta) ** 2 - NODES[:, None]) / NODES[1]).clip(0)
    for run in segments((first, second), len(shares)):
        product = first.sets[run.start].w0 * second.sets[run.start].w0
        by_ring = np.abs(grid.by_ring(product)) * grid.all_rings.weight
        shares[run] = hats @ by_ring / by_ring.sum() if by_ring.any() else 0
    return shares


class CarPixelWindow:
    """The part of the CAR pixel window that depends on the ring, as a factor on C_l.

    It is the square of the sphere's `ring_window`, averaged over directions and under each of the
    `pairs` of windows. A wave of multipole l that runs at an angle psi to its ring has
    m = l sin(theta) cos(psi).
    """

    def __init__(
        self, grid: Grid, lmax: int, pairs: Iterable[tuple[BandWindows, BandWindows]]
    ) -> None:
        self._means: dict[frozenset[BandWindows], Spectra] = {}
        if (table := _by_latitude(grid, lmax)) is not None:
            self._means = {frozenset(p): _shares(grid, *p) @ table for p in dict.fromkeys(pairs)}

    def mean(self, first: BandWindows, second: BandWindows) -> Spectra | float:
        """Return the factor (band, l') under two windows, or 1 where all pixels are alike."""
        return self._means[frozenset((first, second))] if self._means else 1.0
