"""Isotropic Gaussian fields."""

from collections.abc import Iterator

import numpy as np

from xpure.arrays import Multipoles, Spectra
from xpure.sphere.distributed.team import ALONE, Team
from xpure.sphere.stokes import cholesky
from xpure.sphere.transforms.harmonics import m_blocks, own_blocks


def draw_multipoles(
    spectra: Spectra, generator: np.random.Generator, team: Team = ALONE
) -> Iterator[Multipoles]:
    """Draw the multipoles of n fields, such as T, E and B, whose C_l are (n, n, l), in blocks of m.

    Every member draws all the random numbers, which cannot be skipped, and keeps its own orders.
    """
    count, lmax = len(spectra), spectra.shape[2] - 1
    # The real and imaginary parts alternate along the last axis, each with half the variance.
    factor = [[np.repeat(f * np.sqrt(0.5), 2) for f in row] for row in cholesky(spectra)]
    for whole in m_blocks(lmax):
        values = generator.standard_normal((count, len(whole), 2 * (lmax + 1 - whole.start)))
        for block in own_blocks(team, [whole]):  # one, or none
            first = block.start - whole.start
            values = np.ascontiguousarray(values[:, first :: block.step, 2 * first :])
            if block.start == 0:  # m = 0 is real
                values[:, 0, ::2] *= np.sqrt(2)
                values[:, 0, 1::2] = 0
            for i in reversed(range(count)):  # so that each mixes in fields that are still white
                values[i] *= factor[i][i][2 * block.start :]
                for j in range(i):
                    if factor[i][j].any():
                        values[i] += factor[i][j][2 * block.start :] * values[j]
            yield values.view(complex)  # entries with l < m are never read
