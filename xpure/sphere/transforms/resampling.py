"""From the observed pixels of one grid to those of another, through band-limited multipoles.

Averaging pixels would fold small-scale E into B, and add Q and U of unlike axes.
"""

import ducc0
import numpy as np
from scipy.spatial.transform import Rotation

from xpure.arrays import Multipoles, RealMap, Reals
from xpure.sphere.grids.grid import Grid
from xpure.sphere.transforms.harmonics import ALL_THREADS, analyse, m_blocks, synthesise, whole

# Steps towards a least-squares fit. The first alone falls short at the edge of the mask; many
# would fit the scales that are to be dropped there.
STEPS = 3


def _fit(grid: Grid, maps: RealMap, spin: int, lmax: int) -> list[Multipoles]:
    """Fit multipoles up to lmax to the observed pixels of a map, in STEPS iterations."""
    blocks = m_blocks(lmax)
    total = list(analyse(grid, whole(maps), spin, lmax, blocks, threads=ALL_THREADS))
    for _ in range(STEPS - 1):
        residual = synthesise(grid, total, spin, lmax, blocks, threads=ALL_THREADS)
        np.subtract(maps, residual, out=residual)
        steps = analyse(grid, whole(residual), spin, lmax, blocks, threads=ALL_THREADS)
        for values, step in zip(total, steps):
            values += step
    return total


def _rotate(multipoles: list[Multipoles], lmax: int, matrix: Reals) -> None:
    """Rotate multipoles in place, so that what stood at the direction v stands at matrix @ v."""
    rows = [
        values[:, i, m - block.start :]
        for block, values in zip(m_blocks(lmax), multipoles)
        for i, m in enumerate(block)
    ]
    angles = Rotation.from_matrix(matrix).as_euler("zyz")
    packed = [ducc0.sht.rotate_alm(a, lmax, *angles, ALL_THREADS) for a in np.hstack(rows)]
    ends = np.cumsum([row.shape[1] for row in rows])
    for row, values in zip(rows, np.split(np.array(packed), ends[:-1], axis=1)):
        row[...] = values


def resample(source: Grid, maps: RealMap, target: Grid, rotation: Reals | None = None) -> RealMap:
    """Return a map on the target's pixels, with the multipoles that the target resolves.

    `maps` is T, (1, pixels), or Q and U, (2, pixels). `rotation` is the matrix that takes
    directions in the source's frame to the target's.
    """
    spin = 0 if len(maps) == 1 else 2
    lmax = target.sphere.band_limit
    multipoles = _fit(source, maps, spin, lmax)
    if rotation is not None:
        _rotate(multipoles, lmax, rotation)
    return synthesise(target, multipoles, spin, lmax, m_blocks(lmax), threads=ALL_THREADS)
