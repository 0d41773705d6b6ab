"""Fitting the monopole and dipole of a temperature map over its mask."""

import numpy as np

from xpure.arrays import Flags, RealMap, Reals
from xpure.sphere.grid import Grid, pixel_chunks


def remove_lowest(grid: Grid, temperature: RealMap, observed: Flags, *, dipole: bool) -> Reals:
    """Subtract, in place, the least-squares fit over the observed pixels, and return it."""

    def basis(part: slice) -> Reals:
        ones = np.ones((part.stop - part.start, 1))
        return (np.hstack([ones, grid.vectors(part)]) if dipole else ones) * observed[part, None]

    size = 4 if dipole else 1
    normal, projection = np.zeros((size, size)), np.zeros(size)
    for part in pixel_chunks(grid.size):
        functions = basis(part)
        normal += np.einsum("pi,pj->ij", functions, functions)
        projection += np.einsum("pi,p->i", functions, temperature[part])
    fit = np.linalg.lstsq(normal, projection, rcond=1e-14)[0]
    for part in pixel_chunks(grid.size):
        temperature[part] -= np.einsum("pi,i->p", basis(part), fit)
    return fit
