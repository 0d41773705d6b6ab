"""Isotropic Gaussian fields."""

from collections.abc import Iterator

import numpy as np

from xpure.arrays import Multipoles, Spectra
from xpure.sphere.harmonics import m_blocks
from xpure.sphere.stokes import cholesky


def draw_multipoles(spectra: Spectra, generator: np.random.Generator) -> Iterator[Multipoles]:
    """Blocks of the multipoles of n fields, such as T, E and B, whose C_l are (n, n, l)."""
    count, lmax = len(spectra), spectra.shape[2] - 1
    factor = [[np.repeat(f * np.sqrt(0.5), 2) for f in row] for row in cholesky(spectra)]
    for block in m_blocks(lmax):
        values = generator.standard_normal((count, len(block), 2 * (lmax + 1 - block.start)))
        if block.start == 0:  # m = 0 is real
            values[:, 0, ::2] *= np.sqrt(2)
            values[:, 0, 1::2] = 0
        for i in reversed(range(count)):
            values[i] *= factor[i][i][2 * block.start :]
            for j in range(i):
                if factor[i][j].any():
                    values[i] += factor[i][j][2 * block.start :] * values[j]
        yield values.view(complex)  # entries with l < m are never read
