"""A correction to plain-sum multipoles for the error that they make at the poles.

The few pixels around a pole are a poor quadrature. Two derivatives turn that small error into a
spike, through which E modes leak into pure B. The error is local and proportional to the map's
value at the pole, so it can be measured on a bump whose multipoles are known.
"""

from collections.abc import Sequence

import numpy as np

from xpure.arrays import Multipoles, RealMap, Reals
from xpure.sphere.grids.grid import Grid
from xpure.sphere.transforms.harmonics import analyse, blocks_of, synthesise, whole

BUMP_PIXELS = 16
WIDEST_BUMP = 0.4  # radians; a wider one would reach the other pole
BUMP_REACH = 8  # standard deviations


def _pole_values(grid: Grid, values: RealMap) -> Reals:
    """Return a map's means over the ring nearest to each pole, unobserved pixels counting as 0."""
    count = int(grid.sphere.rings.nphi[0])
    north, south = np.searchsorted(grid.pixels, (count, grid.sphere.size - count))
    return grid.team.add(np.array([values[:north].sum(), values[south:].sum()]) / count)


def correct_poles(
    grid: Grid, values: RealMap, multipoles: Sequence[Multipoles], lmax: int, threads: int
) -> None:
    """Subtract the poles' error, in place, from what `analyse` gave for the scalar map `values`."""
    north, south = _pole_values(grid, values)
    if not (north or south):
        return
    width = min(BUMP_PIXELS * grid.sphere.resolution, WIDEST_BUMP)
    ell = np.arange(lmax + 1)
    norm = np.sqrt((2 * ell + 1) / (4 * np.pi))
    exact = norm * np.exp(-ell * (ell + 1) * width**2 / 2)
    exact /= exact @ norm  # 1 at the pole
    reach = min(BUMP_REACH * width, np.pi)
    cap = Grid(grid.sphere, grid.sphere.disc(np.array([0.0, 0, 1]), reach))
    bump = synthesise(cap, [exact[None, None] + 0j], 0, lmax, [range(1)], threads=threads)
    blocks = blocks_of(grid, lmax)
    summed = analyse(cap, whole(bump), 0, lmax, blocks, threads=threads)
    for block, target, error in zip(blocks, multipoles, summed):
        if block.start == 0:
            error[0, 0] -= exact
        odd = np.add.outer(block, ell[block.start :]) % 2  # the south pole's error has (-1)^(l + m)
        target -= error * np.where(odd, north - south, north + south)
